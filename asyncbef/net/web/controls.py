"""What a client that watches may ask of its program."""

from __future__ import annotations

from typing import Any, NamedTuple

from ...core.checks import check_int, check_number
from .request import Refusal, flag_field

_STEP_OPTIONS = ("skip_blanks", "ignore_breakpoints")
CONTROLS = ("pause", "step", "speed", "breakpoints", *_STEP_OPTIONS)
MAX_BREAKPOINTS = 256
_MAX_SPEED = 10**9


class Controls(NamedTuple):
    """The control fields of one message. `None` leaves a setting as it is."""

    pause: bool | None = None
    step: int | None = None
    speed: float | None = None
    breakpoints: frozenset[tuple[int, int]] | None = None
    skip_blanks: bool = False
    ignore_breakpoints: bool = False


def read_controls(message: dict[str, Any], watching: bool) -> Controls:
    for name in CONTROLS:
        if name in message and not watching:
            raise Refusal(400, f'{name} needs "watch": true in the start request')
    options = [name for name in _STEP_OPTIONS if flag_field(message, name)]
    if options and "step" not in message:
        raise Refusal(400, f'{options[0]} needs "step" in the same message')
    if len(options) > 1:
        raise Refusal(400, "skip_blanks cannot go with ignore_breakpoints; leave one out")
    try:
        return Controls(
            flag_field(message, "pause") if "pause" in message else None,
            check_int("step", message["step"], least=1) if "step" in message else None,
            min(check_number("speed", message["speed"]), _MAX_SPEED) if "speed" in message else None,
            _read_breakpoints(message["breakpoints"]) if "breakpoints" in message else None,
            "skip_blanks" in options,
            "ignore_breakpoints" in options,
        )
    except (TypeError, ValueError) as error:
        raise Refusal(400, str(error)) from None


def _read_breakpoints(value: object) -> frozenset[tuple[int, int]]:
    if isinstance(value, list) and len(value) > MAX_BREAKPOINTS:
        raise ValueError(f"there are too many breakpoints; send at most {MAX_BREAKPOINTS}")
    if not isinstance(value, list) or not all(isinstance(pair, list) and len(pair) == 2 for pair in value):
        raise ValueError("breakpoints must be a list of [x, y] pairs")
    return frozenset((check_int("a breakpoint's x", x), check_int("a breakpoint's y", y)) for x, y in value)
