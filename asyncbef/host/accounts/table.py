"""The jobs of one host, from their spawning until their tasks have gone."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from typing import Any, Protocol, cast
from weakref import WeakKeyDictionary, ref

import anyio
from anyio.abc import TaskGroup

from ..jobs.job import Job
from ..scheduling.backend import uninterruptible
from ..scheduling.scheduler import Scheduler
from ..scheduling.wakeup import Wakeup
from .groups import Account, Groups
from .totals import Totals


class Follower(Protocol):
    """A loop over `Host.updates`."""

    def add(self, process: object) -> None: ...

    def wake(self) -> None: ...


@uninterruptible
class JobTable:
    """The jobs of an open host, and the task that drives the scheduler for as long as there are any."""

    __slots__ = (
        "_changed",
        "_closing",
        "_tasks",
        "_totals",
        "followers",
        "groups",
        "live",
        "on_stop",
        "scheduler",
        "stopped",
        "unread",
    )

    def __init__(self, scheduler: Scheduler, totals: Totals, tasks: TaskGroup | None, groups: Groups) -> None:
        """`tasks` is needed for programs with streams or host calls."""
        self.scheduler, self._totals, self._tasks, self.groups = scheduler, totals, tasks, groups
        self.live: dict[Job, None] = {}  # those with no result yet, in spawn order
        self._closing: set[Job] = set()
        self.stopped = False
        self.on_stop: set[anyio.Event] = set()
        self._changed = Wakeup()
        self.followers: list[ref[Follower]] = []
        # The ended programs that had output in their pipes, for as long as the application holds them.
        self.unread: WeakKeyDictionary[Any, None] | tuple[()] = ()

    @property
    def tasks(self) -> TaskGroup:
        assert self._tasks is not None
        return self._tasks

    def uncounted(self) -> Iterator[Job]:
        """The jobs that are not in the totals yet, as of the first `next`. Another thread may ask."""
        yield from {*self.live, *self._closing}

    def add(self, job: Job, process: object, group: Hashable) -> None:
        self.live[job] = None
        account = None if group is None else self.groups.open(group)
        job.start(process, account)
        if account is not None:
            account.jobs.add(job)
            account.live += 1
            self.groups.join(account)
        if self.stopped:  # the host's block has been cancelled, and its body is yet to notice
            job.cancel()
            job.close()

    def follow(self, follower: Follower) -> None:
        self.followers.append(ref(follower, self.followers.remove))

    def announce(self, job: Job) -> None:
        for follower in self._followers():
            follower.add(job.process)

    def _followers(self) -> list[Follower]:
        return [follower for reference in self.followers[:] if (follower := reference()) is not None]

    def job_closing(self, job: Job) -> None:
        del self.live[job]
        self._closing.add(job)
        if job.account is not None:
            cast(Account, job.account).live -= 1

    def job_ended(self, job: Job) -> None:
        self._closing.remove(job)
        self._totals.add(job)
        if self.followers:
            self.announce(job)
        if job.state.output and self._tasks is not None:  # only a `Host` has `updates`
            if isinstance(self.unread, tuple):
                self.unread = WeakKeyDictionary()
            self.unread[job.process] = None
        if job.account is not None:
            account = cast(Account, job.account)
            account.jobs.remove(job)
            account.totals.add(job)
            self.groups.leave(account)
        if self._is_empty():
            self._notify()

    def cancel(self) -> None:
        for job in list(self.live):
            job.cancel()

    def stop(self) -> None:
        """Cancel every program, and let `drive` return once they have ended."""
        self.stopped = True
        for event in self.on_stop:
            event.set()
        self.cancel()
        self._notify()

    async def wait_until_empty(self) -> None:
        while not self._is_empty():
            await self._changed.next().wait()

    async def drive_until_empty(self) -> None:
        await self.scheduler.drive(self._is_empty, self._changed)

    async def drive(self) -> None:
        """The body of a host's task: run the scheduler until `stop`, and then until every job has ended."""
        try:
            await self.scheduler.drive(self.is_finished, self._changed)
        finally:
            self.stop()
            try:
                with anyio.CancelScope(shield=True):  # for a few passes
                    await self.drive_until_empty()
            finally:
                for job in list(self._closing):  # asyncio's own cancellation passes through a shield
                    job.close()

    def is_finished(self) -> bool:
        return self.stopped and self._is_empty()

    def _is_empty(self) -> bool:
        return not self.live and not self._closing

    def _notify(self) -> None:
        self._changed.notify()
        self.scheduler.wake()
        for follower in self._followers() if self.followers else ():
            follower.wake()
