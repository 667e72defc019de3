"""Which web pages may use the server. Browsers let any page send to any server, but say which page it is."""

from collections.abc import Iterable

from starlette.requests import HTTPConnection

from ...core.checks import check_type, wrong_type
from .request import Refusal


def to_origins(origins: object) -> frozenset[str]:
    if isinstance(origins, str) or not isinstance(origins, Iterable):
        raise wrong_type("allowed_origins", "a list of origins", origins)
    return frozenset(
        check_type("each of allowed_origins", origin, str).lower().rstrip("/") for origin in origins
    )


def check_origin(connection: HTTPConnection, allowed: frozenset[str]) -> None:
    if (origin := connection.headers.get("origin")) is None or "*" in allowed or origin.lower() in allowed:
        return
    if origin.lower().partition("://")[2] != connection.headers.get("host", "-").lower():
        raise Refusal(
            403, f"pages from {origin!r:.100} may not use this server, unless its operator allows that origin"
        )
