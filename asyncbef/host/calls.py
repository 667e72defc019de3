"""Making a program's host calls."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Mapping
from inspect import CORO_CREATED, getcoroutinestate, isawaitable, iscoroutine
from time import perf_counter
from typing import Any

from ..core.status import NEEDS_CALL, RUNNING, Status
from ..engines.driver import Driver
from .backend import interruptible, is_failure
from .runqueue import Task

Functions = Mapping[str, Callable[..., Any]]


class Caller:
    __slots__ = ("_driver", "_functions", "error", "pending")

    def __init__(self, driver: Driver, functions: Functions) -> None:
        self._driver, self._functions = driver, functions
        self.pending: Awaitable[object] | None = None  # what an async call gave, until it has answered
        self.error: BaseException | None = None

    @interruptible
    def advance(self, task: Task, process: object, steps: int, deadline: float) -> None:
        """Run the machine and its sync calls, as `Driver.advance` does. An async call ends the turn."""
        driver = self._driver
        state = driver.state
        last = state.steps + steps
        while True:
            driver.advance(last - state.steps, deadline)
            if (call := driver.call) is None:
                return
            try:
                answer = self._functions[call.name](process, *call.args)
                if isawaitable(answer):
                    self.pending = answer
                    return
                self._answer(answer)
            except BaseException as error:
                self._fail(error)
            if state.status is not RUNNING or not task.runnable or state.steps >= last:
                return
            if perf_counter() >= deadline:
                return

    async def finish(self, supervise: Callable[[Awaitable[object]], Awaitable[object]]) -> None:
        """Await the pending call, if it is still wanted."""
        try:
            if self.pending is not None:
                answer = await supervise(self.pending)
                if self.pending is not None:
                    self._answer(answer)
        except BaseException as error:
            if self.pending is not None or not is_failure(error):
                self._fail(error)
        self.pending = None

    def abandon(self) -> None:
        """Take no answer from the pending call."""
        if iscoroutine(self.pending) and getcoroutinestate(self.pending) == CORO_CREATED:
            self.pending.close()
        self.pending = None

    def _answer(self, value: object) -> None:
        if self._driver.state.status is NEEDS_CALL:  # the function may have cancelled its caller
            self._driver.answer(value)

    def _fail(self, error: BaseException) -> None:
        if not is_failure(error):
            raise error
        self.error = error
        self._driver.state.stop(Status.FAULTED, "call")
