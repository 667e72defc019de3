"""`Host`: many programs, sharing one event loop with the application."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from time import perf_counter
from types import TracebackType
from typing import NamedTuple, Self, cast, get_args

import anyio

from ..core.calls import HostCall
from ..core.checks import Data, check_int, check_type, check_weight, to_bytes, wrong_type
from ..core.errors import HostFullError
from ..core.program import Program, to_program
from ..core.quota import GroupQuota, Quota, to_quota
from ..core.result import Result
from ..engines.choice import Engine, check_engine
from ..machine import Machine
from . import saved, saving
from .accounts.groups import NO_LIMITS, Groups, check_group
from .accounts.stats import HostStats, RefusalCause, Totals
from .accounts.table import JobTable
from .jobs.job import Job
from .jobs.streams import Stdin, Stdout
from .process import Process
from .scheduling.backend import uninterruptible
from .scheduling.histogram import Histogram
from .scheduling.runqueue import FairOrder
from .scheduling.scheduler import Scheduler, shared_scheduler
from .spawn import Defaults, check_yield_every, spawn
from .ticks import TickOrder


class Health(NamedTuple):
    """What an operator wants to know beside the totals."""

    refusals: dict[RefusalCause, int]
    lateness: Histogram


@uninterruptible
class Host:
    """Runs programs as tasks, a turn at a time. Use it with `async with`, like a task group.

    Leaving the block waits for the programs; an exception or a cancellation cancels them first.
    A turn is `yield_every` steps, or about half a millisecond. `quota` is the default for programs,
    `ceiling` the most that any may have, and `group_quota` the default for groups.
    With `ticked`, they run only inside `tick`, so leaving the block cancels those that remain.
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
    ) -> None:
        self._defaults = Defaults(
            to_quota(quota),
            check_engine(engine),
            check_yield_every(yield_every),
            None if ceiling is None else check_type("ceiling", ceiling, Quota),
        )
        self._groups = Groups(
            NO_LIMITS if group_quota is None else check_type("group_quota", group_quota, GroupQuota)
        )
        self._max_programs = None if max_programs is None else check_int("max_programs", max_programs)
        self._ticked = check_type("ticked", ticked, bool)
        self._table: JobTable | None = None  # None while it is closed
        self._totals = Totals()
        self._health = Health(dict.fromkeys(get_args(RefusalCause), 0), Histogram())
        self._spawned = 0

    def _new_scheduler(self) -> Scheduler:
        order = TickOrder() if self._ticked else FairOrder(self._defaults.yield_every is None)
        return Scheduler(order, self._health.lateness)

    async def __aenter__(self) -> Self:
        if self._table is not None:
            raise RuntimeError("this Host is already open; share it, or make another")
        scheduler = self._new_scheduler()
        tasks = await anyio.create_task_group().__aenter__()
        self._table = JobTable(scheduler, self._totals, tasks, self._groups)
        self._groups.attach(scheduler)
        tasks.start_soon(self._table.drive, name="asyncbef scheduler")
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        table = self._check_open()
        try:
            if error is None and isinstance(table.scheduler.queue, TickOrder):
                await table.scheduler.queue.wind_down()
            elif error is None:
                await table.wait_until_empty()
        finally:
            self._table = None
            table.stop()
            # The group is not told of the error, which therefore comes out as itself. The shield
            # keeps a cancellation from taking its place; every program has been cancelled already.
            table.tasks.cancel_scope.shield = True
            try:
                await table.tasks.__aexit__(None, None, None)
            except BaseExceptionGroup as group:
                if len(group.exceptions) > 1:
                    raise
                raise group.exceptions[0] from None  # such as KeyboardInterrupt, raised in a turn
            finally:
                self._groups.detach()

    def _check_open(self) -> JobTable:
        if self._table is None:
            raise RuntimeError("this Host is not open; use it inside `async with Host() as host:`")
        return self._table

    def _check_usable(self) -> JobTable:
        """For a method that changes the host."""
        table = self._check_open()
        table.scheduler.check_thread()
        return table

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
        return self._spawn(program, stdin, stdout, quota, seed, name, group, weight, calls)[1]

    def _spawn(
        self,
        program: Program | Machine | Data,
        stdin: object,
        stdout: object,
        quota: Quota | None,
        seed: int | None,
        name: str | None,
        group: Hashable,
        weight: float,
        calls: Mapping[str, HostCall] | None,
    ) -> tuple[Job, Process]:
        table = self._check_usable()
        check_weight(weight)
        name = f"program-{self._spawned + 1}" if name is None else check_type("name", name, str)
        if group is not None:
            try:
                self._groups.check_room(group, self._groups.quota_of(check_group(group)))
            except HostFullError:
                self._health.refusals["client_limit"] += 1
                raise
        self._check_room(table, 1)
        if group is not None and isinstance(program, Data):
            started = perf_counter()
            try:
                program = to_program(program)
            finally:
                self._groups.charge(group, perf_counter() - started)
        spawned = spawn(
            table, self._defaults, program, stdin, stdout, quota, seed, name, group, weight, calls
        )
        self._spawned += 1
        return spawned

    def _has_room(self, table: JobTable, count: int) -> bool:
        return self._max_programs is None or len(table.live) + count <= self._max_programs

    def _check_room(self, table: JobTable, count: int) -> None:
        if not self._has_room(table, count):
            self._health.refusals["busy"] += 1
            raise HostFullError(
                f"the host is full, with max_programs={self._max_programs}; "
                "wait for a program to end, or raise the limit"
            )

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
        job, _ = self._spawn(program, to_bytes("input", input), None, quota, seed, name, group, weight, calls)
        try:
            return await job.collect()
        finally:
            job.cancel()

    async def tick(self, steps: int | Callable[[Process], int]) -> None:
        """Give each program up to `steps`, in spawn order. Needs `ticked=True`.

        A function is asked for every program's steps before the first of them runs.
        """

        def budget(job: Job) -> int:
            assert callable(steps)
            return check_int(f"the steps for {job.name}", steps(cast(Process, job.process)))

        budgets = budget if callable(steps) else check_int("steps", steps)
        scheduler = self._check_usable().scheduler
        if not isinstance(scheduler.queue, TickOrder):
            raise RuntimeError("tick() needs a host made with Host(ticked=True)")
        await scheduler.queue.tick(budgets, scheduler)

    @property
    def processes(self) -> tuple[Process, ...]:
        """The live programs, in spawn order."""
        return tuple(cast(Process, job.process) for job in (self._table.live if self._table else ()))

    def cancel(self) -> None:
        """Cancel every live program. The host stays open."""
        if self._table is not None:
            self._check_usable().cancel()

    def stats(self, group: Hashable = None) -> HostStats:
        """The totals of the host, or of one group."""
        if group is not None:
            return self._groups.report(check_group(group))
        return self._totals.report(self._table.uncounted if self._table else ())

    def set_group_quota(self, group: Hashable, quota: GroupQuota | None) -> None:
        """Change one group's limits from now on; `None` gives it the default again. Its use still counts."""
        if self._table is not None:
            self._check_usable()
        if check_group(group) is None:
            raise ValueError("group cannot be None: programs with no group have no limits in common")
        self._groups.set_quota(group, None if quota is None else check_type("quota", quota, GroupQuota))

    def snapshot(self) -> bytes:
        """Every live program and every group, for `restore`. They run on.

        Raises `TypeError` for a group that is not a `str`, an `int` or `None`, and `RuntimeError` in a tick.
        """
        table = self._check_open()
        if isinstance(table.scheduler.queue, TickOrder) and table.scheduler.queue.is_ticking:
            raise RuntimeError("a host cannot be saved in the middle of a tick; await the tick first")
        return saved.dump(saving.gather(table.live, self._groups, self._spawned))

    def restore(
        self, data: bytes | bytearray | memoryview, *, calls: saving.CallsByName = None
    ) -> tuple[Process, ...]:
        """Carry on a saved host's programs, with pipes: all of them or, if this raises, none.

        `calls` is a mapping, or a function from a program's name to one. Raises `SnapshotError` if the data
        is damaged or too new, and `HostFullError` if the programs do not fit.
        """
        table = self._check_usable()
        if not isinstance(data, bytes | bytearray | memoryview):
            raise wrong_type("data", "the bytes of a saved host", data)
        host = saved.load(bytes(data))
        bound = saving.bind(host, calls)
        self._check_room(table, len(host.programs))
        processes = saving.carry_on(host, bound, table, self._defaults)
        self._spawned = max(self._spawned + len(processes), host.spawned)
        return processes


# What follows is the interface for the package's other layers.


class BriefHost(Host):
    """A host for one request. All such hosts on an event loop share a scheduler."""

    def _new_scheduler(self) -> Scheduler:
        return shared_scheduler(timed=self._defaults.yield_every is None)


def default_quota(host: Host) -> Quota:
    return host._defaults.quota


def table_of(host: Host) -> JobTable | None:
    """`None` while it is closed."""
    return host._table


def has_room(host: Host) -> bool:
    return host._table is not None and host._has_room(host._table, 1)


def scheduler_of(host: Host) -> Scheduler:
    """Raises `RuntimeError` if the host is not open."""
    return host._check_open().scheduler


def group_quota_of(host: Host, group: Hashable) -> GroupQuota:
    return host._groups.quota_of(group)


def health_of(host: Host) -> Health:
    return host._health


def totals_of(host: Host) -> Totals:
    """With the live programs. Asked from another thread, it may miss one that is just ending."""
    totals, table = host._totals.copy(), host._table
    for job in table.uncounted if table else ():
        totals.add(job)
    return totals
