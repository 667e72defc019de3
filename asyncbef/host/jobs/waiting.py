"""Waiting for a job to end or to answer, for `wait`, `communicate`, `run` and `ask`."""

from __future__ import annotations

import codecs

from anyio.lowlevel import checkpoint

from ...core.result import Result
from ..scheduling.backend import uninterruptible
from .job import Job
from .phases import ENDED, INPUT
from .pipes import StdinPipe


@uninterruptible
async def until_ended(job: Job) -> None:
    if job.phase is ENDED:
        await checkpoint()
    while job.phase is not ENDED:
        await job.channel.wait()


@uninterruptible
async def collect(job: Job) -> Result:
    """Wait for the end, and put all the output in the result. If this is cancelled, it stays in the pipe."""
    if job.phase is not ENDED:
        job.channel.collect()
        try:
            while job.phase is not ENDED:
                await job.channel.wait()
        finally:
            job.channel.stop_collecting()
    elif job.scheduler.is_pass_due():  # a checkpoint for each of a crowd's results would be slow
        await checkpoint()
    return job.take_result()


@uninterruptible
async def converse(job: Job, stdin: StdinPipe | None, data: bytes) -> str:
    """See `Process.ask`."""
    channel = job.channel
    if data:
        channel.check_may_wait()  # before anything is sent
    channel.collect()
    try:
        if stdin is not None and data:
            await stdin.send_whole(data)
        while job.phase is not ENDED and not (job.phase is INPUT and channel.is_up_to_date()):
            await channel.wait()
    finally:
        channel.stop_collecting()
    text, size = codecs.utf_8_decode(job.state.output, "replace", job.phase is ENDED)
    channel.read_pipe(size)
    return text
