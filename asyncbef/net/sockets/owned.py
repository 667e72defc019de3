"""Accepting raw sockets for the poller. An asyncio transport would read from them behind its back."""

from __future__ import annotations

import select
import socket
from collections.abc import Callable, Coroutine, Mapping
from contextlib import suppress
from typing import Any

import anyio
from anyio.abc import ByteStream, Listener, SocketAttribute, TaskGroup
from anyio.lowlevel import checkpoint

from ...core.state import PIPE_SIZE

Handler = Callable[[Any], Coroutine[Any, Any, None]]

# Closing a listener wakes only the tasks in its own `accept`, so check for it every so many seconds.
_CLOSE_CHECK_SECONDS = 0.25


async def accept_sockets(listener: Listener[Any], handler: Handler, tasks: TaskGroup) -> None:
    """As `listener.serve`, but each connection is an `OwnedSocket`. It needs epoll."""
    raw = listener.extra(SocketAttribute.raw_socket)
    if raw.fileno() == -1:
        return
    # Wait on an epoll object, and not on the socket, which the application may close during the wait.
    with select.epoll() as epoll:
        view = socket.socket(fileno=raw.fileno())
        try:
            view.setblocking(False)
            epoll.register(view, select.EPOLLIN)
            while raw.fileno() != -1:
                try:
                    tasks.start_soon(handler, OwnedSocket(*view.accept()))
                except BlockingIOError:
                    with anyio.move_on_after(_CLOSE_CHECK_SECONDS):
                        await anyio.wait_readable(epoll)
                else:
                    await checkpoint()  # accept one in a pass, so that clients are admitted as they arrived
        finally:
            view.detach()


class OwnedSocket(ByteStream):
    """A byte stream over a raw non-blocking socket, which reads only when `receive` is called."""

    def __init__(self, raw: socket.socket, address: object) -> None:
        self._raw, self._address = raw, address
        raw.setblocking(False)
        with suppress(OSError):  # it is not TCP
            raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    @property
    def extra_attributes(self) -> Mapping[Any, Callable[[], Any]]:
        return {
            SocketAttribute.raw_socket: lambda: self._raw,
            SocketAttribute.remote_address: lambda: self._address,
        }

    async def receive(self, max_bytes: int = PIPE_SIZE) -> bytes:
        while True:
            await anyio.wait_readable(self._raw)
            with suppress(BlockingIOError):
                if data := self._raw.recv(max_bytes):
                    return data
                raise anyio.EndOfStream

    async def send(self, item: bytes) -> None:
        await checkpoint()
        rest = memoryview(item)
        while rest:
            try:
                rest = rest[self._raw.send(rest) :]
            except BlockingIOError:
                await anyio.wait_writable(self._raw)

    async def send_eof(self) -> None:
        self._raw.shutdown(socket.SHUT_WR)

    async def aclose(self) -> None:
        if self._raw.fileno() != -1:
            anyio.notify_closing(self._raw)
            self._raw.close()
