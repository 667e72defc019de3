"""The application's ends of a program's pipes."""

from __future__ import annotations

import anyio
from anyio.abc import ByteReceiveStream, ByteSendStream
from anyio.lowlevel import checkpoint

from ..core.checks import Data, check_int, to_bytes
from ..core.state import PIPE_SIZE
from .job import Job


class StdinPipe(ByteSendStream):
    def __init__(self, job: Job) -> None:
        self._job = job
        self._senders: anyio.Lock | None = None

    async def send(self, item: Data) -> None:
        """Send input, waiting while the pipe is full. Text is taken as UTF-8.

        Raises `BrokenResourceError` if the program has ended, and `ClosedResourceError` after `aclose`.
        """
        data = memoryview(to_bytes("item", item))
        await checkpoint()
        self._check_open()
        if self._senders is None:
            if len(data) <= self._room():
                self._put(data)
                return
            self._senders = anyio.Lock(fast_acquire=True)
        # Once a send has had to wait, sends queue up, so that their bytes cannot interleave.
        async with self._senders:
            while data:
                self._check_open()
                if (room := self._room()) > 0:
                    self._put(data[:room])
                    data = data[room:]
                else:
                    await self._job.changed.next().wait()

    async def aclose(self) -> None:
        """End the program's input."""
        self.finish(b"")
        await checkpoint()

    def finish(self, data: bytes) -> None:
        """Add the last of the input, however full the pipe."""
        job = self._job
        if job.result is None:
            if data:
                self._check_open()
                job.state.input.feed(data)
            job.state.input.ended = True
            job.input_arrived()
            job.changed.notify()

    def _room(self) -> int:
        return PIPE_SIZE - self._job.state.input.unread

    def _put(self, data: memoryview) -> None:
        if data:
            self._job.state.input.feed(data)
            self._job.input_arrived()

    def _check_open(self) -> None:
        if self._job.result is not None:
            raise anyio.BrokenResourceError(f"{self._job.name} has ended. {self._job.result}")
        if self._job.state.input.ended:
            raise anyio.ClosedResourceError(f"the input of {self._job.name} has been closed")


class StdoutPipe(ByteReceiveStream):
    def __init__(self, job: Job) -> None:
        self._job = job

    async def receive(self, max_bytes: int = PIPE_SIZE) -> bytes:
        """Wait for output. Raises `EndOfStream` after the last byte of a program that has ended."""
        check_int("max_bytes", max_bytes, least=1)
        job = self._job
        if self._answers_now():
            await checkpoint()
        while not self._answers_now():
            await job.changed.next().wait()
        if job.reader_gone:
            raise anyio.ClosedResourceError(f"the output of {job.name} has been closed")
        if not job.state.output:
            raise anyio.EndOfStream
        return self.take(max_bytes)

    def take(self, max_bytes: int) -> bytes:
        data = self._job.state.take_output(max_bytes)
        self._job.output_taken()
        return data

    async def aclose(self) -> None:
        """Stop reading. As with a broken pipe, the program faults when it next writes."""
        job = self._job
        job.reader_gone = True
        job.changed.notify()
        if job.result is None:
            job.state.take_output()
            job.output_taken()
        await checkpoint()

    def _answers_now(self) -> bool:
        job = self._job
        return bool(job.state.output) or job.result is not None or job.reader_gone
