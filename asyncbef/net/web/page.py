"""Serving the playground's files, which are in `playground/`."""

import inspect
import json
from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from importlib.resources import files

from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from ...core.calls import HostCall
from ...core.dialect import PRESETS

_TYPES = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; "
    "connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


def page_routes(calls: Mapping[str, HostCall]) -> list[Route]:
    folder = files(__package__) / "playground"
    routes = [
        _route(file.name, file.read_bytes())
        for file in folder.iterdir()
        if file.name.rpartition(".")[2] in _TYPES
    ]
    # The page combines a preset with other settings, so it needs each preset's fields.
    presets = {name: asdict(dialect) for name, dialect in PRESETS.items()}
    bound = {name: (_summary_of(call.function), call.pops, call.pushes) for name, call in calls.items()}
    costs = {name: (call.cost, call.ends_turn) for name, call in calls.items()}
    return [*routes, _module("presets", presets), _module("bound", bound), _module("costs", costs)]


def _summary_of(function: object) -> str:
    """The first line of the docstring that its author wrote, or nothing."""
    while isinstance(function, partial) and "__doc__" not in vars(function):
        function = function.func
    if inspect.isfunction(method := type(function).__call__) and method.__doc__:
        function = method
    line = (inspect.getdoc(function) or "").strip().partition("\n")[0]
    # A dataclass with no docstring is given its signature as one, whose defaults are not for strangers.
    return "" if line.startswith(f"{type(function).__name__}(") else line


def _module(name: str, value: object) -> Route:
    """A script that exports `value`. The types `int` and `str` in it become their names."""
    text = json.dumps(value, default=lambda kind: kind.__name__)
    return _route(f"{name}.js", f"export const {name.upper()} = {text};\n".encode())


def _route(name: str, content: bytes) -> Route:
    async def answer(request: Request) -> Response:
        return Response(content, headers=_HEADERS, media_type=_TYPES[name.rpartition(".")[2]])

    return Route("/" if name == "index.html" else f"/{name}", answer, name=name)
