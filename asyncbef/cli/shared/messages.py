"""Warnings, hints and endings, in the command line's own terms."""

from ...core.dialect import Advice, word
from ...core.result import Result
from .console import complain
from .options import QUOTA_OPTIONS, flag_for

# These quotas can end a run through what its user sends or leaves undone, so no hint accounts for them.
_LIMITS_ON_THE_USER = ("idle_time", "input")


def with_options(advice: Advice) -> str:
    """Name each remedy as the option that applies it."""
    return word(advice, lambda setting: f"{flag_for(setting.name)} {setting.value}")


def printable(text: str, also: str = "") -> str:
    """Make text from an untrusted file safe for a terminal."""
    return "".join(char if char.isprintable() or char in also else "?" for char in text)


def advise(kind: str, name: str, advice: Advice) -> None:
    # A snapshot's warnings are whatever its maker put there.
    complain(f"{kind}: {name}: {printable(with_options(advice))}")


def describe_ending(result: Result) -> str:
    # Any hint may be why a program ran away. A larger quota is then the wrong remedy.
    if result.reason in QUOTA_OPTIONS and (result.reason in _LIMITS_ON_THE_USER or not result.hints):
        return f"{result} To allow more, raise {QUOTA_OPTIONS[result.reason][0]}."
    return str(result)
