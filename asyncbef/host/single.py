"""`run`: one program in the caller's own task, with no `Host`."""

from __future__ import annotations

from collections.abc import Mapping

from ..core.calls import HostCall
from ..core.checks import Data, to_bytes
from ..core.program import Program
from ..core.quota import DEFAULT_QUOTA, Quota
from ..core.result import Result
from .gate import loop_gate
from .prepare import check_yield_every, prepare


async def run(
    program: Program | Data,
    *,
    input: Data = b"",
    quota: Quota | None = None,
    seed: int | None = None,
    engine: str = "auto",
    calls: Mapping[str, HostCall] | None = None,
    yield_every: int | None = None,
) -> Result:
    """Run a program to its end, yielding to the event loop between its turns.

    The output is limited to 64 MiB where the quota sets no limit.
    """
    job, _ = prepare(
        program,
        loop_gate(timed=check_yield_every(yield_every) is None),
        stdin=to_bytes("input", input),
        stdout=None,
        quota=quota,
        default_quota=DEFAULT_QUOTA,
        seed=seed,
        engine=engine,
        calls=calls,
        weight=1,
        yield_every=yield_every,
    )
    job.name = "program"
    return await job.run(None)
