"""`Host`: many programs, sharing one event loop with the application."""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Mapping
from types import TracebackType
from typing import Any, Self, cast

import anyio

from ..core.calls import HostCall
from ..core.checks import Data, check_int, check_number, check_type, to_bytes, wrong_type
from ..core.errors import HostFullError
from ..core.program import Program
from ..core.quota import Quota, to_quota
from ..core.result import Result
from ..core.status import Status
from ..engines.choice import check_engine
from ..machine import Machine
from .gate import FairGate, loop_gate
from .job import Job
from .prepare import check_yield_every, prepare
from .process import Process
from .roster import Roster
from .stats import HostStats
from .ticks import TickGate

# Beyond these, one program's virtual time would swamp the precision of another's.
_LEAST_WEIGHT, _MOST_WEIGHT = 0.001, 1_000_000


class Host:
    """Runs programs as tasks, a turn at a time. Use it with `async with`, like a task group.

    Leaving the block waits for the programs; an exception or a cancellation cancels them first.
    A turn is `yield_every` steps, or about half a millisecond. `quota` is the default for programs.
    With `ticked`, they run only inside `tick`, so leaving the block cancels those that remain.
    """

    def __init__(
        self,
        *,
        yield_every: int | None = None,
        quota: Quota | None = None,
        max_programs: int | None = None,
        engine: str = "auto",
        ticked: bool = False,
    ) -> None:
        self._yield_every = check_yield_every(yield_every)
        self._quota = to_quota(quota)
        self._max_programs = None if max_programs is None else check_int("max_programs", max_programs)
        self._engine = check_engine(engine)
        self._gate = TickGate() if check_type("ticked", ticked, bool) else FairGate(yield_every is None)
        self._roster: Roster | None = None
        self._open = False
        self._spawned = 0
        self._endings: Counter[Status] = Counter()

    async def __aenter__(self) -> Self:
        if self._open:
            raise RuntimeError("this Host is already open; share it, or make another")
        self._roster = Roster(await anyio.create_task_group().__aenter__(), self._endings)
        self._open = True
        return self

    async def __aexit__(
        self, kind: type[BaseException] | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        roster = self._check_open()
        try:
            if error is None and isinstance(self._gate, TickGate):
                await self._gate.wait_until_idle()
            elif error is None:
                await roster.wait_until_empty()
        finally:
            self._open = False
            roster.cancel()
            # The group is not told of the error, which therefore comes out as itself. The shield
            # keeps a cancellation from taking its place; every task has been cancelled already.
            roster.tasks.cancel_scope.shield = True
            try:
                await roster.tasks.__aexit__(None, None, None)
            except BaseExceptionGroup as group:
                if len(group.exceptions) > 1:
                    raise
                raise group.exceptions[0] from None  # such as KeyboardInterrupt, raised in a turn

    def _check_open(self) -> Roster:
        if self._roster is None or not self._open:
            raise RuntimeError("this Host is not open; use it inside `async with Host() as host:`")
        return self._roster

    def spawn(
        self,
        program: Program | Machine | Data,
        *,
        stdin: Any = None,
        stdout: Any = None,
        quota: Quota | None = None,
        seed: int | None = None,
        name: str | None = None,
        group: Hashable = None,
        weight: float = 1,
        calls: Mapping[str, HostCall] | None = None,
    ) -> Process:
        """Start a program, or carry on a `Machine`. Raises `HostFullError` past `max_programs`.

        `stdin` is `None` for a pipe, bytes or text, a receive stream, or an async iterable.
        `stdout` is `None` for a pipe, a send stream, or an async function of bytes.
        CPU is divided evenly between groups, then by weight.
        """
        roster = self._check_open()
        job, process = self._enrol(roster, program, stdin, stdout, quota, seed, name, group, weight, calls)
        roster.add(job)
        return process

    def _enrol(
        self,
        roster: Roster,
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
        if not _LEAST_WEIGHT <= check_number("weight", weight, positive=True) <= _MOST_WEIGHT:
            raise ValueError(f"weight must be from {_LEAST_WEIGHT} to {_MOST_WEIGHT}, not {weight}")
        if name is not None:
            check_type("name", name, str)
        try:
            hash(group)
        except TypeError:
            raise wrong_type("group", "hashable", group) from None
        if self._max_programs is not None and len(roster.jobs) >= self._max_programs:
            raise HostFullError(
                f"the host is full, with max_programs={self._max_programs}; "
                "wait for a program to end, or raise the limit"
            )
        job, process = prepare(
            program,
            self._gate,
            stdin=stdin,
            stdout=stdout,
            quota=quota,
            default_quota=self._quota,
            seed=seed,
            engine=self._engine,
            calls=calls,
            weight=weight,
            yield_every=self._yield_every,
        )
        self._spawned += 1
        job.name = f"program-{self._spawned}" if name is None else name
        job.machine._driver.owner = group
        self._gate.enrol(job, group)
        return job, process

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
        roster, data = self._check_open(), to_bytes("input", input)
        job, _ = self._enrol(roster, program, data, None, quota, seed, name, group, weight, calls)
        return await roster.run(job)

    async def tick(self, steps: int) -> None:
        """Give each program up to `steps`, in spawn order. Needs `ticked=True`."""
        check_int("steps", steps)
        self._check_open()
        if not isinstance(self._gate, TickGate):
            raise RuntimeError("tick() needs a host made with Host(ticked=True)")
        await self._gate.tick(steps)

    @property
    def processes(self) -> tuple[Process, ...]:
        """The live programs, in spawn order."""
        return tuple(cast(Process, job.process) for job in (self._roster.jobs if self._roster else ()))

    def cancel(self) -> None:
        """Cancel every live program. The host stays open."""
        if self._roster is not None:
            self._roster.cancel()

    def stats(self) -> HostStats:
        counts = self._endings + Counter(process.status for process in self.processes)
        gate = self._gate
        statuses = {status: counts[status] for status in Status}
        return HostStats(statuses=statuses, steps=gate.steps, turns=gate.turns, cpu_time=gate.cpu_time)


def brief_host(*, engine: str, yield_every: int | None) -> Host:
    """A host for one request. All such hosts on an event loop take their turns at one gate."""
    host = Host(engine=engine, yield_every=yield_every)
    host._gate = loop_gate(timed=yield_every is None)
    return host
