"""The ASGI application."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial

from starlette.applications import Starlette
from starlette.exceptions import HTTPException
from starlette.middleware import Middleware
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.routing import Route, WebSocketRoute
from starlette.types import ASGIApp, Receive, Scope, Send

from ...core.calls import HostCall
from ...core.checks import Data, check_int, check_type, to_bytes
from ...core.dialect import Dialect, DialectName, to_dialect
from ...core.program import Program, to_program
from ...core.quota import Quota, to_quota
from ...engines.choice import Engine, check_engine
from ...host.serving import BriefHost, Host, ServedHost, check_calls, check_yield_every
from ..policy import WEB_CLIENT_TIME, WEB_MAX_BODY, WEB_MAX_CELLS, WEB_MAX_PROGRAMS, WEB_QUOTA
from .http import answer_run
from .page import page_routes
from .request import Rules, to_origins
from .service import Endpoint, Service
from .websocket import answer_socket


def create_app(
    *,
    program: Program | Data | None = None,
    host: Host | None = None,
    quota: Quota | None = None,
    max_programs: int = WEB_MAX_PROGRAMS,
    max_body: int = WEB_MAX_BODY,
    max_cells: int = WEB_MAX_CELLS,
    allowed_origins: Iterable[str] = (),
    dialect: Dialect | DialectName = "reference",
    seed: int | None = None,
    engine: Engine = "auto",
    yield_every: int | None = None,
    page: bool = False,
    calls: Mapping[str, HostCall] | None = None,
) -> Starlette:
    """An application with `POST /run`, `/ws` and `GET /healthz`, to serve as it is or to mount in another.

    `host` is the application's own `Host`, which it opens in its lifespan; without one, `engine`
    and `yield_every` apply. Clients can only lower `quota`. With none, programs get finite
    defaults, lowered by the quota of `host`. `dialect` and `seed` are for requests that give none.
    `allowed_origins` lists the other web origins whose pages may use it; `"*"` is all.
    With `page`, it serves the playground at `/`.

    A program that a client sends may make `calls`, with any arguments, and never those of `host`.
    With `program`, every request runs that, and clients are not shown its source. It gets `calls`, or
    without them those of `host`.
    """
    dialect, max_cells = to_dialect(dialect), check_int("max_cells", max_cells, least=1)
    if program is not None:
        if page:
            raise ValueError("page cannot be given with program, whose source is private; leave one out")
        if isinstance(program, Data):
            program = Program(to_bytes("program", program), dialect)
        program = to_program(program)
        max_cells = program.width * program.height  # the memory budget allows for this many
    elif calls is None:
        calls = {}  # not the host's, which a client's program could make with any arguments
    default = WEB_QUOTA if host is None else ServedHost(host).lower(WEB_QUOTA)
    rules = Rules(
        quota=to_quota(quota, default),
        dialect=dialect,
        seed=None if seed is None else check_int("seed", seed, least=None),
        max_body=check_int("max_body", max_body, least=1),
        max_cells=max_cells,
        client_time=WEB_CLIENT_TIME,
        origins=to_origins(allowed_origins),
        program=program,
        calls=check_calls(calls),
    )
    check_int("max_programs", max_programs)
    new_host = partial(BriefHost, engine=check_engine(engine), yield_every=check_yield_every(yield_every))
    service = Service(rules, host=host, new_host=new_host, max_programs=max_programs)
    run = CORSMiddleware(
        Endpoint(service, answer_run),
        allow_origins=sorted(rules.origins),
        allow_methods=["POST"],
        expose_headers=["Retry-After"],
    )
    routes = [
        Route("/run", run, methods=["POST", "OPTIONS"], name="run"),
        WebSocketRoute("/ws", Endpoint(service, answer_socket), name="ws"),
        Route("/healthz", partial(_health, service), name="healthz"),
        *(page_routes(rules.calls or {}) if check_type("page", page, bool) else ()),
    ]
    return Starlette(
        routes=routes,
        middleware=[Middleware(_IgnoreTrailingSlashes)],
        exception_handlers={HTTPException: partial(_wrong_route, "source" if program is None else "input")},
    )


class _IgnoreTrailingSlashes:
    """Middleware that treats `/run/` as `/run`.

    Starlette would redirect instead, to an address that lacks any prefix which a proxy has stripped.
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        path = scope.get("path", "")
        if path.endswith("/") and path.removeprefix(scope.get("root_path", "")).strip("/"):
            scope = {**scope, "path": path.rstrip("/")}
        await self._app(scope, receive, send)


async def _health(service: Service, request: Request) -> JSONResponse:
    if service.has_room:
        return JSONResponse({"status": "ok"})
    return JSONResponse({"error": "the server is full, or its Host is not open"}, 503)


async def _wrong_route(field: str, request: Request, error: Exception) -> JSONResponse:
    assert isinstance(error, HTTPException)
    message = f'{error.detail}: POST {{"{field}": ...}} to /run, or open a WebSocket at /ws'
    return JSONResponse({"error": message}, error.status_code, error.headers)
