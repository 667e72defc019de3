"""`Host.updates`: following all of a host's programs from one task."""

from __future__ import annotations

from collections import Counter, OrderedDict
from collections.abc import AsyncIterator, Hashable, Iterable
from functools import partial
from weakref import WeakKeyDictionary, ref

from anyio.lowlevel import checkpoint, checkpoint_if_cancelled

from ..loop import Wakeup, uninterruptible
from .jobs.job import Job
from .jobs.phases import ENDED
from .process import Process, job_of
from .scheduling.scheduler import Scheduler

# The bytes of ended programs that may wait to be yielded: for a loop that is yet to begin, and for each
# loop before it holds up new programs.
BACKLOG_BYTES = 16 * 1024 * 1024
# What an ended program takes besides its stack, playfield, buffers and recording.
_PROCESS_BYTES = 2048


class Backlog:
    """Ended programs that are kept for a loop, oldest first, with the memory that they take."""

    def __init__(self) -> None:
        self.sizes: OrderedDict[Process, int] = OrderedDict()
        self.size = 0
        self.by_group: Counter[Hashable] = Counter()

    def add(self, process: Process) -> None:
        job = job_of(process)
        recorder = job.channel.recorder
        self.sizes[process] = size = _PROCESS_BYTES + job.state.memory() + (recorder.size if recorder else 0)
        self.size += size
        self.by_group[process.group] += 1

    def discard(self, process: Process) -> None:
        if process in self.sizes:
            self.size -= self.sizes.pop(process)
            self.by_group[process.group] -= 1
            if not self.by_group[process.group]:
                del self.by_group[process.group]


class Unread:
    """The ended programs that have output in their pipes: the latest, and any that the application holds."""

    def __init__(self) -> None:
        self.processes: WeakKeyDictionary[Process, None] = WeakKeyDictionary()
        self._latest = Backlog()

    def add(self, process: Process) -> None:
        self.processes[process] = None
        channel = job_of(process).channel
        if not (channel.sends or channel.is_collecting or channel.reader_gone):
            self._latest.add(process)
            channel.on_drained = partial(self._let_go, process)
            if self._latest.sizes[process] > BACKLOG_BYTES:  # it is not to push out all the others too
                self._let_go(process)
            self.trim(BACKLOG_BYTES)

    def trim(self, size: int) -> None:
        while self._latest.size > size:
            self._let_go(next(iter(self._latest.sizes)))

    def _let_go(self, process: Process) -> None:
        self._latest.discard(process)
        job_of(process).channel.on_drained = None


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
        self._queue: OrderedDict[Process, None] = OrderedDict()
        self.backlog = Backlog()
        followers[ref(self, followers.pop)] = None
        for process in processes:
            if _has_output(job_of(process)):
                self.add(process)

    def add(self, process: Process) -> None:
        self._queue[process] = None
        if job_of(process).phase is ENDED:
            self.backlog.add(process)
        self._changed.notify()

    def finish(self) -> None:
        """Stop once the queue is empty."""
        self._followers.pop(ref(self), None)
        self._changed.notify()

    async def aclose(self) -> None:
        """Stop now, and let go of the programs that are yet to be yielded. Their pipes are untouched."""
        self._scheduler.check_thread()
        self.finish()
        self._queue.clear()
        self.backlog = Backlog()
        await checkpoint()

    async def __anext__(self) -> Process:
        queue = self._queue
        # A checkpoint for each of a crowd's updates would make the caller fall behind.
        await (checkpoint() if self._scheduler.is_pass_due() else checkpoint_if_cancelled())
        while True:
            while not queue:
                if ref(self) not in self._followers:
                    raise StopAsyncIteration
                await self._changed.next().wait()
            job = job_of(process := next(iter(queue)))
            if job.phase is ENDED and job.channel.is_collecting:
                await checkpoint()  # whoever is gathering its output has been woken, and takes that first
                continue
            del queue[process]
            self.backlog.discard(process)
            # One that is closing comes again when it has ended, and must be seen to have ended only once.
            if job.phase is ENDED or (job.ending is None and _has_output(job)):
                return process


def _has_output(job: Job) -> bool:
    channel = job.channel
    return not channel.sends and not channel.is_collecting and channel.readable() > 0
