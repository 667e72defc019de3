"""The gate of a ticked host, which calls each program in spawn order and only inside `tick`."""

from __future__ import annotations

from collections.abc import Hashable
from typing import cast

from anyio.lowlevel import checkpoint

from .gate import TURN, Gate, Ticket
from .job import Job
from .signal import Signal

# A stream of the application's that has not answered in this many passes of the loop counts as a wait.
_PATIENCE = 8


class TickGate(Gate):
    def __init__(self) -> None:
        super().__init__()
        self._ticking = False
        self._changed = Signal()
        self._ready: dict[Job, bool] = {}
        self.allowance: int = 0
        self._quiet_passes = 0

    def enrol(self, ticket: Ticket, group: Hashable) -> None:
        self._ready[cast(Job, ticket)] = False

    def retire(self, ticket: Ticket) -> None:
        self.leave(ticket)
        del self._ready[cast(Job, ticket)]

    def join(self, ticket: Ticket, *, woken: bool) -> None:
        self._ready[cast(Job, ticket)] = True
        self._changed.notify()

    def leave(self, ticket: Ticket) -> None:
        self._ready[cast(Job, ticket)] = False
        if self._called is ticket:
            self._called = None
        self._changed.notify()

    async def attend(self, ticket: Ticket, *, new_task: bool) -> None:
        await self._wait_for_call(ticket, new_task)
        if not ticket.wanted:
            self._ready[cast(Job, ticket)] = False
            # A long allowance is spent over several turns in a row, so that the loop stays responsive.
            ticket.take_turn(self.allowance, TURN)
            self._called = None
            self._changed.notify()

    def end_turn(self, ticket: Ticket, steps: int, seconds: float) -> None:
        super().end_turn(ticket, steps, seconds)
        self.allowance -= steps
        self._quiet_passes = 0

    async def tick(self, steps: int) -> None:
        if self._ticking:
            raise RuntimeError("a tick is already under way; await it before starting the next")
        self._ticking, self._quiet_passes = True, 0
        try:
            await checkpoint()
            for job in list(self._ready):
                await self._serve(job, steps)
        finally:
            self._ticking, self._called = False, None
            self._changed.notify()

    async def wait_until_idle(self) -> None:
        while self._ticking:
            await self._changed.next().wait()

    async def _serve(self, job: Job, steps: int) -> None:
        self.allowance = steps
        while job.result is None:
            if job.in_stream and self._quiet_passes < _PATIENCE:
                self._quiet_passes += 1
                await checkpoint()
            elif job.answer is not None and not job.in_stream:
                # Going on to the next program would make the order of calls depend on timing.
                await self._changed.next().wait()
            elif self._ready[job] and self.allowance > 0:
                self._call(job)
                while self._called is job:
                    await self._changed.next().wait()
            else:
                return
