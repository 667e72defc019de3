"""`Host`: many programs, sharing one event loop with the application."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Hashable, Iterable, Mapping
from types import TracebackType
from typing import Self, cast

import anyio

from ..core.calls import HostCall
from ..core.checks import Data, check_int, check_type, check_weight, to_bytes, wrong_type
from ..core.program import Program
from ..core.quota import GroupQuota, Quota, to_quota
from ..core.result import Result
from ..engines.choice import Engine, check_engine
from ..machine import Machine
from . import saved, saving
from .accounts.groups import NO_LIMITS, check_group
from .accounts.table import JobTable
from .host_core import HostCore
from .jobs.job import Job
from .jobs.streams import Stdin, Stdout
from .jobs.waiting import collect
from .process import Process, job_of
from .scheduling.backend import uninterruptible
from .scheduling.runqueue import FairRunQueue
from .scheduling.scheduler import Scheduler, shared_scheduler
from .spawn import Defaults, check_yield_every, spawn, to_functions
from .stats import HostStats
from .ticks import TickRunQueue
from .updates import Updates


@uninterruptible
class Host:
    """The runtime for many programs. It runs them a turn at a time, inside `async with`.

    Leaving the block waits for the programs; an exception or a cancellation cancels them first.
    A turn is `yield_every` steps, or about half a millisecond. `quota` and `calls` are the defaults for
    programs, `ceiling` the most that any may have, and `group_quota` the default for groups.
    With `ticked`, they run only inside `tick`, so leaving the block cancels those that remain.
    `threads` is how many programs may be running in native code at once.
    """

    def __init__(
        self,
        *,
        yield_every: int | None = None,
        quota: Quota | None = None,
        max_programs: int | None = None,
        engine: Engine = "auto",
        ticked: bool = False,
        ceiling: Quota | None = None,
        group_quota: GroupQuota | None = None,
        threads: int = 1,
        calls: Mapping[str, HostCall] | None = None,
    ) -> None:
        to_functions(calls)
        defaults = Defaults(
            quota=to_quota(quota),
            engine=check_engine(engine),
            yield_every=check_yield_every(yield_every),
            ceiling=None if ceiling is None else check_type("ceiling", ceiling, Quota),
            calls=None if calls is None else dict(calls),
        )
        self._core = HostCore(
            defaults,
            NO_LIMITS if group_quota is None else check_type("group_quota", group_quota, GroupQuota),
            None if max_programs is None else check_int("max_programs", max_programs),
        )
        self._ticked = check_type("ticked", ticked, bool)
        self._threads = check_int("threads", threads, least=1)
        if threads > 1 and (ticked or yield_every is not None):
            raise ValueError(
                "threads must be 1 with ticked or yield_every, which fix the order of turns; leave one out"
            )

    def _new_scheduler(self) -> Scheduler:
        queue = TickRunQueue() if self._ticked else FairRunQueue(self._core.defaults.yield_every is None)
        return Scheduler(queue, self._core.lateness, self._threads)

    async def __aenter__(self) -> Self:
        core = self._core
        if core.table is not None:
            raise RuntimeError("this Host is already open; share it, or make another")
        scheduler = self._new_scheduler()
        tasks = await anyio.create_task_group().__aenter__()
        core.table = JobTable(scheduler, core.ended, tasks, core.groups)
        core.groups.attach(scheduler)
        tasks.start_soon(core.table.drive, name="asyncbef scheduler")
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        table = self._core.open_table()
        try:
            if error is None and isinstance(table.scheduler.queue, TickRunQueue):
                await table.scheduler.queue.wind_down()
            elif error is None:
                await table.wait_until_empty()
        finally:
            self._core.table = None
            table.stop()
            # Telling the task group of the error would wrap it in an exception group. The shield keeps a
            # cancellation from replacing the error, and is safe as every program has been cancelled.
            table.tasks.cancel_scope.shield = True
            try:
                await table.tasks.__aexit__(None, None, None)
            except BaseExceptionGroup as group:
                if len(group.exceptions) > 1:
                    raise
                raise group.exceptions[0] from None  # such as KeyboardInterrupt, raised in a turn
            finally:
                self._core.groups.detach()
                table.scheduler.close()

    def spawn(
        self,
        program: Program | Machine | Data,
        *,
        stdin: Stdin = None,
        stdout: Stdout = None,
        quota: Quota | None = None,
        seed: int | None = None,
        name: str | None = None,
        group: Hashable = None,
        weight: float = 1,
        calls: Mapping[str, HostCall] | None = None,
    ) -> Process:
        """Start a program, or carry on a `Machine`. Raises `HostFullError` if the host or its group is full.

        `stdin` is `None` for a pipe, bytes or text, a receive stream, or an async iterable.
        `stdout` is `None` for a pipe, a send stream, or an async function of bytes.
        CPU time is divided between groups, and then by `weight` within each.
        """
        core = self._core
        table = core.table_to_change()
        check_weight(weight)
        name = f"program-{core.spawned + 1}" if name is None else check_type("name", name, str)
        core.admit(1, {} if group is None else {check_group(group): (1, core.groups.quota_of(group))})
        process = spawn(
            table,
            core.defaults,
            program,
            stdin=stdin,
            stdout=stdout,
            quota=quota,
            seed=seed,
            name=name,
            group=group,
            weight=weight,
            calls=calls,
        )
        core.spawned += 1
        return process

    async def run(
        self,
        program: Program | Machine | Data,
        *,
        input: Data = b"",
        quota: Quota | None = None,
        seed: int | None = None,
        name: str | None = None,
        group: Hashable = None,
        weight: float = 1,
        calls: Mapping[str, HostCall] | None = None,
    ) -> Result:
        """Spawn a program, collect its output and wait for it. Cancelling the caller cancels the program.

        The output is limited to 64 MiB where the quota sets no limit.
        """
        stdin = to_bytes("input", input)
        job = job_of(
            self.spawn(
                program,
                stdin=stdin,
                quota=quota,
                seed=seed,
                name=name,
                group=group,
                weight=weight,
                calls=calls,
            )
        )
        try:
            return await collect(job)
        finally:
            job.cancel()

    async def tick(
        self, steps: int | Callable[[Process], int], *, order: Iterable[Process] | None = None
    ) -> None:
        """Give each program up to `steps`, in spawn order. Needs `ticked=True`.

        A function is asked for every program's steps before the first of them runs.
        With `order`, only those programs run, and in that order. Any that has ended is passed over.
        """

        def budget(job: Job) -> int:
            assert callable(steps)
            return check_int(f"the steps for {job.name}", steps(cast(Process, job.process)))

        budgets = budget if callable(steps) else check_int("steps", steps)
        scheduler = self._core.table_to_change().scheduler
        if not isinstance(scheduler.queue, TickRunQueue):
            raise RuntimeError("tick() needs a host made with Host(ticked=True)")
        await scheduler.queue.tick(budgets, scheduler, None if order is None else _jobs_in(order, scheduler))

    def updates(self) -> AsyncIterator[Process]:
        """Yield a program when its stdout pipe has new output, and once when it has ended.

        It begins with those that have unread output, and stops when the host has closed. Updates of one
        program merge. Output that `ask`, `communicate` or `run` is gathering brings none.
        """
        return Updates(self._core.table_to_change())

    @property
    def processes(self) -> tuple[Process, ...]:
        """The live programs, in spawn order."""
        return tuple(
            cast(Process, job.process) for job in (self._core.table.live if self._core.table else ())
        )

    def cancel(self) -> None:
        """Cancel every live program. The host stays open."""
        if self._core.table is not None:
            self._core.table_to_change().cancel()

    def stats(self, group: Hashable = None) -> HostStats:
        """The totals of the host, or of one group."""
        core = self._core
        totals, left = (core.totals(), None) if group is None else core.groups.report(check_group(group))
        return HostStats(
            statuses=totals.statuses(),
            steps=totals.steps,
            turns=totals.turns,
            cpu_time=totals.cpu_time,
            cpu_left=left,
        )

    def set_group_quota(self, group: Hashable, quota: GroupQuota | None) -> None:
        """Change one group's limits from now on; `None` gives it the default again. Its use still counts."""
        if self._core.table is not None:
            self._core.table_to_change()
        if check_group(group) is None:
            raise ValueError("group cannot be None: programs with no group have no limits in common")
        self._core.groups.set_quota(group, None if quota is None else check_type("quota", quota, GroupQuota))

    def snapshot(self) -> bytes:
        """Every live program and every group, for `restore`. They run on.

        Raises `TypeError` for a group that is not a `str`, an `int` or `None`, and `RuntimeError` in a tick.
        """
        table = self._core.open_table()
        if isinstance(table.scheduler.queue, TickRunQueue) and table.scheduler.queue.is_ticking:
            raise RuntimeError("a host cannot be saved in the middle of a tick; await the tick first")
        return saved.dump(saving.gather(self._core))

    def restore(
        self, data: bytes | bytearray | memoryview, *, calls: saving.CallsByName = None
    ) -> tuple[Process, ...]:
        """Carry on a saved host's programs, with pipes: all of them or, if this raises, none.

        `calls` is a mapping, or a function from a program's name to one. Raises `SnapshotError` if the data
        is damaged or too new, and `HostFullError` if the programs do not fit.
        """
        self._core.table_to_change()
        if not isinstance(data, bytes | bytearray | memoryview):
            raise wrong_type("data", "the bytes of a saved host", data)
        return saving.restore(self._core, saved.load(bytes(data)), calls)


def _jobs_in(order: Iterable[Process], scheduler: Scheduler) -> list[Job]:
    if not isinstance(order, Iterable):
        raise wrong_type("order", "a list of processes", order)
    jobs: dict[Job, None] = {}
    for process in order:
        job = job_of(check_type("each of order", process, Process))
        if job in jobs:
            raise ValueError(f"order has {job.name} twice; give it more steps instead")
        if job.ending is None and job.scheduler is not scheduler:
            raise ValueError(f"order has {job.name}, which belongs to another host")
        jobs[job] = None
    return list(jobs)


class BriefHost(Host):
    """A host for one request. All such hosts on an event loop share a scheduler."""

    def _new_scheduler(self) -> Scheduler:
        return shared_scheduler(timed=self._core.defaults.yield_every is None)


def core_of(host: Host) -> HostCore:
    """For the package's other layers."""
    return host._core
