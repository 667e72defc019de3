"""`run_sync`: a whole run in one ordinary call."""

import math
import time

from .core.arithmetic import HIGHEST
from .core.checks import Data, to_bytes
from .core.program import Program
from .core.quota import Pacer, Quota, to_quota
from .core.result import Result, result_of
from .core.status import FINAL, Status
from .engines.choice import Engine, check_engine
from .machine import new_driver, new_state

_LONGEST_SLEEP = 3600.0


def run_sync(
    program: Program | Data,
    *,
    input: Data = b"",
    quota: Quota | None = None,
    seed: int | None = None,
    engine: Engine = "auto",
) -> Result:
    """Run a program to its end with no event loop. It suits any `concurrent.futures` executor.

    The output is limited to 64 MiB where the quota sets no limit.
    """
    quota = to_quota(quota)
    state = new_state(program, seed)
    driver = new_driver(state, quota, check_engine(engine), None)
    state.input.feed(to_bytes("input", input))
    state.input.close()
    state.collect_output()

    started, cpu_started = time.perf_counter(), time.thread_time()

    def cpu_used() -> float:
        # The thread's own clock leaves out the time that other workers of a pool take. On Windows it jumps by
        # 15.6 ms at a time, which can be more than the whole run has lasted.
        return min(time.thread_time() - cpu_started, time.perf_counter() - started)

    wall_end = started + (math.inf if quota.wall_time is None else quota.wall_time)
    pacer = None if quota.rate is None else Pacer(quota.rate, started)
    while state.status not in FINAL:
        now = time.perf_counter()
        cpu_left = math.inf if quota.cpu_time is None else quota.cpu_time - cpu_used()
        if now >= wall_end or cpu_left <= 0:
            state.stop(Status.QUOTA_EXCEEDED, "wall_time" if now >= wall_end else "cpu_time")
        elif pacer and (delay := pacer.delay(now)):
            time.sleep(min(delay, wall_end - now, _LONGEST_SLEEP))
        else:
            before = state.steps
            driver.advance(pacer.available(now) if pacer else HIGHEST, min(wall_end, now + cpu_left))
            if pacer:
                pacer.spend(state.steps - before)
    return result_of(state, state.status, state.reason, state.take_output(), cpu_used())
