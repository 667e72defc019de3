"""The two ends of a connection's life: its address, socket options and TLS handshake, and its closing."""

from __future__ import annotations

import socket
import sys
from collections import Counter
from contextlib import suppress
from typing import cast

import anyio
from anyio.abc import ByteStream, SocketAttribute
from anyio.lowlevel import checkpoint
from anyio.streams.tls import TLSListener, TLSStream

HANDSHAKE_TIME = 10.0
_UNSENT_BYTES = 32 * 1024
# Conda builds Python for Linux with headers that are too old to name this option.
_TCP_NOTSENT_LOWAT = getattr(socket, "TCP_NOTSENT_LOWAT", 25 if sys.platform == "linux" else None)

# `ssl.SSLError` and `TimeoutError` are kinds of `OSError`.
STREAM_ERRORS = (OSError, anyio.BrokenResourceError, anyio.ClosedResourceError, anyio.EndOfStream)


def identify(stream: ByteStream) -> tuple[str, str]:
    """The client's address, and a name for the log."""
    with suppress(OSError, AttributeError):  # it may have gone already, and on uvloop its socket with it
        address = stream.extra(SocketAttribute.remote_address, None)
        if isinstance(address, tuple):
            return address[0], join_address(address[0], address[1])
    return "", "client"


def socket_of(stream: ByteStream) -> socket.socket | None:
    with suppress(OSError, AttributeError):
        return stream.extra(SocketAttribute.raw_socket, None)
    return None


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def limit_unsent_output(raw: socket.socket | None) -> None:
    """Keep the kernel's send buffer small.

    By default it takes megabytes, and reports room again only once a third has been sent. That wastes memory
    on a client that never reads, and makes one that reads slowly look idle.
    """
    with suppress(OSError):  # it is not TCP, the system lacks this, or the client has gone
        if raw is not None and _TCP_NOTSENT_LOWAT is not None:
            raw.setsockopt(socket.IPPROTO_TCP, _TCP_NOTSENT_LOWAT, _UNSENT_BYTES)


async def start_tls(stream: ByteStream, tls: TLSListener) -> TLSStream:
    with anyio.fail_after(min(tls.handshake_timeout, HANDSHAKE_TIME)):
        return await TLSStream.wrap(
            stream, server_side=True, ssl_context=tls.ssl_context, standard_compatible=tls.standard_compatible
        )


# How long a client may go on sending after its program has ended, in seconds.
LINGER = 5.0


class Linger:
    """The connections that are closing. They hold no slot, so they have a limit of their own.

    Closing a socket that has unread input resets the connection, which drops output in flight. So the
    output is ended first, and input is discarded until the client closes.
    """

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._addresses: dict[anyio.CancelScope, str] = {}
        self._discarding = anyio.Lock(fast_acquire=True)

    async def close(self, stream: ByteStream, address: str) -> None:
        transport = stream.transport_stream if isinstance(stream, TLSStream) else stream
        if len(self._addresses) >= self._limit:
            self._cut_one_short()
        # A stream may have no `send_eof`, and uvloop refuses it after a reset. Both are `RuntimeError`s.
        with anyio.move_on_after(LINGER) as scope, suppress(*STREAM_ERRORS, RuntimeError):
            self._addresses[scope] = address
            try:
                if isinstance(stream, TLSStream):
                    await _end_tls(stream)
                await cast(ByteStream, transport).send_eof()
                async for _ in transport:
                    async with self._discarding:  # discard for one client in a pass, however many flood
                        await checkpoint()
            finally:
                self._addresses.pop(scope, None)

    def _cut_one_short(self) -> None:
        """Close the oldest connection of the address with the most, so that it cannot crowd out others."""
        [(busiest, _)] = Counter(self._addresses.values()).most_common(1)
        oldest = next(scope for scope, address in self._addresses.items() if address == busiest)
        del self._addresses[oldest]
        oldest.cancel()


async def _end_tls(stream: TLSStream) -> None:
    # OpenSSL refuses to send its closing message while it holds unread data.
    with anyio.move_on_after(0), suppress(*STREAM_ERRORS):
        async for _ in stream:
            pass
    with suppress(*STREAM_ERRORS):
        await stream.unwrap()
