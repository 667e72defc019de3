"""`asyncbef serve`."""

from __future__ import annotations

import signal
import ssl
from collections.abc import Awaitable, Callable
from typing import Any

import anyio
import click
from anyio.abc import Listener, SocketListener
from anyio.streams.tls import TLSListener

from ..host.host import Host
from ..net import server
from ..net.policy import SOCKET_QUOTA
from .console import EXIT_HALTED, EXIT_INTERRUPTED, report
from .listening import GRACE, address_options, log_connections, open_listener
from .loading import load_program
from .options import Settings, shared_options


@click.command()
@click.argument("file")
@address_options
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
    host: str,
    port: int,
    unix: str | None,
    cert: str | None,
    key: str | None,
    max_connections: int,
    settings: Settings,
) -> int:
    """Put a program on a port.

    Each connection gets a fresh instance, with the socket as its input and output. Try it with
    'nc 127.0.0.1 9393'. SIGTERM or Ctrl-C gives open connections two seconds to finish.
    """
    program, tls = load_program(file, settings), _tls_context(cert, key)

    async def run(listener: Listener[Any]) -> None:
        async with Host(engine=settings.engine, yield_every=settings.yield_every) as programs:
            await server.serve(
                listener,
                program,
                host=programs,
                quota=settings.quota,
                max_connections=max_connections,
                seed=settings.seed,
            )

    async def listen() -> int:
        async with open_listener(host, port, unix) as (plain, address):
            return await _until_signalled(run, plain, address, tls)

    log_connections()
    return anyio.run(listen)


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


async def _until_signalled(
    run: Callable[[Listener[Any]], Awaitable[None]],
    plain: SocketListener,
    address: str,
    tls: ssl.SSLContext | None,
) -> int:
    status = EXIT_HALTED

    async def run_to_end() -> None:
        await run(plain if tls is None else TLSListener(plain, tls, standard_compatible=False))
        tasks.cancel_scope.cancel()

    with anyio.open_signal_receiver(signal.SIGINT, signal.SIGTERM) as signals:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(run_to_end)
            report(f"listening on {address}")
            if await anext(signals) == signal.SIGINT:
                status = EXIT_INTERRUPTED
            await plain.aclose()
            with anyio.move_on_after(GRACE):
                await anext(signals)  # a second one ends the grace
            tasks.cancel_scope.cancel()
    return status
