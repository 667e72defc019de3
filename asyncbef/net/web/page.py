"""Serving the playground's files, which are in `playground/`."""

import json
from dataclasses import asdict
from importlib.resources import files

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ...core.dialect import PRESETS

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def page_routes() -> list[Route]:
    folder = files(__package__) / "playground"
    routes = [
        _route(file.name, file.read_bytes())
        for file in folder.iterdir()
        if file.name.rpartition(".")[2] in _TYPES
    ]
    # The page combines a preset with other settings, so it needs each preset's fields.
    presets = json.dumps({name: asdict(dialect) for name, dialect in PRESETS.items()})
    return [*routes, _route("presets.js", f"export const PRESETS = {presets};\n".encode())]


def _route(name: str, content: bytes) -> Route:
    async def answer(request: Request) -> Response:
        return Response(content, headers=_HEADERS, media_type=_TYPES[name.rpartition(".")[2]])

    return Route("/" if name == "index.html" else f"/{name}", answer, name=name)
