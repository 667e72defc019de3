"""`run`: one program in the caller's own task, with no `Host`."""

from __future__ import annotations

from collections.abc import Mapping

from ..core.calls import HostCall
from ..core.checks import Data, to_bytes
from ..core.program import Program
from ..core.quota import DEFAULT_QUOTA, Quota
from ..core.result import Result
from ..engines.choice import Engine, check_engine
from .accounts.groups import NO_LIMITS, Groups
from .accounts.table import JobTable
from .accounts.totals import Totals
from .host import BriefHost
from .process import job_of
from .scheduling.backend import uninterruptible
from .scheduling.scheduler import shared_scheduler
from .spawn import Defaults, check_yield_every, spawn

_NO_GROUPS = Groups(NO_LIMITS)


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
    defaults = Defaults(DEFAULT_QUOTA, check_engine(engine), check_yield_every(yield_every))
    table = JobTable(shared_scheduler(timed=yield_every is None), Totals(), None, _NO_GROUPS)
    stdin = to_bytes("input", input)
    job = job_of(
        spawn(table, defaults, program, stdin=stdin, quota=quota, seed=seed, name="program", calls=calls)
    )
    job.channel.collect()
    try:
        await table.drive_until_empty()
    finally:
        job.cancel()
        table.scheduler.run_leftovers()
    return job.take_result()
