"""Back-pressure for a stream that stands on an asyncio transport.

anyio lets an accepted transport read all that it is sent, until a `receive` first has to wait. A program
that never reads would let its client fill the memory. So the server receives until one call has had to wait,
and keeps what it got. From then on the transport reads only on demand.
"""

from __future__ import annotations

import socket
import types
from collections.abc import AsyncIterator, Awaitable, Generator
from contextlib import asynccontextmanager
from typing import Any

import anyio
from anyio.abc import ByteStream
from anyio.streams.buffered import BufferedByteStream

from ...core.state import PIPE_SIZE
from ...loop import Wakeup, is_asyncio
from .connection import socket_of

# A limit for a stream whose `receive` never waits. It is above what a transport can have read by now: up to 8
# MiB in each of two or three passes, on uvloop.
_MAX_BUFFERED_BYTES = 32 * 2**20
_MAX_SKIPPED_PASSES = 8


@asynccontextmanager
async def read_ahead(stream: ByteStream) -> AsyncIterator[ByteStream]:
    """Give the stream, wrapped if it needs back-pressure. The wrapper stays usable after the block."""
    # A stream on an asyncio transport gives a `TransportSocket`. With a real socket there is no transport.
    if isinstance(socket_of(stream), socket.socket) or not is_asyncio():
        yield stream
        return
    async with anyio.create_task_group() as tasks:
        wrapper = _ReadAhead(stream)
        tasks.start_soon(wrapper.fill)
        yield wrapper
        tasks.cancel_scope.cancel()


class _ReadAhead(BufferedByteStream):
    """A stream that first returns what `fill` has received early, and then reads on demand."""

    def __init__(self, stream: ByteStream) -> None:
        super().__init__(stream)
        self._unread = 0  # counted here, since `buffer` makes a copy
        self._filling, self._has_waited = True, False
        self._error: Exception | None = None
        self._changed = Wakeup()

    async def fill(self) -> None:
        try:
            while not self._has_waited and self._unread < _MAX_BUFFERED_BYTES:
                self.feed_data(data := await self._skip_checkpoints(self.receive_stream.receive()))
                self._unread += len(data)
                self._changed.notify()
        except Exception as error:
            self._error = error
        finally:
            self._filling = False
            self._changed.notify()

    @types.coroutine
    def _skip_checkpoints(self, receiving: Awaitable[bytes]) -> Generator[Any, Any, bytes]:
        """Await `receiving`, but yield to the event loop only if it really has to wait.

        At each checkpoint the transport would read more from a flooding client, so `fill` would never catch
        up.
        """
        steps, skipped = receiving.__await__(), 0
        resume: Any = steps.send
        value: Any = None
        while True:
            try:
                request = resume(value)
            except StopIteration as end:
                data: bytes = end.value
                return data
            resume, value = steps.send, None
            if request is None and skipped < _MAX_SKIPPED_PASSES:  # a checkpoint yields `None`
                skipped += 1
                continue
            self._has_waited = True
            try:
                yield request
            except BaseException as error:
                resume, value = steps.throw, error

    async def receive(self, max_bytes: int = PIPE_SIZE) -> bytes:
        while self._filling and not self._unread:
            await self._changed.next().wait()
        if self._error is not None and not self._unread:
            raise self._error
        data = await super().receive(max_bytes)
        self._unread = max(self._unread - len(data), 0)
        return data
