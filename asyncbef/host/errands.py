"""What a turn leaves for the program's task to await: its streams, an async host call, and its rate."""

from __future__ import annotations

from collections.abc import Awaitable, Coroutine
from typing import TYPE_CHECKING

import anyio

from ..core.status import FINAL, RUNNING, Status

if TYPE_CHECKING:
    from .job import Job

_NEEDS_INPUT, _NEEDS_OUTPUT = Status.NEEDS_INPUT, Status.NEEDS_OUTPUT


def has_errands(job: Job) -> bool:
    return (
        job.answer is not None
        or job.pacer is not None
        or (job.sink is not None and bool(job.state.output))
        or (job.source is not None and job.state.status is _NEEDS_INPUT)
    )


async def run_errands(job: Job) -> bool:
    """Do them in the order that the program asked. Return whether it was woken from a real wait."""
    state = job.state
    woken, reason = False, "io"
    try:
        if job.sink is not None and state.output:
            job.set_in_stream(True)
            await job.sink(state.take_output())
            if state.status is _NEEDS_OUTPUT:
                state.stop(RUNNING)
        if job.result is not None or state.status in FINAL:
            return False
        if job.source is not None and state.status is _NEEDS_INPUT:
            job.set_in_stream(True)
            chunk = await job.source()
            if chunk is None:
                state.input.ended = True
            else:
                state.input.feed(chunk)
            state.stop(RUNNING)
            woken = True
        job.set_in_stream(False)
        if job.answer is not None:
            reason = "call"
            value = await job.answer
            if job.result is None:
                job.machine._answer(value)
            woken = job.gate.turns != job.last_turn
    except Exception as error:
        job.end(Status.FAULTED, reason, error)
        return False
    job.answer = None
    running = job.result is None and state.status is RUNNING
    if running and job.pacer is not None and (delay := job.pacer.delay(anyio.current_time())):
        job.gate.leave(job)  # it is not coming straight back
        await anyio.sleep(delay)
    return woken


def drop_answer(answer: Awaitable[object] | None) -> None:
    """A call's coroutine may never have been awaited."""
    if isinstance(answer, Coroutine):
        answer.close()
