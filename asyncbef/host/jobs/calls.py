"""Making a program's host calls."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Hashable
from contextvars import Context, ContextVar
from functools import partial
from inspect import CORO_CREATED, getcoroutinestate, isawaitable, iscoroutine
from typing import Any

from ...core.calls import HostCall, HostCalls
from ...core.status import NEEDS_CALL, RUNNING, Status
from ...engines.calls import TURN_OVER
from ...engines.driver import Driver
from ...loop import is_failure, uninterruptible
from ...recording import Recorder
from .tasks import JobTask

_PLAIN_ANSWERS = frozenset({type(None), int, tuple})
# Tasks inherit this from the host call that starts them. Each async call has a value of its own.
_call_mark: ContextVar[object] = ContextVar("asyncbef_call")


class Caller:
    """The `CallHandler` of one job. It makes sync calls in the turn, and keeps async ones for `finish`.

    It alone ends a turn early. `yielded` then tells a tick whether the program's part is over too.
    """

    __slots__ = (
        "_context",
        "_driver",
        "_mark",
        "_pending",
        "_recorder",
        "_state",
        "calls",
        "deadline",
        "failed",
        "functions",
        "process",
        "stopwatch",
        "yielded",
    )

    def __init__(
        self,
        driver: Driver,
        process: object,
        context: Context,
        stopwatch: Callable[[], float],
    ) -> None:
        self._driver, self._state, self._context = driver, driver.state, context
        self.calls: HostCalls = {}
        self.functions: dict[int, Callable[..., Any]] = {}
        self.failed: Hashable = None  # which call has failed, in terms that are the same for every program
        self.process, self.stopwatch = process, stopwatch
        self.deadline, self.yielded = 0.0, False
        self._pending: Awaitable[object] | None = None  # what an async call gave, until it has answered
        self._recorder: Recorder | None = None
        self.renew_mark()

    def bind(self, calls: HostCalls, function_of: Callable[[HostCall], Callable[..., object]]) -> None:
        self.calls, self.functions = calls, {ord(name): function_of(call) for name, call in calls.items()}
        self._recorder = None

    def end_turn(self) -> None:
        """Let the program take no step after the call that it is making, if it is in a turn."""
        self.deadline = TURN_OVER

    def call(self, op: int) -> bool:
        state, process = self._state, self.process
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
        state = self._state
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
        state.status, self.yielded = RUNNING, signature.ends_turn
        if self.yielded or self.stopwatch() >= self.deadline:
            self.end_turn()
        return True

    @uninterruptible
    async def finish(self, task: JobTask) -> None:
        """Await the async call that ended the turn, and apply its answer unless it has been abandoned."""
        if iscoroutine(self._pending):  # a future has started its tasks already, under the present mark
            self.renew_mark()
        if (pending := self._pending) is None:
            return
        try:
            answer = await task.supervise(pending)
            if self._pending is pending:
                if self._recorder is not None:
                    self._recorder.answered(answer)
                self._driver.answer(answer)
                self.yielded = self._state.calls[self._state.call].ends_turn
        except BaseException as error:
            if self._pending is pending or not is_failure(error):
                self.fail(error)
        if self._pending is pending:
            self._pending = None
            self.renew_mark()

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
        self.process, self.functions, self.calls = None, {}, {}  # they may refer back to this

    def has_started_this_task(self) -> bool:
        return _call_mark.get(None) is self._mark

    def renew_mark(self) -> None:
        """Disown the tasks that earlier calls started. It cannot be called from one of this job's calls."""
        self._mark = object()
        self._context.run(_call_mark.set, self._mark)

    def fail(self, error: BaseException) -> None:
        if not is_failure(error):
            raise error
        if (call := self.calls.get(name := chr(self._state.call))) is not None:
            self.failed = name, getattr(call.function, "__qualname__", None)
        self._state.fail_call(error)
