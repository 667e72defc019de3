"""Argument checks, so that a bad value is named at the call that passed it."""

from collections.abc import Collection
from typing import TypeVar, cast

T = TypeVar("T")
S = TypeVar("S", bound=str)
Data = str | bytes | bytearray | memoryview
_BINARY = (bytes, bytearray, memoryview)
# The scheduler divides CPU time by weight. Wider bounds would lose one program's share in another's
# rounding.
_LEAST_WEIGHT, _MOST_WEIGHT = 0.001, 1_000_000


def wrong_type(name: str, expected: str, value: object) -> TypeError:
    return TypeError(f"{name} must be {expected}, not {type(value).__name__}")


def check_type(name: str, value: object, kind: type[T]) -> T:
    if not isinstance(value, kind):
        raise wrong_type(name, f"a {kind.__name__}", value)
    return value


def check_int(name: str, value: object, *, least: int | None = 0) -> int:
    if not isinstance(value, int) or isinstance(value, bool):
        raise wrong_type(name, "an integer", value)
    if least is not None and value < least:
        raise ValueError(f"{name} must be {least} or more, not {value}")
    return value


def check_number(name: str, value: object, *, positive: bool = False) -> float:
    if not isinstance(value, (int, float)) or isinstance(value, bool):
        raise wrong_type(name, "a number", value)
    # Written so that NaN fails.
    if not (value > 0 if positive else value >= 0):
        raise ValueError(f"{name} must be {'more than 0' if positive else '0 or more'}, not {value}")
    try:
        return float(value)
    except OverflowError:
        raise ValueError(f"{name} is too large for a float") from None


def check_weight(value: object) -> float:
    if not _LEAST_WEIGHT <= (weight := check_number("weight", value, positive=True)) <= _MOST_WEIGHT:
        raise ValueError(f"weight must be from {_LEAST_WEIGHT} to {_MOST_WEIGHT}, not {value}")
    return weight


def check_choice(name: str, value: object, choices: Collection[S]) -> S:
    if not isinstance(value, str):
        raise wrong_type(name, "a string", value)
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r:.60}")
    return cast(S, value)


def to_bytes(name: str, value: object) -> bytes:
    """Take text as UTF-8. Bytes that Python smuggled into it (as in `sys.argv`) come back out."""
    if isinstance(value, _BINARY):
        return bytes(value)
    if not isinstance(value, str):
        raise wrong_type(name, "bytes or str", value)
    try:
        return value.encode("utf-8", "surrogateescape")
    except UnicodeEncodeError as error:
        raise ValueError(
            f"{name} has a lone surrogate at index {error.start}; remove it, or pass bytes"
        ) from None
