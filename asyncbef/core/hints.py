"""Hints: the likely cause of wrong output or an endless loop, with its position and its remedy."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Literal, cast

from .arithmetic import CELL_RANGES, to_cell
from .calls import Signatures
from .dialect import USE_WIDE, Advice, Setting, word
from .instructions import READ_CHAR, READ_NUMBER, is_visible
from .lint import HALT_CUT_OFF, LOOK_ALIKES, QUOTE_CUT_OFF, STARTS_BLANK, TEXT_AS_CODE
from .loader import MAX_CELLS
from .pickling import pickled_by_name
from .program import Program, layout_of
from .reach import Path, endless_path, is_in_a_word, lacks_a_quote
from .state import CODES, INPUT_ENDED, MANY_END_READS, Slip, State
from .status import NEEDS_CALL, NEEDS_INPUT

HintCode = Literal[
    "cell_cut", "put_outside", "not_an_instruction", "not_a_number", "input_ended", "div_zero", "no_halt"
]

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


class _Advised:
    """Gives a hint a slot that is not a field, for the advice that its message was made from."""

    __slots__ = ("_advice",)


@pickled_by_name("code position message")
@dataclass(frozen=True, slots=True)
class Hint(_Advised):
    """A likely cause of trouble. It never changes what the program does. `str()` gives its message."""

    code: HintCode
    position: tuple[int, int]
    """The cell, as `(x, y)`."""
    message: str

    def __str__(self) -> str:
        return self.message


def advice_of(hint: Hint) -> Advice:
    """A hint that was copied, or that the application made, has only its message."""
    return getattr(hint, "_advice", (hint.message,))


def hints_of(state: State, *, cut_short: bool) -> tuple[Hint, ...]:
    """A run is `cut_short` if a quota or a cancellation has ended it. A debugger may pretend so."""
    compute = defer_hints(state, cut_short, may_wait=not state.is_cut_short and not state.input.ended)
    return () if compute is None else compute()


def defer_hints(
    state: State, cut_short: bool, may_wait: bool = False
) -> Callable[[], tuple[Hint, ...]] | None:
    """A function that gives the hints as of now, and keeps nothing of the state; `None` if there are none."""
    is_waiting = state.status is NEEDS_INPUT or state.status is NEEDS_CALL
    pc = state.pc if cut_short and not is_waiting and not state.has_changed() else None
    if not state.slips and pc is None:
        return None
    return partial(_hints, state.program, state.slips, pc, state.calls, may_wait)


def _hints(
    program: Program, noted: tuple[Slip, ...], pc: int | None, calls: Signatures, may_wait: bool
) -> tuple[Hint, ...]:
    """With a `pc`, search for an endless path from there."""
    # A program that makes host calls, or is still running and may wait for more input, loops by design.
    by_design = frozenset((*calls, READ_CHAR, READ_NUMBER) if may_wait else calls)
    eof = program.dialect.eof

    def search(reflects: bool) -> Path | None:
        return None if pc is None else endless_path(program, pc, by_design, reflects=reflects)

    path = search(eof == "reflect")
    hints = [
        _hint(
            program,
            cast(HintCode, CODES[slip.kind]),
            slip.cell % program.width,
            slip.cell // program.width,
            _explain_end(slip, eof, path is not None, lambda: search(True) is None)
            if slip.kind == INPUT_ENDED
            else _explain(program, slip, calls),
        )
        for slip in sorted(noted)
    ]
    if path is not None:
        lines = _span("line", path.rows, layout_of(program).first_line)
        where = f"{lines}, {_span('column', path.columns, 1)}"
        wrapping = ", wrapping round from one edge of the playfield to the other" * path.wraps
        text = f"no @ can be reached, so it never halts: its path runs over {where}{wrapping}; "
        hints.append(_hint(program, "no_halt", *path.first, (text, *_way_to_halt(program))))
    return tuple(hints)


def _warning_of(program: Program, fact: str) -> Advice:
    """The first warning that holds a fact about the source, as the end of a hint. Empty if there is none."""
    doubts = layout_of(program).doubts
    return next((("see ", *doubt.advice) for doubt in doubts if fact in doubt.facts), ())


def _way_to_halt(program: Program) -> Advice:
    if _warning_of(program, STARTS_BLANK):
        return ("that line is blank, so delete it",)
    if _warning_of(program, HALT_CUT_OFF):
        return "an @ in its source was cut off, so use ", USE_WIDE
    return _warning_of(program, TEXT_AS_CODE) or ("steer it to an @",)


def _hint(program: Program, code: HintCode, x: int, y: int, advice: Advice) -> Hint:
    advice = f"line {y + layout_of(program).first_line}, column {x + 1}: ", *advice
    hint = Hint(code, (x, y), word(advice))
    object.__setattr__(hint, "_advice", advice)
    return hint


def _span(noun: str, bounds: tuple[int, int], origin: int) -> str:
    first, last = bounds[0] + origin, bounds[1] + origin
    return f"{noun} {first}" if first == last else f"{noun}s {first} to {last}"


def _explain(program: Program, slip: Slip, calls: Signatures) -> Advice:
    code, value = CODES[slip.kind], slip.first
    if code == "cell_cut":
        low, high = CELL_RANGES[program.dialect.cell]
        kept = to_cell(value, program.dialect.cell)
        return f"p stored {value} as {kept}, since a cell holds only {low} to {high}; use ", USE_WIDE
    if code == "put_outside":
        return _explain_outside(program, slip.first, slip.second)
    if code == "div_zero":
        cause = f"/ divided {value} by zero, so it asked for the result, to be read from the input"
        return cause, "; check the divisor, or use ", Setting(code, "zero"), " or ", Setting(code, "fault")
    if code == "not_an_instruction":
        char = chr(value) if is_visible(value, True) else "\ufffd"
        cause = f"{char!r} is not a Befunge-93 instruction, so it did nothing; "
        return cause, *_explain_character(program, slip.cell, char, calls)
    found = repr(chr(value)) if is_visible(value, False) else f"the byte {value}"
    cause = f"& found {found} and no number, so it gave -1 and left that unread"
    return cause, "; separate numbers with spaces, or use ", Setting("numbers", "skip")


def _explain_end(slip: Slip, eof: str, is_endless: bool, can_escape: Callable[[], bool]) -> Advice:
    """An endless path `can_escape` if it would have a way out under `eof="reflect"`."""
    is_first = slip.first < MANY_END_READS
    cause = (
        "& wanted a number, but there was no input"
        if is_first
        else f"it has read at the end of its input {slip.first} times"
    )
    if is_endless:
        # Input cannot help then. Only turning back at its end can open a way out.
        if eof != "reflect" and can_escape():
            return cause, "; use ", Setting("eof", "reflect"), ", which turns it back there"
        return cause, "; no input would end it"
    if is_first:
        # Whoever chose a rule for the end of the input does not need to hear of the others.
        rules = (", or use ", Setting("eof", "zero"), " or ", Setting("eof", "reflect")) * (
            eof == "minus_one"
        )
        return cause, "; give the program some input", *rules
    # Which sign of the end the program looks for is not known, so each remedy comes with its condition.
    zero = ("; if it stops at a 0, use ", Setting("eof", "zero")) * (eof != "zero")
    newline = "; if it stops at a newline, end the input with one" * (not slip.second)
    reflect = ("; if it expects to turn back there, use ", Setting("eof", "reflect")) * (eof != "reflect")
    return cause, *zero, newline, *reflect, "; otherwise give it more input"


def _explain_outside(program: Program, x: int, y: int) -> Advice:
    size = f"{program.width}x{program.height}"
    cause = f"p wrote to ({x}, {y}), outside the {size} playfield, so the value was lost"
    width, height = max(x + 1, program.width), max(y + 1, program.height)
    if x < 0 or y < 0 or width * height > MAX_CELLS:
        return cause, "; no playfield has that cell, so check that it pushes the value, then x, then y"
    sizes = (" and ", Setting("width", width)) * (width > program.width)
    sizes += (" and ", Setting("height", height)) * (height > program.height)
    return cause, "; use ", *sizes[1:]


def _explain_character(program: Program, cell: int, char: str, calls: Signatures) -> Advice:
    warning = _warning_of(program, TEXT_AS_CODE)
    if not warning and lacks_a_quote(program, cell):
        cause = "a string on its path was not closed, so text is being run as code; "
        if _warning_of(program, QUOTE_CUT_OFF):
            return cause, "a quote was cut off, so use ", USE_WIDE
        return cause, 'add the missing "'
    if char.isascii() and ord(char.swapcase()) in calls:
        return (f"it may mean the host call {char.swapcase()}, so check the letter's case",)
    if char in LOOK_ALIKES:
        return (f"it only looks like {LOOK_ALIKES[char]}, so replace it with that",)
    if warning or char not in _FUNGE_98 or is_in_a_word(program, cell):
        return warning or ("steer round this text, or put it in a string",)
    meaning, instead = _FUNGE_98[char]
    return f"in Funge-98, which asyncbef does not run, it {meaning}", instead and f"; {instead} instead"
