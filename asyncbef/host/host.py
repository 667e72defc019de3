"""`Host`: many programs, sharing one event loop with the application. And `run`, for one with no host."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from types import TracebackType
from typing import Self

from ..core.calls import HostCall
from ..core.checks import Data, check_int, check_type, check_weight, to_bytes, wrong_type
from ..core.program import Program, to_program
from ..core.quota import DEFAULT_QUOTA, GroupQuota, Quota, to_quota
from ..core.result import Result
from ..engines.choice import Engine, check_engine
from ..loop import attach, uninterruptible
from ..machine import Machine
from . import saved, saving
from .groups import NO_LIMITS, Groups, check_group
from .host_core import HostCore
from .jobs.job import OpenChannel
from .jobs.streams import Connection, Stdin, Stdout, to_sink, to_source
from .process import Process, collect, job_of
from .scheduling.scheduler import Scheduler, shared_scheduler
from .spawn import Defaults, check_calls, check_yield_every, prepare
from .stats import HostStats
from .ticks.queue import TickedCore
from .updates import Updates

_NO_GROUPS = Groups(NO_LIMITS)


@uninterruptible
class Host:
    """The runtime for many programs. It runs them a turn at a time, inside `async with`.

    Leaving the block waits for the programs; an exception or a cancellation cancels them first.
    A turn is `yield_every` steps, or about half a millisecond. `quota` and `calls` are the defaults for
    new programs, `ceiling` the most that any may have, and `group_quota` the default for groups.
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
        defaults = Defaults(
            quota=to_quota(quota),
            engine=check_engine(engine),
            yield_every=check_yield_every(yield_every),
            ceiling=None if ceiling is None else check_type("ceiling", ceiling, Quota),
            calls=check_calls(calls),
        )
        self._core = (TickedCore if check_type("ticked", ticked, bool) else HostCore)(
            defaults,
            Groups(NO_LIMITS if group_quota is None else check_type("group_quota", group_quota, GroupQuota)),
            None if max_programs is None else check_int("max_programs", max_programs),
        )
        self._threads = check_int("threads", threads, least=1)
        if threads > 1 and (ticked or yield_every is not None):
            raise ValueError(
                "threads must be 1 with ticked or yield_every, which fix the order of turns; leave one out"
            )

    def _new_scheduler(self) -> Scheduler:
        return Scheduler(self._core.new_queue(), attach(), self._core.lateness, self._threads)

    async def __aenter__(self) -> Self:
        await self._core.open(self._new_scheduler)
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self._core.check_open()
        try:
            if error is None:
                await self._core.wind_down()
        finally:
            await self._core.close()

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
        core.check_may_change()
        check_weight(weight)
        name = f"program-{core.spawned + 1}" if name is None else check_type("name", name, str)
        core.admit(1, {} if group is None else {check_group(group): (1, core.groups.quota_of(group))})
        if group is not None and isinstance(program, Data):
            program = core.groups.at_cost_of(group, partial(to_program, program))
        if stdin is not None and isinstance(stdin, Connection):
            channel: OpenChannel = stdin.open
        else:
            source = None if stdin is None or isinstance(stdin, Data) else to_source(stdin)
            channel = core.channel_for(source, None if stdout is None else to_sink(stdout))
        driver, calls = prepare(program, core.defaults, quota, seed, calls, stdin)
        process = core.add(
            driver, calls, channel, name=name, group=group, weight=weight, stdin_piped=stdin is None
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
    ) -> tuple[Process, ...]:
        """Give each program up to `steps`, in spawn order, and return those that ran out. Needs `ticked`.

        A function is asked for every program's steps before the first of them runs.
        With `order`, only those programs run, and in that order. Any that has ended is passed over.
        """
        if not isinstance(self._core, TickedCore):
            raise RuntimeError("tick() needs a host made with Host(ticked=True)")
        return await self._core.tick(steps, order)

    def updates(self) -> Updates:
        """Yield a program when its stdout pipe has new output, and once when it has ended.

        It begins with those that have unread output, and stops when the host has closed. Updates of one
        program merge. Output that `ask`, `communicate` or `run` is gathering brings none.

        Ended programs wait for a slow loop, so one that falls far behind makes a host with limits refuse new
        programs. `aclose()` an iterator that is kept but no longer used.
        """
        self._core.check_may_change()
        return self._core.updates()

    @property
    def processes(self) -> tuple[Process, ...]:
        """The live programs, in spawn order."""
        return tuple(self._core.live.values())

    def cancel(self) -> None:
        """Cancel every live program. The host stays open."""
        if self._core.is_open:
            self._core.check_may_change()
            self._core.cancel()

    def stats(self, group: Hashable = None) -> HostStats:
        """The totals of the host, or of one group."""
        totals = self._core.totals(check_group(group))
        return HostStats(
            statuses=totals.statuses(),
            steps=totals.steps,
            turns=totals.turns,
            cpu_time=totals.cpu_time,
            cpu_left=None if group is None else self._core.groups.account_of(group).seconds_left(),
        )

    def set_group_quota(self, group: Hashable, quota: GroupQuota | None) -> None:
        """Change one group's limits from now on; `None` gives it the default again. Its use still counts."""
        if self._core.is_open:
            self._core.check_may_change()
        if check_group(group) is None:
            raise ValueError("group cannot be None: programs with no group have no limits in common")
        self._core.groups.set_quota(group, None if quota is None else check_type("quota", quota, GroupQuota))

    def snapshot(self) -> bytes:
        """Every live program and every group, for `restore`. They run on.

        Raises `TypeError` for a group that is not a `str`, an `int` or `None`, and `RuntimeError` in a tick.
        """
        self._core.check_can_save()
        return saved.dump(self._core)

    def restore(
        self, data: bytes | bytearray | memoryview, *, calls: saving.CallsByName = None
    ) -> tuple[Process, ...]:
        """Carry on a saved host's programs, with pipes: all of them or, if this raises, none.

        `calls` is a mapping, or a function from a program's name to one. Raises `SnapshotError` if the data
        is damaged or too new, and `HostFullError` if the programs do not fit.
        """
        self._core.check_may_change()
        if not isinstance(data, bytes | bytearray | memoryview):
            raise wrong_type("data", "the bytes of a saved host", data)
        return saving.restore(self._core, saved.load(bytes(data)), calls)


