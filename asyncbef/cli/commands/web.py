"""`asyncbef web`."""

from __future__ import annotations

import socket
from collections.abc import Callable
from importlib.util import find_spec
from ipaddress import IPv4Network, IPv6Network, ip_network

import click

from ...core.errors import install_hint
from ...host.host import Host
from ...net.policy import WEB_MAX_BODY, WEB_MAX_CELLS, WEB_MAX_PROGRAMS, WEB_QUOTA
from ..servers.operating import ServerOptions, run_server, server_options
from ..shared.loading import load_program
from ..shared.options import F, Settings, shared_options


def _bound(flag: str, default: int, metavar: str, text: str) -> Callable[[F], F]:
    return click.option(
        flag, type=click.IntRange(min=1), default=default, show_default=True, metavar=metavar, help=text
    )


def _check_proxies(
    context: click.Context, parameter: click.Parameter, given: tuple[str, ...]
) -> list[IPv4Network | IPv6Network]:
    try:
        return [ip_network(text) for text in given or ("127.0.0.1", "::1") if text != "none"]
    except ValueError as error:
        raise click.BadParameter(f"{error}; give one such as 10.0.0.5 or 10.0.0.0/8, or 'none'.") from None


@click.command()
@click.argument("file", required=False)
@server_options
@_bound("--max-programs", WEB_MAX_PROGRAMS, "N", "Answer 503 while this many are running.")
@_bound("--max-body", WEB_MAX_BODY, "BYTES", "The largest request or message.")
@_bound("--max-cells", WEB_MAX_CELLS, "N", "The largest playfield.")
@click.option(
    "--allow-origin",
    multiple=True,
    metavar="ORIGIN",
    help="Let this site's pages use the server. Repeatable.",
)
@click.option(
    "--trust-proxy",
    multiple=True,
    metavar="ADDRESS",
    callback=_check_proxies,
    help="Believe X-Forwarded-For from this address or network, or 'none'. Repeatable.  [default: localhost]",
)
@click.option("--no-page", is_flag=True, help="Do not serve the playground at /.")
@shared_options(WEB_QUOTA)
def web(
    file: str | None,
    max_programs: int,
    max_body: int,
    max_cells: int,
    allow_origin: tuple[str, ...],
    trust_proxy: list[IPv4Network | IPv6Network],
    no_page: bool,
    options: ServerOptions,
    settings: Settings,
) -> int:
    """Run the programs that clients send, over HTTP and WebSocket.

    With FILE, run that program for every client instead. Its source stays private, and there is no
    playground.

    \b
    Open http://127.0.0.1:9393 for the playground, or try:
    curl -d '{"source": "67*.@"}' http://127.0.0.1:9393/run
    """
    if not all(map(find_spec, ("starlette", "uvicorn", "websockets"))):
        raise click.ClickException(install_hint("the web command", "web"))
    from ...net.web.app import create_app
    from ..servers.webserver import prepare, serve_app

    program = None if file is None else load_program(file, settings)
    capacity = prepare(max_programs)

    def serve_on(listening: socket.socket, host: Host, on_ready: Callable[[], None]) -> int:
        app = create_app(
            program=program,
            host=host,
            quota=settings.quota,
            max_programs=max_programs,
            max_body=max_body,
            max_cells=max_cells,
            allowed_origins=allow_origin,
            dialect=settings.dialect,
            seed=settings.seed,
            page=program is None and not no_page,
        )
        return serve_app(
            app,
            host,
            listening,
            on_ready,
            max_body=max_body,
            max_programs=max_programs,
            max_connections=capacity.connections,
            proxies=trust_proxy,
        )

    return run_server(serve_on, options, settings, capacity)
