"""The event-loop task that a program has for what it must await: its streams, or its async host calls."""

from __future__ import annotations

import types
from collections.abc import Awaitable, Callable, Generator
from contextvars import Context
from time import perf_counter
from typing import Any, TypeVar

import anyio
from anyio.abc import TaskGroup

from ..scheduling.backend import uninterruptible
from ..scheduling.scheduler import Scheduler
from ..scheduling.wakeup import Wakeup

T = TypeVar("T")
Work = Callable[["Worker"], Awaitable[None]]


@uninterruptible
class Worker:
    """Does its `work` once after each `wake`, until `stop`. `charge` is told the seconds that it computes."""

    __slots__ = (
        "_actor",
        "_begun",
        "_charge",
        "_context",
        "_due",
        "_on_exit",
        "_scheduler",
        "_scope",
        "_woken",
        "_work",
    )

    def __init__(
        self,
        actor: object,
        scheduler: Scheduler,
        context: Context,
        work: Work,
        charge: Callable[[float], None],
        on_exit: Callable[[Worker], None],
    ) -> None:
        self._actor, self._scheduler, self._context = actor, scheduler, context
        self._charge, self._on_exit = charge, on_exit
        self._work: Work | None = work  # None once it has been stopped
        self._woken = Wakeup()
        self._scope: anyio.CancelScope | None = None  # set while it works
        self._due = self._begun = False

    def start(self, tasks: TaskGroup, name: str) -> None:
        """This needs a current task."""
        if self._work is not None:
            self._context.copy().run(lambda: tasks.start_soon(self._main, name=name))

    @property
    def busy(self) -> bool:
        return self._due or self._scope is not None

    def wake(self) -> None:
        self._due = True
        self._scheduler.call_paced(self._woken.notify)

    def stop(self) -> None:
        self._work = None
        self._woken.notify()  # far cheaper than a cancellation
        if self._scope is not None:
            self._scope.cancel()
        elif not self._begun:  # and asyncio may have cancelled it, so that it never will
            self._on_exit(self)

    async def _main(self) -> None:
        self._begun = True
        try:
            # When the host is cancelled, a stream that is ready still gets the last bytes.
            with anyio.CancelScope(shield=True) as scope:
                while self._work is not None:
                    if self._due:
                        self._due, self._scope = False, scope
                        await self._work(self)
                        self._scope = None
                    else:
                        await self._woken.next().wait()
        except anyio.get_cancelled_exc_class():
            # An asyncio task can be cancelled on its own, and its group would answer by cancelling
            # every other program.
            pass
        finally:
            self._work = self._scope = None
            self._on_exit(self)

    @types.coroutine
    def supervise(self, awaitable: Awaitable[T]) -> Generator[Any, Any, T]:
        """Await the application's code in its program's context, and time it while it runs."""
        steps = awaitable if isinstance(awaitable, types.GeneratorType) else awaitable.__await__()
        resume: Any = steps.send
        value: Any = None
        while True:
            started, previous = perf_counter(), self._scheduler.switch(self._actor)
            try:
                request = self._context.run(resume, value)
            except StopIteration as end:
                outcome: T = end.value
                return outcome
            finally:
                value = None  # an exception here would keep this frame alive through its traceback
                self._scheduler.switch(previous)
                self._charge(perf_counter() - started)
            try:
                resume, value = steps.send, (yield request)
            except BaseException as error:
                resume, value = steps.throw, error
