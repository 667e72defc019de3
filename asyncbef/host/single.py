"""`run`: one program in the caller's own task, with no `Host`."""

from __future__ import annotations

from collections.abc import Mapping

from anyio.lowlevel import RunVar

from ..core.calls import HostCall
from ..core.checks import Data, to_bytes
from ..core.program import Program
from ..core.quota import DEFAULT_QUOTA, Quota
from ..core.result import Result
from .gate import FairGate
from .prepare import check_yield_every, prepare

# All the calls on one event loop share a gate, so a thousand of them are as polite as one.
# Turns counted in steps cannot be weighed against timed ones, so they have a gate of their own.
_gates: RunVar[dict[bool, FairGate]] = RunVar("asyncbef_gates")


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
    if (gates := _gates.get(None)) is None:
        _gates.set(gates := {timed: FairGate(timed) for timed in (True, False)})
    gate = gates[check_yield_every(yield_every) is None]
    job, _ = prepare(
        program,
        gate,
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
