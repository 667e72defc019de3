"""`Host.updates`: following all of a host's programs from one task."""

from __future__ import annotations

from collections import Counter, OrderedDict
from collections.abc import AsyncIterator, Hashable, Iterable
from weakref import WeakKeyDictionary, ref

from anyio.lowlevel import checkpoint, checkpoint_if_cancelled

from ..loop import Wakeup, uninterruptible
from .jobs.channel import Channel
from .jobs.job import Job
from .jobs.phases import ENDED
from .process import Process, job_of
from .scheduling.scheduler import Scheduler

# The bytes of ended programs that may wait to be yielded: for a loop that is yet to begin, and for each
# loop before it holds up new programs.
BACKLOG_BYTES = 16 * 1024 * 1024
# What an ended program takes besides its stack, playfield, buffers and recording.
_PROCESS_BYTES = 2048


def _size_of(job: Job) -> int:
    recorder = job.channel.recorder
    return _PROCESS_BYTES + job.state.memory() + (recorder.size if recorder else 0)


class Unread:
    """The ended programs that have output in their pipes: the latest, and any that the application holds."""

    def __init__(self) -> None:
        self.processes: WeakKeyDictionary[Process, None] = WeakKeyDictionary()
        self._latest: OrderedDict[Channel, tuple[Process, int]] = OrderedDict()  # each with its size
        self._size = 0

    def add(self, process: Process, job: Job) -> None:
        self.processes[process], channel = None, job.channel
        if not (channel.sends or channel.is_collecting) and (size := _size_of(job)) <= BACKLOG_BYTES:
            self._latest[channel], channel.on_drained = (process, size), self._let_go
            self._size += size
            if self._size > BACKLOG_BYTES:
                self.trim(BACKLOG_BYTES)

    def trim(self, size: int) -> None:
        while self._size > size:
            self._let_go(next(iter(self._latest)))

    def _let_go(self, channel: Channel) -> None:
        self._size -= self._latest.pop(channel)[1]
        channel.on_drained = None


@uninterruptible
class Updates(AsyncIterator[Process]):
    """The programs that have new output or have ended, each queued at most once.

    It is a class and not a generator, and the host refers to it weakly, so leaving the loop frees it at
    once.
    """

    def __init__(
        self, scheduler: Scheduler, followers: dict[ref[Updates], None], processes: Iterable[Process]
    ) -> None:
        """It is among `followers` until it is finished, and begins with the output of `processes`."""
        self._scheduler, self._followers, self._changed = scheduler, followers, Wakeup()
        self._queue: OrderedDict[Process, int] = OrderedDict()  # with the size of each that has ended
        self._size = 0
        self._ended: Counter[Hashable] = Counter()  # in each group, and under `None` in all
        followers[ref(self, followers.pop)] = None
        for process in processes:
            if _has_output(job_of(process)):
                self.add(process)

    def add(self, process: Process) -> None:
        job = job_of(process)
        self._queue[process] = size = _size_of(job) if job.phase is ENDED else 0
        if size:
            self._size += size
            self._ended.update({None, process.group})
        self._changed.notify()

    def is_behind(self, limit: int, group: Hashable) -> bool:
        """Whether it keeps much memory, and over `limit` ended programs of a group, or with `None` in all."""
        return self._size > BACKLOG_BYTES and self._ended[group] > limit

    def finish(self) -> None:
        """Stop once the queue is empty."""
        self._followers.pop(ref(self), None)
        self._changed.notify()

    async def aclose(self) -> None:
        """Stop now, and let go of the programs that are yet to be yielded. Their pipes are untouched."""
        self._scheduler.check_thread()
        self.finish()
        self._queue.clear()
        await checkpoint()

    async def __anext__(self) -> Process:
        try:
            # A checkpoint for each of a crowd's updates would make the caller fall behind.
            await (checkpoint() if self._scheduler.is_pass_due() else checkpoint_if_cancelled())
            while self._queue or ref(self) in self._followers:
                if not self._queue:
                    await self._changed.next().wait()
                    continue
                job = job_of(process := next(iter(self._queue)))
                if job.phase is ENDED and job.channel.is_collecting:
                    await checkpoint()  # whoever is gathering its output has been woken, and takes that first
                    continue
                self._remove(process)
                # One that is closing comes again when it has ended, and must be seen to have ended only once.
                if job.phase is ENDED or (job.ending is None and _has_output(job)):
                    return process
            raise StopAsyncIteration
        finally:
            del self  # a cancelled task keeps its traceback, which is not to keep this following

    def _remove(self, process: Process) -> None:
        if size := self._queue.pop(process):
            self._size -= size
            for group in {None, process.group}:
                self._ended[group] -= 1
                if not self._ended[group]:
                    del self._ended[group]


def _has_output(job: Job) -> bool:
    channel = job.channel
    return not channel.sends and not channel.is_collecting and channel.readable() > 0
