"""Making a program's host calls."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping
from contextvars import Context, ContextVar
from inspect import CORO_CREATED, getcoroutinestate, isawaitable, iscoroutine
from time import perf_counter
from typing import Any

from ...core.status import NEEDS_CALL, RUNNING, Status
from ...engines.driver import Driver
from ..scheduling.backend import interruptible, is_failure
from ..scheduling.runqueue import Task

Functions = Mapping[int, Callable[..., Any]]  # by cell value
# While a turn unwinds, the machine's status after a call that was its last step.
_TURN_OVER = Status.PAUSED
_PLAIN_ANSWERS = frozenset({type(None), int, tuple})
# Tasks inherit this from the host call that starts them. Each async call has a value of its own.
_call_mark: ContextVar[object] = ContextVar("asyncbef_call")


class Caller:
    __slots__ = ("_deadline", "_driver", "_functions", "_mark", "_process", "_state", "_task", "pending")
    _task: Task
    _process: object

    def __init__(self, driver: Driver, functions: Functions) -> None:
        self._driver, self._state, self._functions = driver, driver.state, functions
        self._deadline = 0.0
        self.pending: Awaitable[object] | None = None  # what an async call gave, until it has answered

    def attach(self, task: Task, process: object, context: Context) -> None:
        self._task, self._process = task, process
        self._renew_mark(context)

    def _renew_mark(self, context: Context) -> None:
        self._mark = object()
        context.run(_call_mark.set, self._mark)

    def has_started_this_task(self) -> bool:
        return _call_mark.get(None) is self._mark

    @interruptible
    def advance(self, steps: int, deadline: float) -> None:
        """Run the machine and its sync calls, as `Driver.advance` does. An async call ends the turn."""
        self._deadline = deadline
        self._driver.advance(steps, deadline, self._call)
        if self._state.status is _TURN_OVER:
            self._state.stop(RUNNING)

    def _call(self, op: int) -> bool:
        """See `OnCall`."""
        state = self._state
        signature = state.calls[op]
        try:
            if signature.pops:
                answer = self._functions[op](self._process, *signature.arguments(state.stack, state.dialect))
            else:
                answer = self._functions[op](self._process)
            if type(answer) not in _PLAIN_ANSWERS and isawaitable(answer):
                self.pending = answer
                return False
            if state.status is not NEEDS_CALL:  # the function has cancelled its caller
                return False
            if not signature.apply(state.stack, answer, state.dialect, state.stack_limit):
                state.stop(Status.QUOTA_EXCEEDED, "stack")
                return False
        except BaseException as error:
            self._fail(error)
            return False
        if signature.ends_turn:
            self._task.yielded, state.status = True, _TURN_OVER
        else:
            state.status = RUNNING if self._task.runnable and perf_counter() < self._deadline else _TURN_OVER
        return True

    async def finish(
        self, supervise: Callable[[Awaitable[object]], Awaitable[object]], context: Context
    ) -> None:
        """Await the pending call, if it is still wanted."""
        if iscoroutine(self.pending):  # a future has started its tasks already, under the mark that there was
            self._renew_mark(context)
        try:
            if self.pending is not None:
                answer = await supervise(self.pending)
                if self.pending is not None:
                    self._driver.answer(answer)
                    self._task.yielded |= self._state.calls[self._state.call].ends_turn
        except BaseException as error:
            if self.pending is not None or not is_failure(error):
                self._fail(error)
        self.pending = None
        self._renew_mark(context)

    def abandon(self) -> None:
        """Take no answer from the pending call."""
        if iscoroutine(self.pending) and getcoroutinestate(self.pending) == CORO_CREATED:
            self.pending.close()
        self.pending = None

    def _fail(self, error: BaseException) -> None:
        if not is_failure(error):
            raise error
        self._state.fail_call(error)
