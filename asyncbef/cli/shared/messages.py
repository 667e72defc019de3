"""Warnings, hints and endings, in the command line's own terms."""

import re

from ...core.dialect import DIALECT_FIELDS
from ...core.hints import explains
from ...core.result import Result
from .console import complain
from .options import QUOTA_OPTIONS, flag_for

_PRESET = re.compile(r"the '(\w+)' dialect")
_FIELD = re.compile(rf'\b({"|".join(DIALECT_FIELDS)})="?(\w+)"?')


def with_options(message: str) -> str:
    """Name each remedy as the option that applies it."""
    if "=" in message:  # the search is slow, and a server's every log line comes here
        message = _FIELD.sub(lambda match: f"{flag_for(match[1])} {match[2]}", message)
    return _PRESET.sub(lambda match: f"--dialect {match[1]}", message)


def printable(text: str, also: str = "") -> str:
    """Make text from an untrusted file safe for a terminal."""
    return "".join(char if char.isprintable() or char in also else "?" for char in text)


def advise(kind: str, name: str, message: str) -> None:
    # A snapshot's warnings are whatever its maker put there.
    complain(f"{kind}: {name}: {printable(with_options(message))}")


def describe_ending(result: Result) -> str:
    if result.reason in QUOTA_OPTIONS and not explains(result.hints, result.reason):
        return f"{result} To allow more, raise {QUOTA_OPTIONS[result.reason][0]}."
    return str(result)
