"""The gate admits one turn's worth of work per pass of the event loop.

If each busy task only awaited a checkpoint, the loop would run all of them between two looks at its
timers and sockets. Here all but one sleep. The gate is never held across a wait: a turn is
synchronous, and a task that is called but leaves instead passes the call on.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from time import perf_counter

from anyio import current_time
from anyio.lowlevel import RunVar, checkpoint

from ..core.arithmetic import HIGHEST
from .fairness import FairQueue, Member
from .signal import Signal

# The length of a time-based turn, in seconds.
TURN = 0.0006
# About what the loop spends around a program's turns, in seconds. Were it free, a crowd of tiny
# turns would take far more than its share.
_SPAWN_COST, _TURN_COST, ERRAND_COST = 60e-6, 15e-6, 50e-6
# The passes of the loop that the gate waits for a program on a quick errand.
_PATIENCE = 2
# The timed turns for which a woken program goes first. With only one, a reply that met a compile or a
# garbage collection would wait behind the whole crowd.
_HEAD_START = 4


class Ticket(Member, ABC):
    """What a gate knows of a program."""

    __slots__ = ("bell", "last_turn", "owed", "portable", "wanted")

    def __init__(self, weight: float) -> None:
        super().__init__(weight)
        self.bell = Signal()
        self.last_turn = -1
        self.owed = _SPAWN_COST  # seconds spent on its behalf outside its turns, to be paid with the next
        self.portable = False  # its turn may be taken in another program's task
        self.wanted = False  # its task is needed elsewhere, and must come away from the gate

    @abstractmethod
    def call(self) -> None:
        """Rouse the program's task, which is waiting in `attend`."""

    @abstractmethod
    def take_turn(self, steps: int, seconds: float) -> bool:
        """Run within both limits. Return True if it is off on a quick errand, such as sending output."""


class Gate(ABC):
    def __init__(self) -> None:
        self.turns = self.steps = 0
        self.cpu_time = 0.0
        self.allowance: int | None = None  # in a ticked host, the steps left to the program being served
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
    async def attend(self, ticket: Ticket, *, new_task: bool) -> None:
        """Wait for a turn and take it; or return as soon as the ticket is `wanted`.

        The loop gets a pass before the turn, which a task that has just started has given it.
        """

    def end_turn(self, ticket: Ticket, steps: int, seconds: float) -> None:
        self.turns += 1
        self.steps += steps
        self.cpu_time += seconds
        ticket.last_turn = self.turns

    async def _wait_for_call(self, ticket: Ticket, new_task: bool) -> None:
        if self._called is ticket and not new_task:
            await checkpoint()
        while self._called is not ticket and not ticket.wanted:
            await ticket.bell.next().wait()

    def _call(self, ticket: Ticket | None) -> None:
        self._called = ticket
        if ticket is not None:
            ticket.call()


class FairGate(Gate):
    """Shares out time; or, with `yield_every`, turns of that many steps, in a repeatable order."""

    def __init__(self, timed: bool) -> None:
        super().__init__()
        self.queue: FairQueue[Ticket] = FairQueue(_HEAD_START if timed else 1)
        self.after_turns: list[Callable[[float], None]] = []  # given the time, when this pass's turns end
        self._timed = timed
        self._serving = False
        self._expected: Ticket | None = None
        self._patience = self._spare_passes = 0

    def enrol(self, ticket: Ticket, group: Hashable) -> None:
        self.queue.enrol(ticket, group)

    def retire(self, ticket: Ticket) -> None:
        self.leave(ticket)
        self.queue.retire(ticket)

    def join(self, ticket: Ticket, *, woken: bool) -> None:
        self.queue.add(ticket, woken=woken)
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

    async def attend(self, ticket: Ticket, *, new_task: bool) -> None:
        while True:
            await self._wait_for_call(ticket, new_task)
            new_task = False
            if ticket.wanted:
                return
            while self._spare_passes > 0 or (self._expected and self._patience > 0):
                self._spare_passes -= 1
                self._patience -= 1
                await checkpoint()
            if self._called is ticket:
                # Someone with a better claim may have come since the call.
                if self.queue.first() is ticket:
                    self._serve(ticket)
                    return
                self._call_first()

    def _serve(self, ticket: Ticket | None) -> None:
        """Take a turn and, while turns are short, those that follow: a pass for each would cost more."""
        started, self._serving = perf_counter(), True
        try:
            while ticket is not None:
                self.queue.start_turn(ticket)
                back_soon = ticket.take_turn(HIGHEST, TURN if self._timed else math.inf)
                # Without waiting for it, a program that prints could never have two turns running,
                # whatever its weight.
                self._expected, self._patience = ticket if back_soon else None, _PATIENCE
                spent = perf_counter() - started
                if not self._timed or back_soon or spent > TURN * 0.8:
                    break
                ticket = self.queue.first()
                if ticket is not None and not ticket.portable:
                    break
            if self.after_turns:
                now, due, self.after_turns = current_time(), self.after_turns, []
                for function in due:
                    function(now)
                spent = perf_counter() - started
            # A timer needs two or three passes to reach its task, and must not meet a turn in each.
            self._spare_passes = 0 if not self._timed or spent < TURN / 2 else 1 if spent < 2 * TURN else 2
        finally:
            self._serving = False
            self._call_first()

    def end_turn(self, ticket: Ticket, steps: int, seconds: float) -> None:
        Gate.end_turn(self, ticket, steps, seconds)  # `super()` is slow before Python 3.12
        self.queue.end_turn(ticket, (seconds + ticket.owed) / TURN if self._timed else 1.0)
        ticket.owed = _TURN_COST

    def _call_first(self) -> None:
        if not self._serving:
            self._call(self.queue.first())


_loop_gates: RunVar[dict[bool, FairGate]] = RunVar("asyncbef_gates")


def loop_gate(timed: bool) -> FairGate:
    """The gate for programs on this event loop that have no host, so that a thousand are as polite as one.

    Turns counted in steps cannot be weighed against timed ones, so each kind has its own.
    """
    if (gates := _loop_gates.get(None)) is None:
        _loop_gates.set(gates := {kind: FairGate(kind) for kind in (True, False)})
    return gates[timed]
