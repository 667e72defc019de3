"""The event-loop tasks that a job has for what it must await: its streams, and its async host calls."""

from __future__ import annotations

import types
from collections.abc import Awaitable, Callable, Generator
from contextvars import Context
from typing import Any, TypeVar

import anyio
from anyio.abc import TaskGroup

from ...loop import Wakeup, uninterruptible
from ..scheduling.scheduler import Scheduler

T = TypeVar("T")
Work = Callable[["JobTask"], Awaitable[None]]


@uninterruptible
class JobTask:
    """A task that does its `work` once after each `wake`, until `stop`.

    The application's code that it awaits runs in `context` and on behalf of `actor`, and `charge` is told its
    CPU time. `on_exit` is told when the task has gone, and whether `stop` was the cause.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        context: Context,
        actor: object,
        work: Work,
        charge: Callable[[float], None],
        on_exit: Callable[[JobTask, bool], None],
    ) -> None:
        self._scheduler, self._context, self._actor = scheduler, context, actor
        self._charge, self._on_exit = charge, on_exit
        self._work: Work | None = work  # None once it has been stopped
        self._woken = Wakeup()
        self._scope: anyio.CancelScope | None = None  # set while it works
        self._due = self._begun = False

    def start(self, group: TaskGroup, name: str) -> None:
        if self._work is not None:
            self._context.copy().run(lambda: group.start_soon(self._main, name=name))

    @property
    def busy(self) -> bool:
        return self._due or self._scope is not None

    def wake(self) -> None:
        self._due = True
        self._scheduler.call_paced(self._woken.notify)

    def stop(self) -> None:
        self._work = None
        self._woken.notify()  # an idle task ends this way, which is far cheaper than a cancellation
        if self._scope is not None:
            self._scope.cancel()
        elif not self._begun:  # it may never run at all, if asyncio has cancelled it already
            self._on_exit(self, True)

    async def _main(self) -> None:
        self._begun = True
        try:
            # The shield lets a stream that is ready get the last bytes when the host is cancelled.
            with anyio.CancelScope(shield=True) as scope:
                while self._work is not None:
                    if self._due:
                        self._due, self._scope = False, scope
                        await self._work(self)
                        self._scope = None
                    else:
                        await self._woken.next().wait()
        except anyio.get_cancelled_exc_class():
            # An asyncio task can be cancelled on its own. If that got out, the task group would cancel
            # every other program.
            pass
        finally:
            was_stopped, self._work, self._scope = self._work is None, None, None
            self._on_exit(self, was_stopped)

    @types.coroutine
    def supervise(self, awaitable: Awaitable[T]) -> Generator[Any, Any, T]:
        """Await the application's code in its program's context, and time it between its waits."""
        scheduler, context = self._scheduler, self._context
        steps = awaitable if isinstance(awaitable, types.GeneratorType) else awaitable.__await__()
        resume: Any = steps.send
        value: Any = None
        while True:
            scheduler.current_since = started = scheduler.stopwatch()
            previous = scheduler.switch(self._actor)
            try:
                request = context.run(resume, value)
            except StopIteration as end:
                outcome: T = end.value
                return outcome
            finally:
                value = None  # an exception here would keep this frame alive through its traceback
                scheduler.switch(previous)
                self._charge(scheduler.stopwatch() - started)
            try:
                resume, value = steps.send, (yield request)
            except BaseException as error:
                resume, value = steps.throw, error
