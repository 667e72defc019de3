"""The inside of a `Host`: its settings, its jobs until their tasks have gone, and its figures."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Literal, NoReturn
from weakref import ref

import anyio
from anyio.abc import TaskGroup

from ..core.calls import HostCall, HostCalls
from ..core.errors import HostFullError
from ..core.quota import GroupQuota
from ..engines.driver import Driver
from ..loop import Wakeup, uninterruptible
from .groups import Groups
from .jobs.channel import Channel
from .jobs.job import Job, OpenChannel
from .jobs.streams import Sink, Source, StreamChannel
from .process import Process
from .scheduling.runqueue import FairRunQueue, RunQueue
from .scheduling.scheduler import Scheduler
from .spawn import Defaults
from .stats import Histogram, Totals
from .updates import Unread, Updates

RefusalCause = Literal["busy", "client_limit", "origin", "bad_request", "too_large", "timeout"]
_BEHIND = (
    "{} full, with {}, of ended programs that a loop over updates() has yet to take; "
    "take updates faster, or aclose() an iterator that is no longer used"
)


@uninterruptible
class HostCore:
    """The inside of one host. It admits programs, keeps their jobs, and drives the scheduler for them."""

    is_ticked = False
    scheduler: Scheduler
    """Each opening has its own."""

    def __init__(self, defaults: Defaults, groups: Groups, max_programs: int | None = None) -> None:
        self.defaults, self.groups, self._max_programs = defaults, groups, max_programs
        self.tasks: TaskGroup | None = None  # from its opening until it has quite closed
        self.is_open = False  # the application is inside the host's block
        self.is_stopped = True  # it gives no more turns, as after a cancellation that the block is yet to see
        self.on_stop: set[anyio.Event] = set()
        self.live: dict[Job, Process] = {}  # those with no result yet, in spawn order
        self._closing: dict[Job, Process] = {}
        self._by_group: dict[Hashable, set[Job]] = {}  # both of those
        self._changed = Wakeup()
        self.followers: dict[ref[Updates], None] = {}
        self._unread: Unread | None = None  # None while nobody can call `updates`
        self.spawned = 0  # for default names
        self._ended = Totals()
        self.refusals: dict[RefusalCause, int] = defaultdict(int)
        self.lateness = Histogram()

    # What differs in a ticked host

    def new_queue(self) -> RunQueue:
        return FairRunQueue(self.defaults.yield_every is None)

    def channel_for(self, source: Source | None, sink: Sink | None) -> OpenChannel:
        return Channel if source is None and sink is None else partial(StreamChannel, source, sink)

    def function_of(self, call: HostCall) -> Callable[..., object]:
        return call.function

    def check_can_save(self) -> None:
        self.check_open()

    async def wind_down(self) -> None:
        """Wait for what must finish before the host's block is left."""
        while not self._is_empty():
            await self._changed.next().wait()

    # Opening and closing

    async def open(self, new_scheduler: Callable[[], Scheduler]) -> None:
        if self.tasks is not None:
            raise RuntimeError("this Host is already open; share it, or make another")
        scheduler = new_scheduler()
        self.tasks = await anyio.create_task_group().__aenter__()
        self.scheduler, self.is_open, self.is_stopped = scheduler, True, False
        self._unread = Unread()
        self.groups.attach(scheduler)
        self.tasks.start_soon(self._drive, name="asyncbef scheduler")

    async def close(self) -> None:
        """Cancel the programs that remain, and wait until their tasks have gone."""
        assert self.tasks is not None and self._unread is not None
        self._unread.trim(0)
        self.is_open, self._unread = False, None
        self._stop()
        # Telling the task group of the block's error would wrap it in an exception group. The shield keeps a
        # cancellation from replacing the error, and is safe as every program has been cancelled.
        self.tasks.cancel_scope.shield = True
        try:
            await self.tasks.__aexit__(None, None, None)
        except BaseExceptionGroup as group:
            if len(group.exceptions) > 1:
                raise
            raise group.exceptions[0] from None  # such as KeyboardInterrupt, raised in a turn
        finally:
            self.groups.detach()
            self.scheduler.close()
            self.tasks = None

    def check_open(self) -> None:
        if not self.is_open:
            raise RuntimeError("this Host is not open; use it inside `async with Host() as host:`")

    def check_may_change(self) -> None:
        """As `check_open`, but only on the event loop's thread."""
        self.check_open()
        self.scheduler.check_thread()

    async def _drive(self) -> None:
        """The body of a host's task: run the scheduler until `_stop`, and then until every job has ended."""
        try:
            await self.scheduler.drive(lambda: self.is_stopped and self._is_empty(), self._changed)
        finally:
            self._stop()
            try:
                with anyio.CancelScope(shield=True):  # for a few passes
                    await self.drive_until_empty()
            finally:
                for job in list(self._closing):  # asyncio's own cancellation passes through a shield
                    job.close()

    async def drive_until_empty(self) -> None:
        await self.scheduler.drive(self._is_empty, self._changed, is_guest=self.tasks is None)

    def _stop(self) -> None:
        self.is_stopped = True
        for event in self.on_stop:
            event.set()
        self.cancel()
        self._notify_if_empty()

    def cancel(self) -> None:
        for job in list(self.live):
            job.cancel()

    def _is_empty(self) -> bool:
        return not self.live and not self._closing

    def _notify_if_empty(self) -> None:
        if self._is_empty():
            self._changed.notify()
            self.scheduler.wake()
            for follower in self._followers() if self.is_stopped else ():
                follower.finish()

    # Admitting programs

    def has_room(self, count: int = 1) -> bool:
        return self.is_open and (self._max_programs is None or len(self.live) + count <= self._max_programs)

    def admit(self, count: int, groups: Mapping[Hashable, tuple[int, GroupQuota]]) -> None:
        """Raise `HostFullError` unless `count` programs fit, with so many for each group under its quota."""
        for key, (joining, quota) in groups.items():
            if quota.programs is not None and self.groups.live(key) + joining > quota.programs:
                self._refuse(
                    "client_limit",
                    f"group {key!r} is full, with programs={quota.programs}; "
                    "wait for one of its programs to end, or raise its GroupQuota",
                )
            if self.followers and self._is_behind(quota.programs, key):
                self._refuse(
                    "client_limit", _BEHIND.format(f"group {key!r} is", f"programs={quota.programs}")
                )
        if self.followers and self._is_behind(self._max_programs, None):
            self._refuse("busy", _BEHIND.format("the host is", f"max_programs={self._max_programs}"))
        if not self.has_room(count):
            self._refuse(
                "busy",
                f"the host is full, with max_programs={self._max_programs}; "
                "wait for a program to end, or raise the limit",
            )

    def _is_behind(self, limit: int | None, group: Hashable) -> bool:
        return limit is not None and any(follower.is_behind(limit, group) for follower in self._followers())

    def _refuse(self, cause: RefusalCause, message: str) -> NoReturn:
        self.refusals[cause] += 1
        raise HostFullError(message)

    def add(
        self,
        driver: Driver,
        calls: HostCalls | None,
        open_channel: OpenChannel,
        *,
        name: str,
        group: Hashable = None,
        weight: float = 1,
        stdin_piped: bool = True,
    ) -> Process:
        """Start a job for a program that has been admitted. Every way into a host ends here."""
        account = None if group is None else self.groups.open(group)
        job = Job(driver, self, name, weight, account, self.defaults.yield_every, open_channel)
        self.live[job] = process = Process(job, stdin_piped)
        job.start(process, calls)
        if account is not None:
            self._by_group.setdefault(group, set()).add(job)
            account.live += 1
            self.groups.join(account)
        if self.is_stopped:
            job.cancel()
            job.close()
        return process

    # What jobs report

    def announce(self, job: Job) -> None:
        for follower in self._followers():
            follower.add(self.live.get(job) or self._closing[job])

    def job_closing(self, job: Job) -> None:
        self._closing[job] = self.live.pop(job)
        if job.account is not None:
            job.account.live -= 1

    def job_ended(self, job: Job) -> None:
        if self.followers:
            self.announce(job)
        process = self._closing.pop(job)
        job.add_to(self._ended)
        if job.state.output and self._unread is not None:
            self._unread.add(process, job)
        if (account := job.account) is not None:
            self._by_group[account.key].remove(job)
            if not self._by_group[account.key]:
                del self._by_group[account.key]
            job.add_to(account.totals)
            self.groups.leave(account)
        self._notify_if_empty()

    # What the application asks

    def updates(self) -> Updates:
        assert self._unread is not None
        updates = Updates(self.scheduler, self.followers, [*self._unread.processes, *self.live.values()])
        self._notify_if_empty()
        return updates

    def _followers(self) -> list[Updates]:
        return [follower for reference in list(self.followers) if (follower := reference()) is not None]

    def totals(self, group: Hashable = None) -> Totals:
        """Those of the host or of one group, with the live programs.

        Another thread may ask for the host's. The copy comes first, so it never counts a job twice, though
        it may miss one that is just ending.
        """
        totals = (self._ended if group is None else self.groups.account_of(group).totals).copy()
        for job in {*self.live, *self._closing} if group is None else {*self._by_group.get(group, ())}:
            job.add_to(totals)
        return totals
