"""What the application can do to a program from outside: write a cell, replace it, and record it."""

from __future__ import annotations

from ...core.program import Program
from ...core.status import FINAL, NEEDS_CALL
from ...recording import Recorder
from ..scheduling.backend import uninterruptible
from .job import Job
from .phases import THROTTLED


@uninterruptible
def set_cell(job: Job, x: int, y: int, value: int) -> None:
    if job.ending is None:
        waiting = job.state.status
        job.state.set_cell(x, y, value)
        if job.channel.recorder is not None:
            job.channel.recorder.wrote(x, y, value)
        if job.state.status is not waiting:
            job.update_phase(True)


@uninterruptible
def replace(job: Job, program: Program) -> None:
    state = job.state
    if job.ending is not None or state.status in FINAL:  # it may still be sending its last output
        raise RuntimeError(f"{job.name} has ended, so its program cannot be replaced; spawn the new one")
    if state.status is NEEDS_CALL and (job.scheduler.current is job or job.is_in_call_task()):
        # The engine that is making this call has to finish its step first.
        job.after_call(lambda: None if state.status in FINAL else _start_over(job, program))
        return
    job.cancel_call()
    _start_over(job, program)
    if job.phase is not THROTTLED:
        job.update_phase(False)


def _start_over(job: Job, program: Program) -> None:
    job.driver.replace(program)
    if job.channel.recorder is not None:
        job.channel.recorder.begin_segment()


@uninterruptible
def record(job: Job) -> None:
    job.channel.recorder = recorder = Recorder(job.state)
    if job.caller is not None and job.ending is None:
        job.caller.record(recorder)
        if job.state.status is NEEDS_CALL:  # what that call has done so far is not in the recording
            job.after_call(recorder.restart)


def recording(job: Job) -> bytes:
    if (recorder := job.channel.recorder) is None:
        raise RuntimeError(f"{job.name} is not being recorded; call record() first")
    result = job.result
    return recorder.dump(
        name=job.name,
        steps=job.steps,
        status=job.status,
        reason=None if result is None else result.reason,
        ending=None if result is None else str(result),
    )
