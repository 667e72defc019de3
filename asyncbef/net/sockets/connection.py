"""Setting up a new connection: its address, its socket options and its TLS handshake."""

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
    with suppress(OSError, AttributeError):  # it is not TCP, the system lacks this, or the client has gone
        if raw is not None:
            raw.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, _UNSENT_BYTES)


async def start_tls(stream: ByteStream, tls: TLSListener) -> TLSStream:
    with anyio.fail_after(min(tls.handshake_timeout, HANDSHAKE_TIME)):
        return await TLSStream.wrap(
            stream, server_side=True, ssl_context=tls.ssl_context, standard_compatible=tls.standard_compatible
        )
