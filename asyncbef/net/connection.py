"""The care that one connection needs at its start."""

from __future__ import annotations

import socket
from contextlib import suppress

import anyio
from anyio.abc import ByteStream, SocketAttribute
from anyio.streams.tls import TLSListener, TLSStream

HANDSHAKE_TIME = 10.0
_UNSENT_BYTES = 32 * 1024

# `ssl.SSLError` and `TimeoutError` are kinds of `OSError`.
STREAM_ERRORS = (OSError, anyio.BrokenResourceError, anyio.ClosedResourceError, anyio.EndOfStream)


def identify(stream: ByteStream) -> tuple[str, str]:
    """The client's address, and a name for the log."""
    with suppress(OSError, AttributeError):  # it may have gone already, and on uvloop its socket with it
        address = stream.extra(SocketAttribute.remote_address, None)
        if isinstance(address, tuple):
            return address[0], join_address(address[0], address[1])
    return "", "client"


def join_address(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def read_only_on_demand(stream: ByteStream) -> None:
    """On asyncio, anyio buffers all that an accepted socket sends until a receive first has to wait.

    A program that never reads would let its client fill the memory, and there is no public switch.
    """
    if (transport := getattr(stream, "_transport", None)) is not None:
        transport.pause_reading()


def limit_unsent_output(stream: ByteStream) -> None:
    """Left alone, the system takes megabytes for a slow client, and asks for more only after a third.

    That is memory for every client that never reads, and makes one that reads slowly look idle.
    """
    with suppress(OSError, AttributeError):  # it is not TCP, the system lacks this, or the client has gone
        raw = stream.extra(SocketAttribute.raw_socket, None)
        if raw is not None:
            raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)


async def borrow_socket(stream: ByteStream) -> tuple[int, bytes] | None:
    """The descriptor under one of anyio's own streams, and what the stream has read from it so far.

    Returns `None` where going round the stream is not known to be safe.
    """
    # An asyncio transport was reading until `read_only_on_demand`, and closes on any error that it met.
    transport = getattr(stream, "_transport", None)
    if transport is not None and transport.is_closing():
        return None
    raw, received = stream.extra(SocketAttribute.raw_socket), b""
    if not isinstance(raw, socket.socket):  # it is a transport's stand-in
        backlog = getattr(getattr(stream, "_protocol", None), "read_queue", None)
        if transport is None or backlog is None:
            return None
        while backlog:
            received += await stream.receive()
    return raw.fileno(), received


async def start_tls(stream: ByteStream, tls: TLSListener) -> TLSStream:
    with anyio.fail_after(min(tls.handshake_timeout, HANDSHAKE_TIME)):
        return await TLSStream.wrap(
            stream, server_side=True, ssl_context=tls.ssl_context, standard_compatible=tls.standard_compatible
        )
