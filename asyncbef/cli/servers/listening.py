"""The sockets that the two server commands listen on, and the system's limit on open files."""

from __future__ import annotations

import errno
import os
import socket
import stat
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import NamedTuple

import click

from ...net.sockets.connection import join_address

_BACKLOG = 2048
# The files that a server has open beside its connections.
_SPARE_FILES = 24


@contextmanager
def tcp_sockets(host: str, port: int, count: int) -> Iterator[tuple[list[socket.socket], str]]:
    """A listening socket for each of `count` workers, and the address to announce."""
    with ExitStack() as stack:
        sockets = [stack.enter_context(tcp_socket(host, port, "--port"))] * count
        host, port = sockets[0].getsockname()[:2]
        # Give each worker its own socket, with SO_REUSEPORT, so that Linux spreads connections evenly. On one
        # shared socket, the first worker to wake takes all that wait. Binding without that option first has
        # shown that no other server has the port.
        if count > 1 and sys.platform == "linux":
            sockets[0].close()
            sockets = [stack.enter_context(tcp_socket(host, port, "--port", shared=True)) for _ in sockets]
        yield sockets, join_address(host, port)


def tcp_socket(host: str, port: int, flag: str, *, shared: bool = False) -> socket.socket:
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        # Where a name has both kinds of address, clients are likelier to try IPv4.
        family, *_, address = min(found, key=lambda info: info[0] != socket.AF_INET)
        listener = socket.create_server(address, family=family, backlog=_BACKLOG, reuse_port=shared)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None)
        if number == errno.EADDRINUSE:
            problem = f"the port is in use; stop what uses it, or pick another with {flag}"
        elif number == errno.EACCES:
            problem = f"permission denied; pick a {flag} above 1023"
        else:
            problem = "it is not an address of this machine; check --host"
        raise click.ClickException(f"cannot listen on {join_address(host, port)}: {problem}") from None
    # Connections inherit this. asyncio does not set it on those of a socket that it was handed.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


@contextmanager
def unix_sockets(path: str, count: int) -> Iterator[tuple[list[socket.socket], str]]:
    if sys.platform == "win32":
        raise click.UsageError("This system has no Unix sockets; use --port.")
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            _remove_stale_socket(path, listener.family)
            listener.bind(path)
            listener.listen(_BACKLOG)
        except OSError as error:
            problem = error.strerror or error
            raise click.ClickException(
                f"cannot listen on {path}: {problem}; pick another --unix path"
            ) from None
        try:
            yield [listener] * count, path
        finally:
            with suppress(OSError):
                os.unlink(path)


def _remove_stale_socket(path: str, family: socket.AddressFamily) -> None:
    """Remove a socket that a dead server has left."""
    if not os.path.exists(path):
        return
    if not stat.S_ISSOCK(os.stat(path).st_mode):
        raise FileExistsError("a file that is not a socket is there")
    with socket.socket(family) as probe:
        probe.setblocking(False)
        if probe.connect_ex(path) != errno.ECONNREFUSED:
            raise FileExistsError("it is in use")
    os.unlink(path)


class Capacity(NamedTuple):
    """How many connections a server can have, with a note for the operator if a limit was changed."""

    connections: int
    note: str | None


def fit_file_limit(connections: int, *, each: int = 1, more: int = 0) -> Capacity:
    """Raise the limit on open files to allow `each` for every connection, and `more` besides.

    If it cannot be raised that far, return fewer connections.
    """
    if sys.platform == "win32":
        return Capacity(connections, None)
    import resource

    needed = connections * each + more + _SPARE_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return Capacity(connections, None)
    with suppress(ValueError, OSError):  # macOS has a maximum that it does not report
        wanted = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if limit >= needed:
        return Capacity(connections, f"raised the limit on open files from {soft:,} to {limit:,}")
    remedy = f"raise it to {needed:,} with 'ulimit -n' or systemd's LimitNOFILE"
    if (fitting := (limit - more - _SPARE_FILES) // each) < 1:
        raise click.ClickException(f"the limit on open files, {limit:,}, is too low to serve; {remedy}")
    cause = f"as the limit on open files is {limit:,}"
    return Capacity(fitting, f"taking {fitting:,} connections, not {connections:,}, {cause}; {remedy}")
