"""Accepting connections, for both servers, and retrying after errors that pass."""

from __future__ import annotations

import errno
import math
import select
import socket
import sys
from collections.abc import Awaitable, Callable, Coroutine, Iterator, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any

import anyio
from anyio.abc import ByteStream, Listener, SocketAttribute, SocketListener, TaskGroup
from anyio.lowlevel import checkpoint
from anyio.streams.stapled import MultiListener
from anyio.streams.tls import TLSListener

from ...core.state import PIPE_SIZE
from ..policy import logger

Handler = Callable[[Any], Coroutine[Any, Any, None]]

# Closing a listener wakes only the tasks in its own `accept`, so check for it every so many seconds.
_CLOSE_CHECK_SECONDS = 0.25
# The seconds before accepting is tried again, and between two lines of the log about that.
_RETRY_DELAY, _LOG_INTERVAL = 0.1, 10
# The system is out of files or memory, which lasts until some connection closes, so retry slowly. Most other
# errors concern only one connection.
_SHORTAGES = frozenset({errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM})


def plain_listeners(
    listener: Listener[Any], tls: TLSListener | None = None
) -> Iterator[tuple[Listener[Any], TLSListener | None]]:
    """Each plain listener inside, with its TLS settings.

    The server does the handshake itself, so that one in progress counts as a connection. A subclass is
    left whole, since its own `serve` may turn clients away.
    """
    if type(listener) is MultiListener:
        for inner in listener.listeners:
            yield from plain_listeners(inner, tls)
    elif type(listener) is TLSListener and tls is None:
        yield from plain_listeners(listener.listener, listener)
    else:
        yield listener, tls


def is_stock_listener(listener: Listener[Any]) -> bool:
    """Whether it is an unmodified anyio socket listener, so that the server may accept from its socket.

    Any other must do its own accepting, since it may refuse clients or wrap their streams.
    """
    stock = isinstance(listener, SocketListener) and type(listener).__module__.startswith("anyio.")
    return stock and vars(listener).keys().isdisjoint({"accept", "serve"})


async def accept_streams(listener: Listener[Any], handler: Handler, tasks: TaskGroup, owned: bool) -> None:
    """Start `handler` for each connection, until the listener is closed.

    If `owned`, the listener must be a stock one, and each stream is an `OwnedSocket`.
    """
    raw = listener.extra(SocketAttribute.raw_socket, None)
    if owned and raw is not None:
        # Accept one in a pass, so that clients are admitted in the order in which they arrived.
        await accept_sockets(raw, lambda *client: tasks.start_soon(handler, OwnedSocket(*client)), per_pass=1)
    else:
        await _keep_trying(raw, partial(listener.serve, handler, tasks))


async def accept_sockets(
    raw: socket.socket, take: Callable[[socket.socket, object], object], *, per_pass: int
) -> None:
    """Give `take` each client's non-blocking socket and its address, until `raw` is closed.

    At most `per_pass` are accepted in one pass of the event loop. Except on Linux, the caller must be
    cancelled before `raw` is closed.
    """

    async def accept() -> None:
        if raw.fileno() == -1:
            return
        with ExitStack() as stack:
            view = socket.socket(fileno=raw.fileno())  # `raw` may be an event loop's wrapper
            stack.callback(view.detach)
            view.setblocking(False)
            waitable: Any = view
            if sys.platform == "linux":  # the application may close the socket during a wait, but not this
                waitable = stack.enter_context(select.epoll())
                waitable.register(view, select.EPOLLIN)
            while raw.fileno() != -1:
                try:
                    for _ in range(per_pass):
                        client, address = view.accept()
                        client.setblocking(False)
                        take(client, address)
                except (BlockingIOError, ConnectionError):  # nobody waits, or the client has gone already
                    with anyio.move_on_after(_CLOSE_CHECK_SECONDS):
                        await anyio.wait_readable(waitable)
                else:
                    await checkpoint()

    await _keep_trying(raw, accept)


async def _keep_trying(raw: socket.socket | None, accept: Callable[[], Awaitable[None]]) -> None:
    reported = -math.inf
    while True:
        try:
            await accept()
            return
        except Exception as error:
            cause = _first_cause(error)
            if isinstance(cause, anyio.ClosedResourceError):
                return
            number = getattr(cause, "errno", None)
            if not isinstance(cause, OSError | anyio.BrokenResourceError) or _is_fatal(raw, number):
                raise
            if anyio.current_time() - reported > _LOG_INTERVAL:
                reported = anyio.current_time()
                logger.warning("cannot accept a connection, and will keep trying: %s", cause)
        await anyio.sleep(_RETRY_DELAY if number in _SHORTAGES else _RETRY_DELAY / 100)


def _first_cause(error: BaseException) -> BaseException:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error.__cause__ or error if isinstance(error, anyio.BrokenResourceError) else error


def _is_fatal(raw: socket.socket | None, number: int | None) -> bool:
    """Whether the listener itself is unusable."""
    if number == getattr(errno, "WSAEINVAL", errno.EINVAL) and raw is not None:
        # Linux and Windows say this of a socket that is not listening, and macOS of a reset connection.
        with suppress(OSError):
            return not raw.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)
    return number in (errno.EBADF, errno.ENOTSOCK)


class OwnedSocket(ByteStream):
    """A byte stream over a raw non-blocking socket, which reads only when `receive` is called.

    The poller needs that. An asyncio transport would read from the socket behind its back.
    """

    def __init__(self, raw: socket.socket, address: object) -> None:
        self._raw, self._address = raw, address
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