class BriefHost(Host):
    """A host for one request. All such hosts on an event loop share a scheduler."""

    def _new_scheduler(self) -> Scheduler:
        return shared_scheduler(attach, timed=self._core.defaults.yield_every is None)


def core_of(host: Host) -> HostCore:
    """For `serving` and `metrics`."""
    return host._core


@uninterruptible
async def run(
    program: Program | Data,
    *,
    input: Data = b"",
    quota: Quota | None = None,
    seed: int | None = None,
    engine: Engine = "auto",
    calls: Mapping[str, HostCall] | None = None,
    yield_every: int | None = None,
) -> Result:
    """Run a program to its end, yielding to the event loop between its turns.

    The output is limited to 64 MiB where the quota sets no limit.
    """
    if calls:  # an async one needs a task, and so a task group
        async with BriefHost(engine=engine, yield_every=yield_every) as host:
            return await host.run(program, input=input, quota=quota, seed=seed, name="program", calls=calls)
    # Without a task group, which would cost more than a short run, the caller drives the scheduler itself.
    core = HostCore(Defaults(DEFAULT_QUOTA, check_engine(engine), check_yield_every(yield_every)), _NO_GROUPS)
    core.scheduler, core.is_stopped = shared_scheduler(attach, timed=yield_every is None), False
    driver, _ = prepare(program, core.defaults, quota, seed, calls, to_bytes("input", input))
    job = job_of(core.add(driver, None, core.channel_for(None, None), name="program"))
    job.channel.collect()
    try:
        await core.drive_until_empty()
    finally:
        job.cancel()
        core.scheduler.run_leftovers()
    return job.take_result()
