"""Making a program's host calls."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from contextvars import Context, ContextVar
from functools import partial
from inspect import CORO_CREATED, getcoroutinestate, isawaitable, iscoroutine
from time import perf_counter
from typing import Any, Protocol

from ...core.status import NEEDS_CALL, RUNNING, Status
from ...engines.driver import Driver
from ...engines.reference.calls import TURN_OVER
from ...recording import Recorder
from ..scheduling.backend import is_failure, uninterruptible
from .tasks import JobTask, Work

Functions = dict[int, Callable[..., Any]]  # by cell value
_PLAIN_ANSWERS = frozenset({type(None), int, tuple})
# Tasks inherit this from the host call that starts them. Each async call has a value of its own.
_call_mark: ContextVar[object] = ContextVar("asyncbef_call")


class CallingJob(Protocol):
    """What a caller needs of its job."""

    context: Context
    process: object
    runnable: bool
    yielded: bool

    def add_task(self, actor: object, work: Work, charge: Callable[[float], None]) -> JobTask: ...

    def charge_call(self, seconds: float) -> None: ...

    def call_finished(self) -> None: ...


class Caller:
    """The `CallHandler` of one job. It makes sync calls in the turn, and awaits async ones in a task."""

    __slots__ = (
        "_driver",
        "_mark",
        "_pending",
        "_recorder",
        "_state",
        "_task",
        "deadline",
        "functions",
        "job",
    )

    def __init__(self, job: CallingJob, driver: Driver, functions: Functions) -> None:
        self.job, self._driver, self._state, self.functions = job, driver, driver.state, functions
        self.deadline = 0.0
        self._pending: Awaitable[object] | None = None  # what an async call gave, until it has answered
        self._task: JobTask | None = None
        self._recorder: Recorder | None = None
        self._renew_mark()

    def call(self, op: int) -> bool:
        state, process = self._state, self.job.process
        signature = state.calls[op]
        try:
            if signature.pops:
                answer = self.functions[op](process, *signature.arguments(state.stack, state.dialect))
            else:
                answer = self.functions[op](process)
        except BaseException as error:
            self.fail(error)
            return False
        return self.complete(answer)

    def complete(self, answer: Any) -> bool:
        state, job = self._state, self.job
        if type(answer) not in _PLAIN_ANSWERS and isawaitable(answer):
            self._pending = answer
            return False
        if state.status is not NEEDS_CALL:  # the function has cancelled its caller
            return False
        signature = state.calls[state.call]
        try:
            if not signature.apply(state.stack, answer, state.dialect, state.stack_limit):
                state.stop(Status.QUOTA_EXCEEDED, "stack")
                return False
        except Exception as error:
            self.fail(error)
            return False
        if signature.ends_turn:
            job.yielded, state.status = True, TURN_OVER
        else:
            state.status = RUNNING if job.runnable and perf_counter() < self.deadline else TURN_OVER
        return True

    def start_waiting(self) -> None:
        """Have the async call that ended the turn awaited."""
        if self._task is None:
            self._task = self.job.add_task(self.job, self._finish, self.job.charge_call)
        self._task.wake()

    @uninterruptible
    async def _finish(self, task: JobTask) -> None:
        if iscoroutine(self._pending):  # a future has started its tasks already, under the present mark
            self._renew_mark()
        pending = self._pending
        try:
            if pending is not None:
                answer = await task.supervise(pending)
                if self._pending is pending:  # it has not been abandoned meanwhile
                    if self._recorder is not None:
                        self._recorder.answered(answer)
                    self._driver.answer(answer)
                    self.job.yielded |= self._state.calls[self._state.call].ends_turn
        except BaseException as error:
            if self._pending is pending or not is_failure(error):
                self.fail(error)
        if self._task is task:
            self._pending = None
            self._renew_mark()
            self.job.call_finished()

    def cancel(self) -> None:
        """Abandon the pending call, and cancel it. Its task may be slow to end, so it is not used again."""
        self.abandon()
        self._renew_mark()
        task, self._task = self._task, None
        if task is not None:
            task.stop()

    def record(self, recorder: Recorder) -> None:
        """Note every answer from now on. The functions are wrapped, so that other programs pay nothing."""
        if self._recorder is None:
            self.functions.update({op: partial(self._recorded, call) for op, call in self.functions.items()})
        self._recorder = recorder

    def _recorded(self, function: Callable[..., object], *arguments: object) -> object:
        recorder = self._recorder
        assert recorder is not None
        recorder.make_room()
        answer = function(*arguments)
        recorder.answered(answer)  # it ignores an awaitable
        return answer

    def abandon(self) -> None:
        """Take no answer from the pending call."""
        if iscoroutine(self._pending) and getcoroutinestate(self._pending) == CORO_CREATED:
            self._pending.close()
        self._pending = None

    def detach(self) -> None:
        self._task, self.functions = None, {}  # they may refer back to this

    def has_started_this_task(self) -> bool:
        return _call_mark.get(None) is self._mark

    def _renew_mark(self) -> None:
        self._mark = object()
        self.job.context.run(_call_mark.set, self._mark)

    def fail(self, error: BaseException) -> None:
        if not is_failure(error):
            raise error
        self._state.fail_call(error)
