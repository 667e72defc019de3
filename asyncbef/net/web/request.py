"""What a web client may ask for, and what it is told."""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from starlette.requests import HTTPConnection

from ...core.calls import HostCall
from ...core.checks import check_choice, check_int, check_type, to_bytes, wrong_type
from ...core.dialect import DIALECT_FIELDS, PRESETS, Dialect, adjust
from ...core.errors import SourceError
from ...core.hints import Hint
from ...core.program import Program
from ...core.quota import QUOTA_FIELDS, Quota, stricter
from ...core.result import Result

REQUEST_FIELDS = ("source", "input", "dialect", "seed", "quota", "encoding")
_ENCODINGS = ("utf-8", "base64")
# The limits that a client may lower. `rate` is left out, as a slower program holds its slot for longer.
_CLIENT_LIMITS = tuple(name for name in QUOTA_FIELDS if name != "rate")
_ENCODER = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"))


class Refusal(Exception):
    """A request that will not be run, with the HTTP status that says why."""

    def __init__(self, status: int, message: str) -> None:
        super().__init__(message)
        self.status = status


@dataclass(frozen=True)
class Rules:
    """The limits and defaults that one application applies to every request."""

    quota: Quota
    dialect: Dialect
    seed: int | None
    max_body: int
    max_cells: int
    client_time: float
    origins: frozenset[str]
    program: Program | None = None  # the owner's, which every request then runs
    calls: Mapping[str, HostCall] | None = None  # `None` stands for the host's

    @property
    def max_backlog(self) -> int:
        """The most input that a WebSocket client may send ahead of its program."""
        return 4 * self.max_body

    def check_size(self, size: int) -> None:
        if size > self.max_body:
            raise Refusal(413, f"the message is too large; send at most {self.max_body:,} bytes")


@dataclass(frozen=True)
class RunRequest:
    """A client's checked request to run a program."""

    program: Program
    input: bytes
    quota: Quota
    seed: int | None
    is_base64: bool


def read_run_request(request: dict[str, Any], rules: Rules) -> RunRequest:
    try:
        is_base64 = check_choice("encoding", request.get("encoding", "utf-8"), _ENCODINGS) == "base64"
        data = input_field(request, is_base64)
        quota = _read_quota(request["quota"], rules.quota) if "quota" in request else rules.quota
        seed = _read_seed(request["seed"]) if "seed" in request else rules.seed
        program = _read_program(request, rules)
    except SourceError as error:
        raise Refusal(413, str(error).replace(" or raise max_cells", "")) from None
    except (TypeError, ValueError) as error:
        raise Refusal(400, str(error)) from None
    return RunRequest(program, data, quota, seed, is_base64)


def _read_program(request: dict[str, Any], rules: Rules) -> Program:
    if rules.program is not None:
        for name in ("source", "dialect", "watch"):
            if name in request:
                raise Refusal(400, f'this server runs a program of its own; leave out "{name}"')
        return rules.program
    if "source" not in request:
        raise Refusal(400, 'the request has no "source"; put the text of the program there')
    dialect = _read_dialect(request["dialect"], rules.dialect) if "dialect" in request else rules.dialect
    return Program(_text_field(request, "source"), dialect, max_cells=rules.max_cells)


def _read_quota(value: object, most: Quota) -> Quota:
    return stricter(most, Quota(**{"stack": None, **_check_object("quota", value, _CLIENT_LIMITS)}))


def _read_dialect(value: object, default: Dialect) -> Dialect:
    if isinstance(value, dict):
        return adjust(default, _check_object("dialect", value, DIALECT_FIELDS))
    if not isinstance(value, str):
        raise wrong_type("dialect", "a preset's name or an object of fields", value)
    return PRESETS[check_choice("dialect", value, PRESETS)]


def _read_seed(value: object) -> int:
    if not isinstance(value, str):
        return check_int("seed", value, least=None)
    if not re.fullmatch("-?[0-9]{1,20}", value):
        raise ValueError(f"seed must be an integer, or one of up to 20 digits in a string, not {value!r:.40}")
    return int(value)


def read_object(body: str | bytes, allowed: Collection[str]) -> dict[str, Any]:
    """Parse a JSON object. A field that is null counts as left out."""
    try:
        message = json.loads(body)
    except RecursionError:
        raise Refusal(400, "the JSON is nested too deeply; send one flat object") from None
    except ValueError as error:
        cause = str(error).partition("; use sys.")[0]  # that advice, on huge numbers, is not for a client
        raise Refusal(400, f"the message is not valid JSON: {cause}") from None
    return {
        key: value
        for key, value in _check_object("the message", message, allowed).items()
        if value is not None
    }


def input_field(message: dict[str, Any], is_base64: bool) -> bytes:
    data = _text_field(message, "input")
    try:
        return base64.b64decode(data, validate=True) if is_base64 else data
    except ValueError:
        raise Refusal(
            400, "input is not valid base64; use A-Z, a-z, 0-9, + and /, padded with =, and no white space"
        ) from None


def _text_field(message: dict[str, Any], name: str) -> bytes:
    if not isinstance(text := message.get(name, ""), str):
        raise Refusal(400, f"{name} must be a string, not {type(text).__name__}")
    try:
        return to_bytes(name, text)
    except ValueError as error:
        raise Refusal(400, str(error)) from None


def flag_field(message: dict[str, Any], name: str) -> bool:
    if not isinstance(flag := message.get(name, False), bool):
        raise Refusal(400, f"{name} must be true or false")
    return flag


def to_json(value: object) -> str:
    return _ENCODER.encode(value)


def _check_object(name: str, value: object, allowed: Collection[str]) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise Refusal(400, f"{name} must be a JSON object, not {type(value).__name__}")
    for key in value:
        if key not in allowed:
            raise Refusal(
                400, f"{name} has an unknown field {key!r:.60}; the fields are {', '.join(allowed)}"
            )
    return value


def describe(result: Result, rules: Rules) -> dict[str, Any]:
    """The JSON fields of a result, except for its output.

    Warnings, hints and the position tell of the source, so a client gets them only for its own program.
    """
    is_own = rules.program is None
    return {
        "status": result.status,
        "reason": result.reason,
        "steps": result.steps,
        "warnings": result.warnings if is_own else (),
        "seed": str(result.seed),  # JavaScript would round a number
        "position": result.position if is_own else None,
        "hints": describe_hints(result.hints) if is_own else [],
    }


def describe_hints(hints: tuple[Hint, ...]) -> list[dict[str, Any]]:
    return [{"code": hint.code, "position": hint.position, "message": hint.message} for hint in hints]


def to_origins(origins: object) -> frozenset[str]:
    if isinstance(origins, str) or not isinstance(origins, Iterable):
        raise wrong_type("allowed_origins", "a list of origins", origins)
    return frozenset(
        check_type("each of allowed_origins", origin, str).lower().rstrip("/") for origin in origins
    )


def check_origin(connection: HTTPConnection, allowed: frozenset[str]) -> None:
    """Browsers let any page send to any server, but say which page it is."""
    if (origin := connection.headers.get("origin")) is None or "*" in allowed or origin.lower() in allowed:
        return
    if origin.lower().partition("://")[2] != connection.headers.get("host", "-").lower():
        raise Refusal(
            403, f"pages from {origin!r:.100} may not use this server, unless its operator allows that origin"
        )
