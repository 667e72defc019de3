"""The application's ends of a program's pipes."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from contextlib import nullcontext

import anyio
from anyio.abc import ByteReceiveStream, ByteSendStream

from ...core.checks import Data, check_int, to_bytes
from ...core.state import PIPE_SIZE
from ...loop import Wakeup, uninterruptible
from .channel import Channel
from .job import Job


@uninterruptible
class PipeLock:
    """A first-come, first-served lock. Its waits go through the channel, which knows the rule for ticks."""

    __slots__ = ("_channel", "queue")

    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self.queue: deque[Wakeup] = deque()  # the holder, and then those who wait

    async def __aenter__(self) -> None:
        self.queue.append(mine := Wakeup())
        try:
            while self.queue[0] is not mine:
                await self._channel.wait(mine)
        except BaseException:
            self._leave(mine)
            raise

    async def __aexit__(self, *exception: object) -> None:
        self._leave(self.queue[0])

    def _leave(self, mine: Wakeup) -> None:
        self.queue.remove(mine)
        if self.queue:
            self.queue[0].notify()


@uninterruptible
class StdinPipe(ByteSendStream):
    """The stream that is `Process.stdin`."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._senders: PipeLock | None = None  # made when a send first has to wait

    async def send(self, item: Data) -> None:
        """Send input, waiting while the pipe is full. Text is taken as UTF-8.

        Raises `BrokenResourceError` if the program has ended, and `ClosedResourceError` after `aclose`.
        """
        await self.send_counting(to_bytes("item", item), _ignore)

    def send_nowait(self, item: Data) -> None:
        """Add all of `item`, or raise `anyio.WouldBlock` and add none. Otherwise it raises as `send` does."""
        data, job = to_bytes("item", item), self._job
        job.check_thread()
        check_input_open(job)
        if not self._fits(data):
            raise anyio.WouldBlock(
                f"{len(data):,} bytes do not fit in the stdin pipe of {job.name}, which holds {PIPE_SIZE:,}, "
                "or an earlier send is waiting; send less, or try again once it has read"
            )
        if data:
            job.channel.write_pipe(data)

    async def send_counting(self, item: bytes, on_taken: Callable[[int], object]) -> None:
        """As `send`, but a send that goes in pieces reports each, in case it is cancelled half way."""
        data, channel = memoryview(item), self._job.channel
        self._job.check_thread()
        await channel.checkpoint()
        check_input_open(self._job)
        if not self._fits(item):
            channel.check_may_wait()
        elif self._senders is None or not data:
            if data:
                channel.write_pipe(data)
            return
        async with self._lock():
            while data:
                check_input_open(self._job)
                if (room := channel.room()) > 0:
                    channel.write_pipe(data[:room])
                    data = data[room:]
                    on_taken(len(item) - len(data))
                else:
                    await channel.wait_for_room()

    async def send_whole(self, data: bytes) -> None:
        """Wait for any room, and then add all of `data`, however long. An ended program gets none."""
        job, channel = self._job, self._job.channel
        async with self._lock() if not self._fits(b".") else nullcontext():
            while channel.room() <= 0 and job.ending is None and not channel.is_input_closed():
                await channel.wait_for_room()
            if job.ending is None:
                check_input_open(job)
                channel.write_pipe(data)

    async def aclose(self) -> None:
        """End the program's input."""
        self._job.check_thread()
        finish_input(self._job, b"")
        await self._job.channel.checkpoint()

    def _fits(self, data: bytes) -> bool:
        """Whether `data` can be added at once, without overtaking a send that is waiting."""
        is_first = self._senders is None or not self._senders.queue
        return not data or (is_first and len(data) <= self._job.channel.room())

    def _lock(self) -> PipeLock:
        self._senders = self._senders or PipeLock(self._job.channel)
        return self._senders


def _ignore(count: int) -> None:
    pass


def finish_input(job: Job, data: bytes) -> None:
    """Add the last of the input, however full the pipe."""
    if job.ending is None:
        if data:
            check_input_open(job)
            job.channel.write_pipe(data)
        job.channel.write_pipe(None)


def check_input_open(job: Job) -> None:
    if job.ending is not None:
        raise anyio.BrokenResourceError(f"{job.name} has ended. {job.result}")
    if job.channel.is_input_closed():
        raise anyio.ClosedResourceError(f"the input of {job.name} has been closed")


@uninterruptible
class StdoutPipe(ByteReceiveStream):
    """The stream that is `Process.stdout`."""

    def __init__(self, job: Job) -> None:
        self._job = job

    async def receive(self, max_bytes: int = PIPE_SIZE) -> bytes:
        """Wait for output. Raises `EndOfStream` after the last byte of a program that has ended."""
        check_int("max_bytes", max_bytes, least=1)
        self._job.check_thread()
        channel = self._job.channel
        if self._answers_now():
            await channel.checkpoint()
        while not self._answers_now():
            await channel.wait()
        if channel.reader_gone:
            raise anyio.ClosedResourceError(f"the output of {self._job.name} has been closed")
        if not (data := channel.read_pipe(max_bytes)):
            raise anyio.EndOfStream
        return data

    async def aclose(self) -> None:
        """Stop reading. As with a broken pipe, the program faults when it next writes."""
        self._job.check_thread()
        self._job.channel.close_pipe()
        await self._job.channel.checkpoint()

    def _answers_now(self) -> bool:
        job = self._job
        return job.channel.readable() > 0 or job.ending is not None or job.channel.reader_gone
