"""Adapt the application's streams to two plain async functions."""

from __future__ import annotations

from collections.abc import AsyncIterable, Awaitable, Callable
from inspect import isawaitable, iscoroutinefunction
from typing import Any, cast

from anyio import EndOfStream
from anyio.abc import ByteReceiveStream

from ..core.checks import Data, to_bytes, wrong_type
from ..core.state import PIPE_SIZE

# Gives the next chunk, or None at the end of input.
Source = Callable[[], Awaitable[bytes | None]]
Sink = Callable[[bytes], Awaitable[object]]


def to_source(stdin: Any) -> Source:
    # An `asyncio.StreamReader` is iterable too, but by lines, and would sit on a partial one.
    if hasattr(stdin, "readuntil"):

        async def read() -> bytes | None:
            return await stdin.read(PIPE_SIZE) or None

        return read
    if isinstance(stdin, ByteReceiveStream):

        async def receive() -> bytes | None:
            try:
                return await stdin.receive()
            except EndOfStream:
                return None

        return receive
    # This covers anyio's other streams, and Trio's streams and channels.
    if not isinstance(stdin, AsyncIterable):
        raise wrong_type("stdin", "None, bytes, str, a receive stream or an async iterable", stdin)
    chunks = aiter(stdin)

    async def iterate() -> bytes | None:
        try:
            chunk: Data = await anext(chunks)
        except StopAsyncIteration:
            return None
        return chunk if isinstance(chunk, bytes) else to_bytes("each chunk of stdin", chunk)

    return iterate


def to_sink(stdout: Any) -> Sink:
    if hasattr(stdout, "drain"):

        async def write(data: bytes) -> None:
            stdout.write(data)
            await stdout.drain()

        return write
    send: Any = getattr(stdout, "send_all", None) or getattr(stdout, "send", stdout)
    if not callable(send):
        raise wrong_type("stdout", "None, a send stream, a StreamWriter or an async function", stdout)
    if iscoroutinefunction(send):
        return cast(Sink, send)

    async def call(data: bytes) -> None:
        if isawaitable(outcome := send(data)):
            await outcome

    return call
