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
class JobTasks:
    """All the tasks of one job. `on_exit` is told when one has gone, and whether `stop` was the cause."""

    __slots__ = ("_group", "_name", "_on_exit", "context", "running", "scheduler")

    def __init__(
        self,
        scheduler: Scheduler,
        group: TaskGroup,
        *,
        name: str,
        context: Context,
        on_exit: Callable[[bool], None],
    ) -> None:
        self.scheduler, self.context = scheduler, context
        self._group, self._name, self._on_exit = group, name, on_exit
        self.running: tuple[JobTask, ...] = ()

    def add(self, actor: object, work: Work, charge: Callable[[float], None]) -> JobTask:
        task = JobTask(self, actor, work, charge)
        self.running += (task,)
        # Starting a task needs a current task, which the caller may not have.
        self.scheduler.defer(lambda: task.start(self._group, self._name))
        return task

    def stop(self) -> None:
        for task in self.running:
            task.stop()

    def remove(self, task: JobTask, was_stopped: bool) -> None:
        self.running = tuple(other for other in self.running if other is not task)
        self._on_exit(was_stopped)


@uninterruptible
class JobTask:
    """A task that does its `work` once after each `wake`, until `stop`.

    The application's code that it awaits runs on behalf of `actor`, and `charge` is told its CPU time.
    """

    __slots__ = ("_actor", "_begun", "_charge", "_due", "_scope", "_tasks", "_woken", "_work")

    def __init__(self, tasks: JobTasks, actor: object, work: Work, charge: Callable[[float], None]) -> None:
        self._tasks, self._actor, self._charge = tasks, actor, charge
        self._work: Work | None = work  # None once it has been stopped
        self._woken = Wakeup()
        self._scope: anyio.CancelScope | None = None  # set while it works
        self._due = self._begun = False

    def start(self, group: TaskGroup, name: str) -> None:
        if self._work is not None:
            self._tasks.context.copy().run(lambda: group.start_soon(self._main, name=name))

    @property
    def busy(self) -> bool:
        return self._due or self._scope is not None

    def wake(self) -> None:
        self._due = True
        self._tasks.scheduler.call_paced(self._woken.notify)

    def stop(self) -> None:
        self._work = None
        self._woken.notify()  # an idle task ends this way, which is far cheaper than a cancellation
        if self._scope is not None:
            self._scope.cancel()
        elif not self._begun:  # it may never run at all, if asyncio has cancelled it already
            self._tasks.remove(self, True)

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
            self._tasks.remove(self, was_stopped)

    @types.coroutine
    def supervise(self, awaitable: Awaitable[T]) -> Generator[Any, Any, T]:
        """Await the application's code in its program's context, and time it between its waits."""
        scheduler, context = self._tasks.scheduler, self._tasks.context
        steps = awaitable if isinstance(awaitable, types.GeneratorType) else awaitable.__await__()
        resume: Any = steps.send
        value: Any = None
        while True:
            started, previous = scheduler.stopwatch(), scheduler.switch(self._actor)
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
