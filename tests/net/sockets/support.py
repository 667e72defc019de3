"""A server on loopback, and what its clients do."""

import socket
import struct
from contextlib import asynccontextmanager, suppress
from functools import partial

import anyio
import pytest
from anyio.abc import SocketAttribute
from anyio.lowlevel import checkpoint
from anyio.streams.tls import TLSListener

from asyncbef import serve
from tests.support import needs_unix

LOOPS = ["asyncio", "trio", pytest.param(("asyncio", {"use_uvloop": True}), id="uvloop", marks=needs_unix)]


@asynccontextmanager
async def serving(program, tls=None, **options):
    """Gives a function that connects."""
    async with await anyio.create_tcp_listener(local_host="127.0.0.1") as listener:
        port = listener.extra(SocketAttribute.local_port)
        with anyio.fail_after(60):
            async with anyio.create_task_group() as tasks:
                outer = TLSListener(listener, tls) if tls else listener
                tasks.start_soon(partial(serve, outer, program, **options))
                yield partial(anyio.connect_tcp, "127.0.0.1", port)
                tasks.cancel_scope.cancel()


async def read_all(stream):
    return b"".join([chunk async for chunk in stream])


async def echoes(stream):
    await stream.send(b"x")
    return await stream.receive() == b"x"


async def meets_back_pressure(client):
    """Fill the socket in each pass of the loop. A server that read 64 KiB a pass would take too much."""
    client.setblocking(False)
    room, chunk = 50_000_000, bytes(1_000_000)  # the first passes and the kernel's buffers take less
    for _ in range(1000):
        with suppress(BlockingIOError):
            while room > 0:
                room -= client.send(chunk)
        await checkpoint()
    return room > 0


def reset(client):
    client.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    client.close()


def fail_to_accept(listener, error):
    """Make the listener's first three accepts raise `error`."""
    accept, failures = listener.accept, [error] * 3

    async def flaky_accept():
        if failures:
            raise failures.pop()
        return await accept()

    listener.accept = flaky_accept
    return listener
