"""The life of a hosted program, behind its `Process`: queueing, waiting, and ending."""

from __future__ import annotations

import logging
import math
from collections.abc import Awaitable, Callable, Mapping
from contextlib import nullcontext
from time import perf_counter
from typing import Any, Protocol

import anyio

from ..core.arithmetic import HIGHEST
from ..core.pacing import Pacer
from ..core.quota import Quota
from ..core.result import Result
from ..core.state import PIPE_SIZE
from ..core.status import FINAL, NEEDS_INPUT, NEEDS_OUTPUT, RUNNING, Status
from ..machine import Machine
from .errands import drop_answer, has_errands, output_due, run_errands
from .gate import ERRAND_COST, Gate, Ticket
from .idle import IdleWatch
from .signal import Signal
from .streams import Sink, Source
from .turn import spend_turn

logger = logging.getLogger("asyncbef")
_WAITING = frozenset({NEEDS_INPUT, NEEDS_OUTPUT})


class Owner(Protocol):
    idle_watch: IdleWatch

    def start(self, job: Job) -> None:
        """Run `job.main()` in a task."""

    def ended(self, job: Job, result: Result) -> None: ...


class Job(Ticket):
    """The machine's own buffers are the pipes, so a snapshot holds all that has been accepted."""

    __slots__ = (
        "_away",
        "_collecting",
        "_error",
        "_owner",
        "_scope",
        "_started",
        "_task_alive",
        "answer",
        "changed",
        "cpu_time",
        "executing",
        "functions",
        "gate",
        "in_stream",
        "machine",
        "name",
        "pacer",
        "paused",
        "process",
        "quota",
        "reader_gone",
        "result",
        "sink",
        "source",
        "state",
        "turn_steps",
        "wall_end",
    )

    def __init__(
        self, machine: Machine, quota: Quota, gate: Gate, weight: float, turn_steps: int | None
    ) -> None:
        super().__init__(weight)
        self.machine, self.state, self.quota, self.gate = machine, machine._state, quota, gate
        self.name = ""
        self.process: object = None  # what host calls are given
        self.functions: Mapping[str, Callable[..., Any]] | None = None
        self.answer: Awaitable[object] | None = None  # of the async host call under way
        self.source: Source | None = None
        self.sink: Sink | None = None
        self.result: Result | None = None
        self.cpu_time = 0.0
        self.turn_steps = turn_steps or HIGHEST
        self.pacer = None if quota.rate is None else Pacer(quota.rate, anyio.current_time())
        self.wall_end = math.inf if quota.wall_time is None else perf_counter() + quota.wall_time
        self.paused = self.reader_gone = self.in_stream = False
        self.changed = Signal()  # there is output in the pipe, room for input, or an end

        self._owner: Owner | None = None
        self._scope: anyio.CancelScope | None = None
        self._started = self._task_alive = self._collecting = False
        self.executing = False  # its turn or its async host call is running at this moment
        self._error: BaseException | None = None
        self._away = False  # in a turn or on its errands, and so not to be queued

    def launch(self, owner: Owner) -> None:
        """Queue for a first turn. The owner will be asked for a task."""
        self._prepare(owner)
        # Starting tasks only as turns come keeps a crowd of spawns from filling one pass of the
        # loop. A deadline needs its task now.
        if self.quota.wall_time is not None:
            self._start()
        self.gate.join(self, woken=False)

    async def run(self, owner: Owner | None) -> Result:
        """Run to the end in the caller's task, gathering the output for the result."""
        self._prepare(owner)
        self._collecting = self._started = True
        self.state.collect_output()
        self.gate.join(self, woken=False)
        await self._live(new_task=False)
        assert self.result is not None
        return self.result

    def _prepare(self, owner: Owner | None) -> None:
        self.machine._hosted = True
        self._owner = owner
        self.portable = not self.functions  # host calls run in their own program's task and context
        # A program that only ever waits at the gate needs no cancel scope.
        if self.quota.wall_time is not None:
            self._scope = anyio.CancelScope(deadline=anyio.current_time() + self.quota.wall_time)
        elif self.source or self.sink or self.functions or self.pacer:
            self._scope = anyio.CancelScope()

    def call(self) -> None:
        self._start()
        self.bell.notify()

    def _start(self) -> None:
        if not self._started and self._owner is not None:
            self._started = self._task_alive = True
            self._owner.start(self)

    async def main(self) -> None:
        """The body of the task that the owner starts."""
        try:
            await self._live(new_task=True)
        except anyio.get_cancelled_exc_class():
            # An asyncio task can be cancelled on its own, and its group would answer by cancelling
            # every other program.
            if anyio.current_effective_deadline() == -math.inf:
                raise

    async def _live(self, *, new_task: bool) -> None:
        try:
            with self._scope or nullcontext():
                while self.result is None:
                    await self.gate.attend(self, new_task=new_task)
                    new_task = False
                    if self.wanted and self.result is None:
                        self.wanted = False
                        self._come_back(woken=await run_errands(self))
            self.end(Status.QUOTA_EXCEEDED, "wall_time")  # or else there is a result already
        finally:
            drop_answer(self)
            self._scope = self.source = self.sink = None
            self._task_alive = False
            self.end(Status.CANCELLED)
            self.changed.notify()

    def take_turn(self, steps: int, seconds: float) -> bool:
        state = self.state
        written, was_full = state.output_taken + len(state.output), state.input.unread >= PIPE_SIZE
        self._away = self.executing = True
        self.answer = spend_turn(self, steps, seconds)
        self.executing = False
        wrote = state.output_taken + len(state.output) > written
        if (wrote and self.sink is None) or was_full:
            self.changed.notify()
        if self.reader_gone and state.output and state.status not in FINAL:
            self.end(Status.FAULTED, "io", anyio.BrokenResourceError("its stdout pipe was closed"))

        if self.result is None and has_errands(self):
            self._go_on_errands()
            return self.answer is not None or (state.status is RUNNING and self.pacer is None)
        self._come_back(woken=False)
        self._start()
        return False

    def _go_on_errands(self) -> None:
        self.wanted = True
        self.owed += ERRAND_COST
        self.call()

    def _come_back(self, *, woken: bool) -> None:
        self._away = False
        if self.state.status in FINAL:
            self.end(self.state.status, self.state.reason, self._error)
        elif self.result is None:
            self._settle(woken=woken)

    def _settle(self, *, woken: bool) -> None:
        """Queue at the gate if the program can run, and time its wait if it cannot."""
        if self._away:
            self._time_wait()
        elif self.paused or self.state.status in _WAITING:
            self.gate.leave(self)
            self._time_wait()
        else:
            self.gate.join(self, woken=woken)

    def set_in_stream(self, in_stream: bool) -> None:
        self.in_stream = in_stream
        self._time_wait()

    @property
    def idle(self) -> bool:
        """Whether it is in a wait that `idle_time` limits. Whatever makes this true must time the wait."""
        return not self.paused and (self.in_stream if self._away else self.state.status in _WAITING)

    def _time_wait(self) -> None:
        if self.quota.idle_time is not None and self._owner is not None and self.idle:
            self._owner.idle_watch.start(self, self.quota.idle_time, anyio.current_time())

    def end_if_idle(self) -> None:
        if self.idle:
            self.end(Status.QUOTA_EXCEEDED, "idle_time")

    def input_arrived(self) -> None:
        if self.state.status is NEEDS_INPUT or self.last_turn < 0:
            self._wake()

    def output_taken(self) -> None:
        if self.state.status is NEEDS_OUTPUT and len(self.state.output) < self.state.output_mark:
            self._wake()

    def _wake(self) -> None:
        if self.result is None and self.state.status not in FINAL:
            self.state.status = RUNNING
            self._drop_savings()
            if not self._away and not self.paused:
                self.gate.join(self, woken=True)

    def _drop_savings(self) -> None:
        """A paced program must not follow a long wait of its own with a burst."""
        if self.pacer is not None:
            self.pacer.available(anyio.current_time())

    def set_paused(self, paused: bool) -> None:
        if self.result is None and paused != self.paused:
            self.paused = paused
            self._drop_savings()
            self._settle(woken=False)
            if paused and not self._away and output_due(self):  # it was held for the end of a tick
                self._away = self.wanted = True
                self.call()

    @property
    def status(self) -> Status:
        if self.result is not None:
            return self.result.status
        if self.paused:
            return Status.PAUSED
        status = self.state.status
        # A machine that has ended may still have its last output to send.
        return NEEDS_OUTPUT if status in FINAL or (self.in_stream and status is RUNNING) else status

    def fail_call(self, error: BaseException) -> None:
        """Stop the machine. The job ends once its output so far has been sent."""
        self._error = error
        self.state.stop(Status.FAULTED, "call")

    def cancel(self) -> None:
        # When it comes from the program's own host call, what the program has written is still sent.
        if self.executing and (self.answer is None or (self.sink is not None and self.state.output)):
            self.state.stop(Status.CANCELLED)
        else:
            self.end(Status.CANCELLED)

    def end(self, status: Status, reason: str | None = None, error: BaseException | None = None) -> None:
        """Fix the result, if there is none yet. The task unwinds soon after."""
        if self.result is not None:
            return
        output = b""
        if self._collecting:
            output = self.state.take_output()
            self.state.set_quota(self.quota)  # a machine that is carried on gathers no more
        self.result = result = self.machine._result(status, reason, output, self.cpu_time, error)
        self.machine._hosted = False
        self.machine._driver.release()
        self.gate.retire(self)
        if self._owner is not None:
            self._owner.ended(self, result)
        # A call that fails is the application's own bug; all else is a program's everyday life.
        logger.log(
            logging.INFO if reason == "call" else logging.DEBUG, "%s: %s", self.name, result, exc_info=error
        )
        self.process = self._owner = None
        # At the gate the bell is enough, and far cheaper than a cancellation.
        self.wanted = True
        self.bell.notify()
        self.changed.notify()
        if self._away and self._scope is not None:
            self._scope.cancel()

    async def wait(self) -> Result:
        while self.result is None or self._task_alive:
            await self.changed.next().wait()
        return self.result
