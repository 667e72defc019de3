"""The task behind a `Process`: it takes turns at the gate, and between them does the program's waiting."""

from __future__ import annotations

import logging
import math
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from contextlib import nullcontext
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
from .deadlines import Deadlines
from .gate import Gate, Ticket
from .signal import Signal
from .streams import Sink, Source

logger = logging.getLogger("asyncbef")
_WAITING = frozenset({Status.NEEDS_INPUT, Status.NEEDS_OUTPUT})


class Owner(Protocol):
    def start(self, job: Job) -> None:
        """Run `job.main()` in a task."""

    def ended(self, job: Job, result: Result) -> None: ...


class Job(Ticket):
    """The machine's own buffers are the pipes, so a snapshot holds all that has been accepted."""

    __slots__ = (
        "_away",
        "_collecting",
        "_deadlines",
        "_gate",
        "_owner",
        "_pacer",
        "_task_alive",
        "_turn_steps",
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
        self.started = self._task_alive = self.paused = self._collecting = self.reader_gone = False
        self.in_call = self.in_stream = False
        self.readable, self.writable, self.finished = Signal(), Signal(), Signal()

        self._gate = gate
        self._owner: Owner | None = None
        self._turn_steps = turn_steps or HIGHEST
        self._away = False  # the task is somewhere other than at the gate
        self._deadlines: Deadlines | None = None
        self._pacer = None if quota.rate is None else Pacer(quota.rate, anyio.current_time())

    def launch(self, owner: Owner) -> None:
        """Queue for a first turn, to be taken in a task of the owner's."""
        self._prepare(owner)
        # A task starts at its first turn, so a crowd of spawns does not fill one pass of the loop.
        # A deadline needs the task now.
        if self.quota.wall_time is not None:
            self._start()
        self._gate.join(self, woken=False)

    async def run(self, owner: Owner | None) -> Result:
        """Run to the end in the caller's task, gathering the output for the result."""
        self._prepare(owner)
        self._collecting = self.started = True
        self.state.collect_output()
        self._gate.join(self, woken=False)
        await self._live(just_called=False)
        assert self.result is not None
        return self.result

    def _prepare(self, owner: Owner | None) -> None:
        self.machine._hosted = True
        self._owner = owner
        # A program that only ever waits at the gate, with no time limit, needs no cancel scope.
        quota = self.quota
        timed = quota.wall_time is not None or quota.idle_time is not None or quota.rate is not None
        if timed or self.source or self.sink or self.functions:
            self._deadlines = Deadlines(quota)

    def call(self) -> None:
        if self.started:
            self.bell.notify()
        else:
            self._start()

    def _start(self) -> None:
        assert self._owner is not None
        self.started = self._task_alive = True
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
        waiting = self.state.status in _WAITING
        if not (waiting or self._away or self.paused):
            self._gate.join(self, woken=woken)
        if self._deadlines is not None:
            self._deadlines.set_idle((waiting or self.in_stream) and not self.paused)

    def end(self, status: Status, reason: str | None = None, error: BaseException | None = None) -> None:
        """Fix the result, if there is none yet. The task unwinds soon after."""
        if self.result is not None:
            return
        output = self.state.take_output() if self._collecting else b""
        self.result = result = self.machine._result(status, reason, output, self.cpu_time, error)
        self.machine._hosted = False
        self._gate.retire(self)
        if self._owner is not None:
            self._owner.ended(self, result)
        # A call that fails is the application's own bug; all else is a program's everyday life.
        level = logging.INFO if reason == "call" else logging.DEBUG
        logger.log(level, "%s: %s", self.name, result, exc_info=error)
        self.process = self._owner = None
        self.readable.notify()
        self.writable.notify()
        self.finished.notify()
        # At the gate the bell is enough, and far cheaper than a cancellation.
        self.retired = True
        self.bell.notify()
        if self._away and self._deadlines is not None:
            self._deadlines.scope.cancel()

    async def wait(self) -> Result:
        while self.result is None or self._task_alive:
            await self.finished.next().wait()
        return self.result

    async def main(self) -> None:
        """The body of the task that the owner starts."""
        try:
            await self._live(just_called=self.quota.wall_time is None)
        except anyio.get_cancelled_exc_class():
            # Under asyncio a stream or a call can raise this unasked, and a task group would
            # answer by cancelling every other program.
            if anyio.current_effective_deadline() == -math.inf:
                raise

    async def _live(self, *, just_called: bool) -> None:
        deadlines = self._deadlines
        try:
            with nullcontext() if deadlines is None else deadlines.scope:
                await self._work(just_called)
            if deadlines is not None:
                self.end(Status.QUOTA_EXCEEDED, deadlines.reason)
        finally:
            self._deadlines = self.source = self.sink = None
            self._task_alive = False
            self.end(Status.CANCELLED)
            self.finished.notify()

    async def _work(self, just_called: bool) -> None:
        state = self.state
        while turn := await self._gate.admit(self, just_called=just_called):
            steps, seconds = turn
            just_called, self._away = False, True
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
            if state.status in FINAL:
                self._away = False
                self.end(state.status, state.reason)
                return

    def _take_turn(self, steps: int, seconds: float) -> Awaitable[object] | None:
        """Run the machine. If it stops at an async host call, return what that gave."""
        state, quota = self.state, self.quota
        if self._pacer is not None:
            steps = min(steps, self._pacer.available(anyio.current_time()))
        if quota.cpu_time is not None:
            seconds = min(seconds, quota.cpu_time - self.cpu_time)
        if quota.wall_time is not None and self._deadlines is not None:
            seconds = min(seconds, self._deadlines.wall - anyio.current_time())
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
