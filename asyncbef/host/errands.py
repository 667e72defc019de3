"""What a turn leaves for the program's task to await: its streams, an async host call, and its rate."""

from __future__ import annotations

import sys
import types
from collections.abc import Awaitable, Coroutine, Generator
from time import perf_counter
from typing import TYPE_CHECKING, Any

import anyio

from ..core.status import FINAL, NEEDS_INPUT, NEEDS_OUTPUT, RUNNING, Status

if TYPE_CHECKING:
    from .job import Job


def has_errands(job: Job) -> bool:
    return (
        job.answer is not None
        or job.pacer is not None
        or output_due(job)
        or (job.source is not None and job.state.status is NEEDS_INPUT)
    )


def output_due(job: Job) -> bool:
    if job.sink is None or not job.state.output:
        return False
    if job.gate.allowance is None or job.pacer is not None or job.state.status in FINAL:
        return True
    # Within a tick it is sent once, at the end, so that the stream's speed cannot steer the game.
    # A paced program's part can end with any turn.
    return job.answer is None and (job.gate.allowance <= 0 or job.paused or job.state.status is not RUNNING)


async def run_errands(job: Job) -> bool:
    """Do them in the order that the program asked. Return whether it was woken from a real wait."""
    state, woken = job.state, False
    try:
        if job.answer is not None:
            await _send_output(job)
            job.set_in_stream(False)
            await _finish_call(job, job.answer)
            woken = job.gate.turns != job.last_turn
        await _send_output(job)
        if job.source is not None and state.status is NEEDS_INPUT and job.result is None:
            job.set_in_stream(True)
            if (chunk := await job.source()) is None:
                state.input.ended = True
            else:
                state.input.feed(chunk)
            state.stop(RUNNING)
            woken = True
    except BaseException as error:
        if not _is_failure(error):
            raise
        job.end(Status.FAULTED, "io", error)
    job.set_in_stream(False)

    running = job.result is None and state.status is RUNNING
    if running and job.pacer is not None and (delay := job.pacer.delay(anyio.current_time())):
        job.gate.leave(job)  # it is not coming straight back
        await anyio.sleep(delay)
    return woken


async def _send_output(job: Job) -> None:
    if job.result is None and job.sink is not None and output_due(job):
        job.set_in_stream(True)
        await job.sink(job.state.take_output())
        if job.state.status is NEEDS_OUTPUT:
            job.state.stop(RUNNING)


async def _finish_call(job: Job, answer: Awaitable[object]) -> None:
    try:
        if job.result is None and job.state.status not in FINAL:
            value = await _metered(job, answer)
            if job.result is None and job.state.status not in FINAL:
                job.machine._answer(value)
    except BaseException as error:
        if not _is_failure(error):
            raise
        job.fail_call(error)
    finally:
        drop_answer(job)
    if job.result is None:
        job.gate.leave(job)  # a tick waits for this


def drop_answer(job: Job) -> None:
    if isinstance(job.answer, Coroutine):
        job.answer.close()  # it may never have been awaited
    job.answer = None


@types.coroutine
def _metered(job: Job, awaitable: Awaitable[object]) -> Generator[Any, Any, object]:
    """Await, charging the program for the time in which the awaitable runs rather than waits."""
    steps = awaitable if isinstance(awaitable, types.GeneratorType) else awaitable.__await__()
    resume: Any = steps.send
    value: Any = None
    while True:
        started, job.executing = perf_counter(), True
        try:
            request = resume(value)
        except StopIteration as end:
            return end.value
        finally:
            seconds, job.executing = perf_counter() - started, False
            job.cpu_time += seconds
            job.gate.cpu_time += seconds
            job.owed += seconds
        try:
            resume, value = steps.send, (yield request)
        except BaseException as error:
            resume, value = steps.throw, error


def _is_failure(error: BaseException) -> bool:
    """Awaiting a cancelled asyncio future raises `CancelledError` in a task that nobody has cancelled."""
    asyncio = sys.modules.get("asyncio")
    if asyncio is not None and isinstance(error, asyncio.CancelledError):
        return not asyncio.current_task().cancelling()
    return isinstance(error, Exception)
