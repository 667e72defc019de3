"""The task behind a `Process`: it takes turns at the gate, and between them does the program's waiting."""

from __future__ import annotations

import logging
import math
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from inspect import isawaitable
from time import perf_counter
from typing import Any, Protocol

import anyio

from ..core.arithmetic import HIGHEST
from ..core.pacing import Pacer
from ..core.quota import Quota
from ..core.result import Result
from ..core.state import PIPE_SIZE
from ..core.status import FINAL, RUNNING, Status
from ..machine import Machine
from .gate import Gate, Ticket
from .signal import Signal
from .streams import Sink, Source

logger = logging.getLogger("asyncbef")


class Owner(Protocol):
    def start(self, job: Job) -> None:
        """Run `job.main()` in a task."""

    def ended(self, job: Job, result: Result) -> None: ...


class Job(Ticket):
    """The machine's own buffers are the pipes, so a snapshot holds all that has been accepted."""

    __slots__ = (
        "_away",
        "_deadline_reason",
        "_gate",
        "_owner",
        "_pacer",
        "_scope",
        "_turn_steps",
        "_wall_deadline",
        "collecting",
        "cpu_time",
        "finished",
        "functions",
        "in_call",
        "in_stream",
        "machine",
        "name",
        "paused",
        "process",
        "quota",
        "readable",
        "reader_gone",
        "result",
        "sink",
        "source",
        "started",
        "state",
        "task_alive",
        "writable",
    )

    def __init__(
        self, machine: Machine, quota: Quota, gate: Gate, weight: float, turn_steps: int | None
    ) -> None:
        super().__init__(weight)
        self.machine, self.state, self.quota = machine, machine._state, quota
        self.name = ""
        self.process: object = None  # what host calls are given
        self.functions: Mapping[str, Callable[..., Any]] | None = None
        self.source: Source | None = None
        self.sink: Sink | None = None
        self.result: Result | None = None
        self.cpu_time = 0.0
        self.started = self.task_alive = self.paused = self.collecting = self.reader_gone = False
        self.in_call = self.in_stream = False
        self.readable, self.writable, self.finished = Signal(), Signal(), Signal()

        self._gate = gate
        self._owner: Owner | None = None
        self._turn_steps = turn_steps or HIGHEST
        self._away = False  # the task is somewhere other than at the gate
        self._scope: anyio.CancelScope | None = None
        self._pacer = None if quota.rate is None else Pacer(quota.rate, anyio.current_time())
        self._wall_deadline = math.inf if quota.wall_time is None else anyio.current_time() + quota.wall_time
        self._deadline_reason = "wall_time"

    def launch(self, owner: Owner | None) -> None:
        """Queue for a first turn. With no owner, the caller awaits `main` itself."""
        self.machine._hosted = True
        self._owner = owner
        # A task starts at its first turn, so a crowd of spawns does not fill one pass of the loop.
        # A deadline needs the task now.
        if owner is None or self.quota.wall_time is not None:
            self._start()
        self._gate.join(self, woken=False)

    def call(self) -> None:
        if self.started:
            self.bell.notify()
        else:
            self._start()

    def _start(self) -> None:
        self.started = self.task_alive = True
        if self._owner is not None:
            self._owner.start(self)

    @property
    def status(self) -> Status:
        if self.result is not None:
            return self.result.status
        if self.paused:
            return Status.PAUSED
        status = self.state.status
        # A machine that has ended may still have its last output to send.
        return Status.NEEDS_OUTPUT if status in FINAL or (self.in_stream and status is RUNNING) else status

    def collect(self) -> None:
        """Gather the output for the result."""
        self.collecting = True
        self.state.collect_output()

    def input_arrived(self) -> None:
        if self.state.status is Status.NEEDS_INPUT or not self.started:
            self._wake()

    def output_taken(self) -> None:
        if self.state.status is Status.NEEDS_OUTPUT and len(self.state.output) < self.state.output_mark:
            self._wake()

    def _wake(self) -> None:
        if self.result is None and self.state.status not in FINAL:
            self.state.stop(RUNNING)
            self._settle(woken=True)

    def set_paused(self, paused: bool) -> None:
        if self.result is None and paused != self.paused:
            self.paused = paused
            if paused and not self._away:
                self._gate.leave(self)
            self._settle(woken=False)

    def _settle(self, *, woken: bool) -> None:
        """Queue at the gate if the program can run, and time its wait if it cannot."""
        status = self.state.status
        if status is RUNNING and not (self._away or self.paused):
            self._gate.join(self, woken=woken)
        if self.quota.idle_time is not None and self._scope and not self._scope.cancel_called:
            idle = not self.paused and (self.in_stream or status in (Status.NEEDS_INPUT, Status.NEEDS_OUTPUT))
            idle_deadline = anyio.current_time() + self.quota.idle_time if idle else math.inf
            self._deadline_reason = "idle_time" if idle_deadline < self._wall_deadline else "wall_time"
            self._scope.deadline = min(idle_deadline, self._wall_deadline)

    def end(self, status: Status, reason: str | None = None, error: BaseException | None = None) -> None:
        """Fix the result, if there is none yet. The task unwinds soon after."""
        if self.result is not None:
            return
        output = self.state.take_output() if self.collecting else b""
        self.result = result = self.machine._result(status, reason, output, self.cpu_time, error)
        self.machine._hosted = False
        self._gate.retire(self)
        if self._owner is not None:
            self._owner.ended(self, result)
        logger.log(logging.INFO if error else logging.DEBUG, "%s: %s", self.name, result, exc_info=error)
        self.process = self._owner = None
        self.readable.notify()
        self.writable.notify()
        self.finished.notify()
        if self._scope is not None:
            self._scope.cancel()

    async def wait(self) -> Result:
        while self.result is None or self.task_alive:
            await self.finished.next().wait()
        return self.result

    async def main(self) -> None:
        ending: tuple[Status, str | None] = Status.CANCELLED, None
        hosted = self._owner is not None
        try:
            if self.result is None:
                with anyio.CancelScope(deadline=self._wall_deadline) as self._scope:
                    await self._work()
                ending = Status.QUOTA_EXCEEDED, self._deadline_reason
                if not self._scope.cancelled_caught:
                    ending = self.state.status, self.state.reason
        except anyio.get_cancelled_exc_class():
            # Under asyncio a stream or a call can raise this unasked, and a task group would
            # answer by cancelling every other program.
            if not hosted or anyio.current_effective_deadline() == -math.inf:
                raise
        finally:
            self._scope = self.source = self.sink = None
            self.task_alive = False
            self.end(*ending)
            self.finished.notify()

    async def _work(self) -> None:
        state = self.state
        just_called = self._owner is not None and self.quota.wall_time is None
        while True:
            steps, seconds = await self._gate.admit(self, just_called=just_called)
            just_called = False
            self._away = True
            answer = self._take_turn(min(steps, self._turn_steps), seconds)
            calling = answer is not None
            sending = self.sink is not None and bool(state.output)
            receiving = self.source is not None and state.status is Status.NEEDS_INPUT
            errand = calling or sending or receiving or self._pacer is not None
            if self.result is None and not errand and state.status not in FINAL:
                self._away = False
                self._settle(woken=False)
            self._gate.release(self, back_soon=calling or (sending and state.status is RUNNING))
            if errand:
                await self._run_errands(answer)
            if self.result is not None or state.status in FINAL:
                return

    def _take_turn(self, steps: int, seconds: float) -> Awaitable[object] | None:
        """Run the machine. If it stops at an async host call, return what that gave."""
        state, quota = self.state, self.quota
        if self._pacer is not None:
            steps = min(steps, self._pacer.available(anyio.current_time()))
        if quota.cpu_time is not None:
            seconds = min(seconds, quota.cpu_time - self.cpu_time)
        if quota.wall_time is not None:
            seconds = min(seconds, self._wall_deadline - anyio.current_time())
        answer = None
        first, started = state.steps, perf_counter()
        deadline, last = started + seconds, first + steps
        while True:
            self.machine._advance(last - state.steps, deadline)
            if state.status is not Status.NEEDS_CALL:
                break
            answer = self._make_call()
            if answer is not None or self.result or self.paused:
                break
            if state.steps >= last or perf_counter() >= deadline:
                break

        seconds = perf_counter() - started
        steps = state.steps - first + (answer is not None)
        self.cpu_time += seconds
        self._gate.end_turn(self, steps, seconds)
        if self._pacer is not None:
            self._pacer.spend(steps)
        if quota.cpu_time is not None and self.cpu_time >= quota.cpu_time and state.status not in FINAL:
            state.stop(Status.QUOTA_EXCEEDED, "cpu_time")
        if state.output:
            self.readable.notify()
            if self.reader_gone and state.status not in FINAL:
                self.end(Status.FAULTED, "io", anyio.BrokenResourceError("its stdout pipe was closed"))
        if state.input.unread < PIPE_SIZE:
            self.writable.notify()
        return answer

    def _make_call(self) -> Awaitable[object] | None:
        call = self.machine.call
        assert call is not None and self.functions is not None
        try:
            answer = self.functions[call.name](self.process, *call.args)
            if isawaitable(answer):
                return answer
            if self.result is None:  # the function may have cancelled its caller
                self.machine._answer(answer)
        except Exception as error:
            self.end(Status.FAULTED, "call", error)
        return None

    async def _run_errands(self, answer: Awaitable[object] | None) -> None:
        """Do what a turn left to be awaited, in the order that the program asked for it."""
        state = self.state
        turn, woken, reason = self.last_turn, False, "io"
        self.in_call = answer is not None
        try:
            if self.sink is not None and state.output and self.result is None:
                await self._use_stream(self.sink(state.take_output()))
                if state.status is Status.NEEDS_OUTPUT:
                    state.stop(RUNNING)
            if self.result is not None or state.status in FINAL:
                return
            if answer is not None:
                reason = "call"
                value = await answer
                if self.result is None:
                    self.machine._answer(value)
                woken = self._gate.turns != turn
            elif self.source is not None and state.status is Status.NEEDS_INPUT:
                self._accept(await self._use_stream(self.source()))
                woken = True
        except Exception as error:
            self.end(Status.FAULTED, reason, error)
        finally:
            self.in_call = False
            if isinstance(answer, Coroutine):
                answer.close()  # it may never have been awaited
            if self.result is None:
                self._gate.leave(self)  # it is no longer expected back at any moment
        if self.result is None:
            self._settle(woken=False)
            if self._pacer and state.status is RUNNING and (delay := self._pacer.delay(anyio.current_time())):
                await anyio.sleep(delay)
            self._away = False
            if self.result is None:
                self._settle(woken=woken)

    async def _use_stream(self, operation: Awaitable[Any]) -> Any:
        self.in_stream = True
        self._settle(woken=False)
        try:
            return await operation
        finally:
            self.in_stream = False
            if self.result is None:
                self._settle(woken=False)

    def _accept(self, chunk: bytes | None) -> None:
        if chunk is None:
            self.state.input.ended = True
        else:
            self.state.input.feed(chunk)
        if self.result is None:
            self.state.stop(RUNNING)
