"""What the two server commands share: their address, their socket and their log."""

from __future__ import annotations

import errno
import logging
import os
import socket
import stat
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress

import anyio
import click
from anyio.abc import SocketListener

from ..net.connection import join_address
from ..net.policy import logger
from .messages import with_options
from .options import F

# The seconds that running programs get after SIGTERM or Ctrl-C.
GRACE = 2
_BACKLOG = 2048


def address_options(command: F) -> F:
    port = click.option(
        "--port",
        type=click.IntRange(0, 65535),
        default=9393,
        show_default=True,
        metavar="N",
        help="0 picks one.",
    )
    host = click.option(
        "--host", default="127.0.0.1", show_default=True, metavar="ADDRESS", help="The address to listen on."
    )
    return host(port(command))


@contextmanager
def tcp_socket(host: str, port: int) -> Iterator[tuple[socket.socket, str]]:
    """A listening socket, and the address to announce."""
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        # Where a name has both kinds of address, clients are likelier to try IPv4.
        family, *_, address = min(found, key=lambda info: info[0] != socket.AF_INET)
        listener = socket.create_server(address, family=family, backlog=_BACKLOG)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None)
        if number == errno.EADDRINUSE:
            problem = "the port is in use; stop what uses it, or pick another with --port"
        elif number == errno.EACCES:
            problem = "permission denied; pick a --port above 1023"
        else:
            problem = "it is not an address of this machine; check --host"
        raise click.ClickException(f"cannot listen on {join_address(host, port)}: {problem}") from None
    with listener:
        # Connections inherit this. asyncio does not set it on those of a socket that it was handed.
        listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        yield listener, join_address(*listener.getsockname()[:2])


@asynccontextmanager
async def open_listener(host: str, port: int, unix: str | None) -> AsyncIterator[tuple[SocketListener, str]]:
    if unix is None:
        with tcp_socket(host, port) as (listening, address):
            yield await SocketListener.from_socket(listening), address
        return
    try:
        _check_free(unix)
        listener = await anyio.create_unix_listener(unix, backlog=_BACKLOG)
    except OSError as error:
        problem = error.strerror or error
        raise click.ClickException(f"cannot listen on {unix}: {problem}; pick another --unix path") from None
    try:
        yield listener, unix
    finally:
        with suppress(OSError):
            os.unlink(unix)


def _check_free(path: str) -> None:
    """anyio replaces any socket at the path, which is right only for one that a dead server left."""
    if not os.path.exists(path):
        return
    if not stat.S_ISSOCK(os.stat(path).st_mode):
        raise FileExistsError("a file that is not a socket is there")
    with socket.socket(socket.AF_UNIX) as probe:
        probe.setblocking(False)
        if probe.connect_ex(path) != errno.ECONNREFUSED:
            raise FileExistsError("it is in use")


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return with_options(super().format(record))


def log_connections() -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
