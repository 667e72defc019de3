"""`asyncbef serve`."""

from __future__ import annotations

import signal
import socket
import ssl
from collections.abc import Callable

import anyio
import click
from anyio.abc import SocketListener
from anyio.streams.tls import TLSListener

from ...host.host import Host
from ...net.policy import SOCKET_QUOTA
from ...net.sockets import server
from ..servers.listening import fit_file_limit
from ..servers.operating import ServerOptions, run_server, server_options
from ..servers.signals import GRACE, on_stop_signal
from ..shared.console import EXIT_HALTED, EXIT_INTERRUPTED
from ..shared.loading import load_program
from ..shared.options import Settings, count_option, shared_options


@click.command()
@click.argument("file")
@server_options
@click.option("--unix", metavar="PATH", help="Listen on a Unix socket instead.")
@click.option("--cert", metavar="FILE", help="Serve TLS with this PEM certificate chain.")
@click.option("--key", metavar="FILE", help="Its private key, unless the --cert file holds it.")
@count_option("--max-connections", default=1000, show_default=True, help="Refuse newcomers past this many.")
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

    async def serve_on(listening: socket.socket, host: Host, on_ready: Callable[[], None]) -> int:
        plain = await SocketListener.from_socket(listening)
        received: list[int] = []
        with on_stop_signal(received.append):
            async with anyio.create_task_group() as tasks, host:
                tasks.start_soon(_stop_when_signalled, received, plain, tasks.cancel_scope)
                on_ready()
                await server.serve(
                    plain if tls is None else TLSListener(plain, tls, standard_compatible=False),
                    program,
                    host=host,
                    quota=settings.quota,
                    max_connections=capacity.connections,
                    seed=settings.seed,
                )
                tasks.cancel_scope.cancel()
        return EXIT_INTERRUPTED if received[:1] == [signal.SIGINT] else EXIT_HALTED

    return run_server(lambda *arguments: anyio.run(serve_on, *arguments), options, settings, capacity, unix)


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


async def _stop_when_signalled(
    received: list[int], listener: SocketListener, scope: anyio.CancelScope
) -> None:
    """A signal that lands on another thread does not wake the event loop, so this polls."""
    while not received:
        await anyio.sleep(0.1)
    await listener.aclose()
    with anyio.move_on_after(GRACE):
        while signal.SIGINT not in received[1:]:
            await anyio.sleep(0.1)
    scope.cancel()
