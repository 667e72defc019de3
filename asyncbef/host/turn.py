"""One turn of one program: its steps, its sync host calls, and its quotas of time."""

from __future__ import annotations

from collections.abc import Awaitable
from inspect import isawaitable
from time import perf_counter
from typing import TYPE_CHECKING

import anyio

from ..core.status import FINAL, RUNNING, Status

if TYPE_CHECKING:
    from .job import Job

_NEEDS_CALL = Status.NEEDS_CALL


def spend_turn(job: Job, steps: int, seconds: float) -> Awaitable[object] | None:
    """Run the machine. If it stops at an async host call, return what that gave."""
    state, quota, pacer = job.state, job.quota, job.pacer
    if steps > job.turn_steps:
        steps = job.turn_steps
    if pacer is not None:
        steps = min(steps, pacer.available(anyio.current_time(), queued=True))
    if quota.cpu_time is not None and job.cpu_time + seconds > quota.cpu_time:
        seconds = quota.cpu_time - job.cpu_time
    answer = None
    first, started = state.steps, perf_counter()
    deadline, last = started + seconds, first + steps
    if deadline > job.wall_end:
        deadline = job.wall_end
    while True:
        job.machine._advance(last - state.steps, deadline)
        if state.status is not _NEEDS_CALL:
            break
        answer = _make_call(job)
        if answer is not None or state.status is not RUNNING or job.paused:
            break
        if state.steps >= last or perf_counter() >= deadline:
            break

    seconds = perf_counter() - started
    steps = state.steps - first + (answer is not None)
    job.cpu_time += seconds
    job.gate.end_turn(job, steps, seconds)
    if pacer is not None:
        pacer.spend(steps)
    if quota.cpu_time is not None and job.cpu_time >= quota.cpu_time and state.status not in FINAL:
        state.stop(Status.QUOTA_EXCEEDED, "cpu_time")
    return answer


def _make_call(job: Job) -> Awaitable[object] | None:
    call = job.machine.call
    assert call is not None and job.functions is not None
    try:
        answer = job.functions[call.name](job.process, *call.args)
        if isawaitable(answer):
            return answer
        if job.state.status is _NEEDS_CALL:  # the function may have cancelled its caller
            job.machine._answer(answer)
    except Exception as error:
        job.fail_call(error)
    return None
