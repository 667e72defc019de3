"""The application's ends of a program's pipes."""

from __future__ import annotations

import codecs
from collections.abc import Callable
from contextlib import nullcontext

import anyio
from anyio.abc import ByteReceiveStream, ByteSendStream
from anyio.lowlevel import checkpoint

from ..core.checks import Data, check_int, to_bytes
from ..core.state import PIPE_SIZE
from .backend import uninterruptible
from .job import Job
from .phases import ENDED, INPUT


@uninterruptible
class StdinPipe(ByteSendStream):
    def __init__(self, job: Job) -> None:
        self._job = job
        self._senders: anyio.Lock | None = None

    async def send(self, item: Data) -> None:
        """Send input, waiting while the pipe is full. Text is taken as UTF-8.

        Raises `BrokenResourceError` if the program has ended, and `ClosedResourceError` after `aclose`.
        """
        await self.send_counting(to_bytes("item", item), _ignore)

    async def send_counting(self, item: bytes, on_taken: Callable[[int], object]) -> None:
        """As `send`, but report each part that goes, in case the rest never does."""
        data, channel = memoryview(item), self._job.channel
        await checkpoint()
        check_input_open(self._job)
        if self._senders is None:
            if len(data) <= self._room():
                if data:
                    channel.write_pipe(data)
                return
            self._senders = anyio.Lock(fast_acquire=True)
        # Once a send has had to wait, sends queue up, so that their bytes cannot interleave.
        async with self._senders:
            while data:
                check_input_open(self._job)
                if (room := self._room()) > 0:
                    channel.write_pipe(data[:room])
                    data = data[room:]
                    on_taken(len(item) - len(data))
                else:
                    await channel.wait_for_room()

    async def send_whole(self, data: bytes) -> None:
        """All at once, when the pipe has any room and no earlier send waits. An ended program gets none."""
        async with self._senders or nullcontext():
            while self._room() <= 0 and self._job.ending is None and not self._job.state.input.is_closed:
                await self._job.channel.wait_for_room()
            if self._job.ending is None:
                check_input_open(self._job)
                self._job.channel.write_pipe(data)

    async def aclose(self) -> None:
        """End the program's input."""
        finish_input(self._job, b"")
        await checkpoint()

    def _room(self) -> int:
        return PIPE_SIZE - self._job.state.input.unread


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
    if job.state.input.is_closed:
        raise anyio.ClosedResourceError(f"the input of {job.name} has been closed")


@uninterruptible
class StdoutPipe(ByteReceiveStream):
    def __init__(self, job: Job) -> None:
        self._job = job

    async def receive(self, max_bytes: int = PIPE_SIZE) -> bytes:
        """Wait for output. Raises `EndOfStream` after the last byte of a program that has ended."""
        check_int("max_bytes", max_bytes, least=1)
        channel = self._job.channel
        if self._answers_now():
            await checkpoint()
        while not self._answers_now():
            await channel.changed.next().wait()
        if channel.reader_gone:
            raise anyio.ClosedResourceError(f"the output of {self._job.name} has been closed")
        if not (data := channel.read_pipe(max_bytes)):
            raise anyio.EndOfStream
        return data

    async def aclose(self) -> None:
        """Stop reading. As with a broken pipe, the program faults when it next writes."""
        self._job.channel.close_pipe()
        await checkpoint()

    def _answers_now(self) -> bool:
        job = self._job
        return bool(job.state.output) or job.ending is not None or job.channel.reader_gone


@uninterruptible
async def converse(job: Job, stdin: StdinPipe | None, data: bytes) -> str:
    """See `Process.ask`."""
    channel, state = job.channel, job.state
    channel.collect()
    try:
        if stdin is not None and data:
            await stdin.send_whole(data)
        while job.phase is not ENDED and (job.phase is not INPUT or state.input.held):
            await channel.changed.next().wait()
    finally:
        channel.stop_collecting()
    text, size = codecs.utf_8_decode(state.output, "replace", job.phase is ENDED)
    channel.read_pipe(size)
    return text
