"""`asyncbef web`."""

from __future__ import annotations

from collections.abc import Callable
from importlib.util import find_spec

import click

from ..core.errors import install_hint
from ..host.host import Host
from ..net.policy import WEB_MAX_BODY, WEB_MAX_CELLS, WEB_MAX_PROGRAMS, WEB_QUOTA
from .listening import address_options, log_connections, tcp_socket
from .options import F, Settings, shared_options


def _bound(flag: str, default: int, metavar: str, text: str) -> Callable[[F], F]:
    return click.option(
        flag, type=click.IntRange(min=1), default=default, show_default=True, metavar=metavar, help=text
    )


@click.command()
@address_options
@_bound("--max-programs", WEB_MAX_PROGRAMS, "N", "Answer 503 while this many are running.")
@_bound("--max-body", WEB_MAX_BODY, "BYTES", "The largest request or message.")
@_bound("--max-cells", WEB_MAX_CELLS, "N", "The largest playfield.")
@click.option(
    "--allow-origin", multiple=True, metavar="ORIGIN", help="Let this site's pages use /ws. Repeatable."
)
@shared_options(WEB_QUOTA)
def web(
    host: str,
    port: int,
    max_programs: int,
    max_body: int,
    max_cells: int,
    allow_origin: tuple[str, ...],
    settings: Settings,
) -> int:
    """Run the programs that clients send, over HTTP and WebSocket.

    \b
    Try:  curl -d '{"source": "67*.@"}' http://127.0.0.1:9393/run
    """
    if not all(map(find_spec, ("starlette", "uvicorn", "websockets"))):
        raise click.ClickException(install_hint("the web command", "web"))
    from ..net.app import create_app
    from .webserver import serve_app

    programs = Host(engine=settings.engine, yield_every=settings.yield_every)
    app = create_app(
        host=programs,
        quota=settings.quota,
        max_programs=max_programs,
        max_body=max_body,
        max_cells=max_cells,
        allowed_origins=allow_origin,
        dialect=settings.dialect,
        seed=settings.seed,
    )
    log_connections()
    with tcp_socket(host, port) as (listening, address):
        return serve_app(app, programs, listening, address, max_body=max_body, max_programs=max_programs)
