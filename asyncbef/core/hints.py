"""Hints: the likely cause of wrong output or an endless loop, with its place and its remedy."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, cast

from . import slips
from .arithmetic import CELL_RANGES, to_cell
from .characters import LOOK_ALIKES, is_visible
from .loader import MAX_CELLS
from .reach import endless_path
from .slips import Slip
from .state import State

HintCode = Literal["cell_cut", "put_outside", "not_an_instruction", "not_a_number", "input_ended", "no_halt"]

# What Funge-98 does with the characters that Befunge-93 ignores, and a way to do without it.
_FUNGE_98 = {
    **{char: (f"pushes {number}", f"write 9{number - 9}+") for number, char in enumerate("abcdef", 10)},
    "q": ("quits", "use @"),
    "'": ("pushes the next character", "put that character in double quotes"),
    ";": ("skips to the next ;", "steer round the text"),
    "r": ("reverses the direction", "use an arrow"),
    "[": ("turns left", "use an arrow"),
    "]": ("turns right", "use an arrow"),
    "x": ("sets any direction", "use an arrow"),
    "w": ("compares and turns", "use ` with _ or |"),
    "j": ("jumps over some cells", "use #"),
    "k": ("repeats the next instruction", "write a loop"),
    "n": ("clears the stack", "use $"),
    "s": ("stores into the next cell", "use p"),
    "z": ("does nothing either", "use a space"),
    "t": ("starts a thread", ""),
    "y": ("pushes facts about the system", ""),
    "=": ("runs a command", ""),
    **dict.fromkeys("io", ("reads or writes a file", "")),
    **dict.fromkeys("hlm", ("moves in a third dimension", "")),
    **dict.fromkeys("{}u", ("works on a stack of stacks", "")),
    **dict.fromkeys("()", ("loads or unloads an extension", "")),
    **dict.fromkeys(
        map(chr, range(ord("A"), ord("Z") + 1)), ("calls an extension", "bind it as a host call")
    ),
}


@dataclass(frozen=True, slots=True)
class Hint:
    """A likely cause of trouble. It never changes what the program does. `str()` gives its message."""

    code: HintCode
    position: tuple[int, int]
    """The cell, as `(x, y)`."""
    message: str

    def __str__(self) -> str:
        return self.message


def hints_of(state: State, *, cut_short: bool) -> tuple[Hint, ...]:
    """A run is `cut_short` if a quota or a cancellation has ended it."""
    if not state.slips and not cut_short:
        return ()
    hints = [
        _hint(
            state,
            cast(HintCode, slips.CODES[slip.kind]),
            slip.cell % state.width,
            slip.cell // state.width,
            _explain(state, slip),
        )
        for slip in sorted(state.slips)
    ]
    if cut_short and (path := endless_path(state)) is not None and not state.has_changed():
        columns, rows = zip(*path.cells, strict=True)
        where = f"{_span('line', rows, state.layout.first_line)}, {_span('column', columns, 1)}"
        wrapping = ", wrapping round from one edge of the playfield to the other" * path.wraps
        y, x = min(zip(rows, columns, strict=True))
        text = (
            f"no @ can be reached, so it never halts: its path runs over {where}{wrapping}; steer it to an @"
        )
        hints.append(_hint(state, "no_halt", x, y, text))
    return tuple(hints)


def _hint(state: State, code: HintCode, x: int, y: int, text: str) -> Hint:
    return Hint(code, (x, y), f"line {y + state.layout.first_line}, column {x + 1}: {text}")


def _span(noun: str, places: tuple[int, ...], origin: int) -> str:
    first, last = min(places) + origin, max(places) + origin
    return f"{noun} {first}" if first == last else f"{noun}s {first} to {last}"


def _explain(state: State, slip: Slip) -> str:
    kind, _, value, _ = slip
    if kind == slips.CELL_CUT:
        low, high = CELL_RANGES[state.dialect.cell]
        kept = to_cell(value, state.dialect.cell)
        return f"p stored {value} as {kept}, since a cell holds only {low} to {high}; use the 'wide' dialect"
    if kind == slips.PUT_OUTSIDE:
        return _explain_outside(state, slip.first, slip.second)
    if kind == slips.NOT_AN_INSTRUCTION:
        return _explain_character(chr(value) if is_visible(value, True) else "\ufffd")
    if kind == slips.NOT_A_NUMBER:
        found = repr(chr(value)) if is_visible(value, False) else f"the byte {value}"
        return (
            f"& found {found} and no number, so it gave -1 and left that unread; "
            'separate numbers with spaces, or use numbers="skip"'
        )
    reflect = ', or use eof="reflect"' * (state.dialect.eof != "reflect")
    if value < slips.MANY_END_READS:
        return f"& wanted a number, but there was no input; give the program some input{reflect}"
    return (
        f"it has read at the end of its input {value} times, so it may be waiting for more; "
        f"give it more input, or end the input with a newline{reflect}"
    )


def _explain_outside(state: State, x: int, y: int) -> str:
    cause = (
        f"p wrote to ({x}, {y}), outside the {state.width}x{state.height} playfield, so the value was lost"
    )
    width, height = max(x + 1, state.width), max(y + 1, state.height)
    if x < 0 or y < 0 or width * height > MAX_CELLS:
        return f"{cause}; no playfield has that cell, so check that it pushes the value, then x, then y"
    sizes = [f"width={width}"] * (width > state.width) + [f"height={height}"] * (height > state.height)
    return f"{cause}; use {' and '.join(sizes)}"


def _explain_character(char: str) -> str:
    cause = f"{char!r} is not a Befunge-93 instruction, so it did nothing"
    if char in LOOK_ALIKES:
        return f"{cause}; it only looks like {LOOK_ALIKES[char]}, so replace it with that"
    if char not in _FUNGE_98:
        return f"{cause}; steer round it, or put it in a string"
    meaning, instead = _FUNGE_98[char]
    return f"{cause}; in Funge-98, which asyncbef does not run, it {meaning}" + (
        instead and f"; {instead} instead"
    )


def explains(hints: tuple[Hint, ...], reason: str | None) -> bool:
    """Whether the hints are a likelier cause of an ending than that its quota was too small."""
    return bool(hints) and reason not in ("idle_time", "input")
