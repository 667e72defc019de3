"""Accepting connections from any anyio listener, and retrying after errors that pass."""

from __future__ import annotations

import errno
import socket
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from typing import Any

import anyio
from anyio.abc import Listener, SocketAttribute, SocketListener
from anyio.streams.stapled import MultiListener
from anyio.streams.tls import TLSListener

from ..policy import logger

_RETRY_DELAY = 0.1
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


async def accept_until_closed(listener: Listener[Any], accept: Callable[[], Awaitable[None]]) -> None:
    reported = None
    while True:
        try:
            await accept()
            return
        except Exception as error:
            cause = _first_cause(error)
            if isinstance(cause, anyio.ClosedResourceError):
                return
            number = getattr(cause, "errno", None)
            if not isinstance(cause, OSError | anyio.BrokenResourceError) or _is_fatal(listener, number):
                raise
            if reported is None or anyio.current_time() - reported > 10:
                reported = anyio.current_time()
                logger.warning("cannot accept a connection, and will keep trying: %s", cause)
        await anyio.sleep(_RETRY_DELAY if number in _SHORTAGES else _RETRY_DELAY / 100)


def _first_cause(error: BaseException) -> BaseException:
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error.__cause__ or error if isinstance(error, anyio.BrokenResourceError) else error


def _is_fatal(listener: Listener[Any], number: int | None) -> bool:
    """Whether the listener itself is unusable."""
    if number == errno.EINVAL:
        # Linux says this of a socket that is not listening, and macOS of a connection that has been reset.
        with suppress(OSError, anyio.TypedAttributeLookupError):
            raw = listener.extra(SocketAttribute.raw_socket)
            return not raw.getsockopt(socket.SOL_SOCKET, socket.SO_ACCEPTCONN)
    return number in (errno.EBADF, errno.ENOTSOCK)
