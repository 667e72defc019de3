"""Accepting connections from any anyio listener, through whatever goes wrong in doing so."""

from __future__ import annotations

import errno
from collections.abc import Callable, Coroutine, Iterator
from typing import Any

import anyio
from anyio.abc import Listener, SocketListener, TaskGroup
from anyio.streams.stapled import MultiListener
from anyio.streams.tls import TLSListener

from .policy import logger

_RETRY_DELAY = 0.1
# These mean that the listener itself is unusable. Any other error is one connection's, or passes.
_FATAL = frozenset({errno.EBADF, errno.EINVAL, errno.ENOTSOCK})


def take_apart(
    listener: Listener[Any], tls: TLSListener | None = None
) -> Iterator[tuple[Listener[Any], TLSListener | None]]:
    """Each plain listener inside, with its TLS settings.

    The server does the handshake itself, so that one in progress counts as a connection.
    """
    if isinstance(listener, MultiListener):
        for inner in listener.listeners:
            yield from take_apart(inner, tls)
    elif isinstance(listener, TLSListener) and tls is None:
        yield from take_apart(listener.listener, listener)
    else:
        yield listener, tls


def gives_bare_sockets(listener: Listener[Any]) -> bool:
    """A listener of the application's may change the bytes of its streams, or keep and close them."""
    return isinstance(listener, SocketListener) and type(listener).__module__.startswith("anyio.")


async def accept_until_closed(
    listener: Listener[Any], handler: Callable[[Any], Coroutine[Any, Any, None]], tasks: TaskGroup
) -> None:
    reported = None
    while True:
        try:
            await listener.serve(handler, tasks)
            return
        except anyio.ClosedResourceError:
            return
        except (OSError, anyio.BrokenResourceError) as error:
            cause = error if isinstance(error, OSError) else error.__cause__
            if getattr(cause, "errno", None) in _FATAL:
                raise
            # Out of descriptors, this repeats until a connection closes.
            if reported is None or anyio.current_time() - reported > 10:
                reported = anyio.current_time()
                logger.warning("cannot accept a connection, and will keep trying: %s", cause or error)
        await anyio.sleep(_RETRY_DELAY)
