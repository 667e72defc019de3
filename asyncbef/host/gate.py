"""The gate admits one turn per pass of the event loop.

If each busy task only awaited a checkpoint, the loop would run all of them between two looks at its
timers and sockets. Here all but one sleep. The gate is never held across a wait: a turn is
synchronous, and a task that is called but leaves instead passes the call on.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import cast

from anyio.lowlevel import RunVar, checkpoint

from ..core.arithmetic import HIGHEST
from .fairness import FairQueue, Member
from .signal import Signal

# The length of a time-based turn, in seconds.
TURN = 0.0005
# The passes of the loop that the gate waits for a program on a quick errand.
_PATIENCE = 2


class Ticket(Member):
    """What a gate knows of a program."""

    __slots__ = ("bell", "last_turn", "retired")

    def __init__(self, weight: float) -> None:
        super().__init__(weight)
        self.bell = Signal()
        self.last_turn = -1
        self.retired = False

    def call(self) -> None:
        """Rouse the program's task, which is waiting in `admit`."""
        self.bell.notify()


class Gate(ABC):
    def __init__(self) -> None:
        self.turns = self.steps = 0
        self.cpu_time = 0.0
        self._called: Ticket | None = None

    @abstractmethod
    def enrol(self, ticket: Ticket, group: Hashable) -> None:
        """Take on a new program."""

    @abstractmethod
    def retire(self, ticket: Ticket) -> None:
        """Forget a program that has ended."""

    @abstractmethod
    def join(self, ticket: Ticket, *, woken: bool) -> None:
        """The program can run. It is `woken` if what it waited for has just come."""

    @abstractmethod
    def leave(self, ticket: Ticket) -> None:
        """The program cannot run after all."""

    @abstractmethod
    async def admit(self, ticket: Ticket, *, just_called: bool) -> tuple[int, float] | None:
        """Wait for a turn, and return the most steps and seconds that it may take; or None, if retired.

        The loop gets a pass first, unless the caller's task was started by the call.
        """

    def end_turn(self, ticket: Ticket, steps: int, seconds: float) -> None:
        self.turns += 1
        self.steps += steps
        self.cpu_time += seconds
        ticket.last_turn = self.turns

    @abstractmethod
    def release(self, ticket: Ticket, *, back_soon: bool) -> None:
        """Pass the gate on. A program is `back_soon` if it only has output to send or a call to await."""

    async def _wait_for_call(self, ticket: Ticket, just_called: bool) -> None:
        if self._called is ticket and not just_called:
            await checkpoint()
        while self._called is not ticket and not ticket.retired:
            await ticket.bell.next().wait()

    def _call(self, ticket: Ticket | None) -> None:
        self._called = ticket
        if ticket is not None:
            ticket.call()


class FairGate(Gate):
    """Shares out time; or, with `yield_every`, turns of that many steps, in a repeatable order."""

    def __init__(self, timed: bool) -> None:
        super().__init__()
        self.queue = FairQueue()
        self._timed = timed
        self._expected: Ticket | None = None
        self._patience = self._spare_passes = 0

    def enrol(self, ticket: Ticket, group: Hashable) -> None:
        self.queue.enrol(ticket, group)

    def retire(self, ticket: Ticket) -> None:
        self.leave(ticket)
        self.queue.retire(ticket)

    def join(self, ticket: Ticket, *, woken: bool) -> None:
        self.queue.add(ticket, was_away=ticket.last_turn != self.turns, woken=woken)
        if self._expected is ticket:
            self._expected = None
        if self._called is None:
            self._call_first()

    def leave(self, ticket: Ticket) -> None:
        self.queue.remove(ticket)
        if self._expected is ticket:
            self._expected = None
        if self._called is ticket:
            self._call_first()

    async def admit(self, ticket: Ticket, *, just_called: bool) -> tuple[int, float] | None:
        while True:
            await self._wait_for_call(ticket, just_called)
            just_called = False
            if ticket.retired:
                return None
            while self._spare_passes > 0 or (self._expected and self._patience > 0):
                self._spare_passes -= 1
                self._patience -= 1
                await checkpoint()
            if self._called is not ticket:
                continue
            # Someone with a better claim may have come since the call.
            if self.queue.first() is ticket:
                self.queue.start_turn(ticket)
                return HIGHEST, TURN if self._timed else float("inf")
            self._call_first()

    def end_turn(self, ticket: Ticket, steps: int, seconds: float) -> None:
        super().end_turn(ticket, steps, seconds)
        # A timer needs two or three passes to reach its task, and must not meet a turn in each.
        self._spare_passes = 0 if not self._timed or seconds < TURN / 2 else 1 if seconds < 2 * TURN else 2
        self.queue.end_turn(ticket, seconds / TURN if self._timed else 1.0)

    def release(self, ticket: Ticket, *, back_soon: bool) -> None:
        # Without waiting for it, a program that prints could never have two turns running,
        # whatever its weight.
        self._expected, self._patience = ticket if back_soon else None, _PATIENCE
        self._call_first()

    def _call_first(self) -> None:
        self._call(cast("Ticket | None", self.queue.first()))


_loop_gates: RunVar[dict[bool, FairGate]] = RunVar("asyncbef_gates")


def loop_gate(timed: bool) -> FairGate:
    """The gate for programs on this event loop that have no host, so that a thousand are as polite as one.

    Turns counted in steps cannot be weighed against timed ones, so each kind has its own.
    """
    if (gates := _loop_gates.get(None)) is None:
        _loop_gates.set(gates := {kind: FairGate(kind) for kind in (True, False)})
    return gates[timed]
