"""`asyncbef web`."""

from __future__ import annotations

from functools import partial
from importlib.util import find_spec
from ipaddress import IPv4Network, IPv6Network, ip_network

import click

from ...core.errors import install_hint
from ...net.policy import WEB_MAX_BODY, WEB_MAX_CELLS, WEB_MAX_PROGRAMS, WEB_QUOTA
from ..servers.operating import ServerOptions, server_options
from ..shared.loading import load_program
from ..shared.options import Settings, count_option, shared_options

_bound = partial(count_option, show_default=True)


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
@_bound("--max-programs", default=WEB_MAX_PROGRAMS, help="Answer 503 while this many are running.")
@_bound("--max-body", default=WEB_MAX_BODY, metavar="BYTES", help="The largest request or message.")
@_bound("--max-cells", default=WEB_MAX_CELLS, help="The largest playfield.")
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
    from ..servers.webserver import serve_app

    program = None if file is None else load_program(file, settings)
    new_app = partial(
        create_app,
        program=program,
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
        new_app, options, settings, max_body=max_body, max_programs=max_programs, proxies=trust_proxy
    )
