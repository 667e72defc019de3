"""`asyncbef serve`."""

from __future__ import annotations

import signal
import socket
import ssl
from collections.abc import Awaitable, Callable
from typing import Any

import anyio
import click
from anyio.abc import Listener, SocketListener
from anyio.streams.tls import TLSListener

from ...host.host import Host
from ...net.policy import SOCKET_QUOTA
from ...net.sockets import server
from ..servers.listening import fit_file_limit
from ..servers.operating import ServerOptions, run_server, server_options
from ..servers.workers import GRACE, on_stop_signal
from ..shared.console import EXIT_HALTED, EXIT_INTERRUPTED
from ..shared.loading import load_program
from ..shared.options import Settings, shared_options


@click.command()
@click.argument("file")
@server_options
@click.option("--unix", metavar="PATH", help="Listen on a Unix socket instead.")
@click.option("--cert", metavar="FILE", help="Serve TLS with this PEM certificate chain.")
@click.option("--key", metavar="FILE", help="Its private key, unless the --cert file holds it.")
@click.option(
    "--max-connections",
    type=click.IntRange(min=1),
    default=1000,
    show_default=True,
    metavar="N",
    help="Refuse newcomers past this many.",
)
@shared_options(SOCKET_QUOTA)
def serve(
    file: str,
    unix: str | None,
    cert: str | None,
    key: str | None,
    max_connections: int,
    options: ServerOptions,
    settings: Settings,
) -> int:
    """Put a program on a port.

    Each connection gets a fresh instance, with the socket as its input and output. Try it with
    'nc 127.0.0.1 9393'. SIGTERM, SIGHUP or Ctrl-C gives open connections two seconds to finish.
    """
    program, tls = load_program(file, settings), _tls_context(cert, key)
    capacity = fit_file_limit(max_connections, each=2)  # as many again may be closing

    def serve_on(listening: socket.socket, host: Host, on_ready: Callable[[], None]) -> int:
        async def run(plain: SocketListener) -> None:
            listener: Listener[Any] = (
                plain if tls is None else TLSListener(plain, tls, standard_compatible=False)
            )
            async with host:
                await server.serve(
                    listener,
                    program,
                    host=host,
                    quota=settings.quota,
                    max_connections=capacity.connections,
                    seed=settings.seed,
                )

        return anyio.run(_until_signalled, run, listening, on_ready)

    return run_server(serve_on, options, settings, capacity, unix)


def _tls_context(cert: str | None, key: str | None) -> ssl.SSLContext | None:
    if cert is None:
        if key is not None:
            raise click.UsageError("--key needs --cert.")
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    # A client that half-closes the socket, with no TLS goodbye, still gets its output.
    context.options |= getattr(ssl, "OP_IGNORE_UNEXPECTED_EOF", 0)
    try:
        context.load_cert_chain(cert, key)
    except OSError as error:
        problem = "no certificate with a matching key" if isinstance(error, ssl.SSLError) else error.strerror
        files = cert if key is None else f"{cert} and {key}"
        raise click.ClickException(
            f"cannot load {files}: {problem}; give --cert and --key as PEM files"
        ) from None
    return context


async def _until(condition: Callable[[], bool]) -> None:
    """A signal that lands on another thread does not wake the event loop, so this polls."""
    while not condition():
        await anyio.sleep(0.1)


async def _until_signalled(
    run: Callable[[SocketListener], Awaitable[None]], listening: socket.socket, on_ready: Callable[[], None]
) -> int:
    plain = await SocketListener.from_socket(listening)
    received: list[int] = []

    async def run_to_end() -> None:
        await run(plain)
        tasks.cancel_scope.cancel()

    with on_stop_signal(received.append):
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(run_to_end)
            on_ready()
            await _until(lambda: bool(received))
            await plain.aclose()
            with anyio.move_on_after(GRACE):
                await _until(lambda: signal.SIGINT in received[1:])
            tasks.cancel_scope.cancel()
    return EXIT_INTERRUPTED if received[:1] == [signal.SIGINT] else EXIT_HALTED
