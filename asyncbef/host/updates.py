"""`Host.updates`: following all of a host's programs from one task."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import AsyncIterator, Iterable

from anyio.lowlevel import checkpoint, checkpoint_if_cancelled

from ..loop import Wakeup, uninterruptible
from .jobs.job import Job
from .jobs.phases import ENDED
from .process import Process, job_of
from .scheduling.scheduler import Scheduler


@uninterruptible
class Updates(AsyncIterator[Process]):
    """The programs that have new output or have ended, each queued at most once.

    It is a class and not a generator, and the host refers to it weakly, so leaving the loop frees it at
    once.
    """

    def __init__(self, scheduler: Scheduler, processes: Iterable[Process]) -> None:
        self._scheduler, self._changed, self._is_finished = scheduler, Wakeup(), False
        self._queue = OrderedDict.fromkeys(process for process in processes if _has_output(job_of(process)))

    def add(self, process: Process) -> None:
        if not self._is_finished:
            self._queue[process] = None
            self._changed.notify()

    def finish(self) -> None:
        """Stop once the queue is empty."""
        self._is_finished = True
        self._changed.notify()

    async def __anext__(self) -> Process:
        queue = self._queue
        # A checkpoint for each of a crowd's updates would make the caller fall behind.
        await (checkpoint() if self._scheduler.is_pass_due() else checkpoint_if_cancelled())
        while True:
            while not queue:
                if self._is_finished:
                    raise StopAsyncIteration
                await self._changed.next().wait()
            job = job_of(process := next(iter(queue)))
            if job.phase is ENDED and job.channel.is_collecting:
                await checkpoint()  # whoever is gathering its output has been woken, and takes that first
                continue
            del queue[process]
            # One that is closing comes again when it has ended, and must be seen to have ended only once.
            if job.phase is ENDED or (job.ending is None and _has_output(job)):
                return process


def _has_output(job: Job) -> bool:
    channel = job.channel
    return not channel.sends and not channel.is_collecting and channel.readable() > 0
