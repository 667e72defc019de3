"""Warnings about source that may not load as its author meant."""

import codecs
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

from .dialect import USE_UNICODE, USE_WIDE, Advice, word
from .framing import format_of
from .instructions import EFFECTS
from .lazy import Lazy

# Characters that pasted source brings with it, each with the instructions that it looks like.
LOOK_ALIKES = {
    char: meant
    for chars, meant in {
        "\u2010\u2011\u2012\u2013\u2014\u2015\u2212": "-",
        "\u00d7\u2217": "*",
        "\u00f7\u2044\u2215": "/",
        "\u00a6\u2223": "|",
        "\u02c6\u2191": "^",
        "\u2193": "v",
        "\u2039\u2190": "<",
        "\u203a\u2192": ">",
        "\u02dc\u223c": "~",
        "\u2026": "...",
    }.items()
    for char in chars
} | {chr(0xFEE0 + op): chr(op) for op in EFFECTS}  # the full-width forms

# The soft hyphen, zero-width characters and direction marks, as the inside of a regular expression's class.
_ZERO_WIDTH = "\u00ad\u061c\u200b-\u200f\u202a-\u202e\u2060-\u2064\u2066-\u2069\ufeff"

# Curly and low double quotes, and the curly ones as Windows-1252 bytes.
_QUOTES = "\u201c\u201d\u201e\udc93\udc94"
_MEANT = LOOK_ALIKES | dict.fromkeys("\udc96\udc97", "-")  # with the dashes of Windows-1252
_ALIKE = "".join(_MEANT)
_TAB = re.compile("\t")
# Few sources need these, so `re` compiles them on first use.
_TYPOGRAPHIC_QUOTE = f"[{_QUOTES}]"
_INVISIBLE = f"[{_ZERO_WIDTH}]"
# Between quotes on one line, such a character is likely to be meant as text.
_ALIKE_OUTSIDE_STRINGS = f'(?:[^"{_ALIKE}]++|"[^"\\n]*+"|")*+(?=[{_ALIKE}])'
_SEVERAL_BYTES = f"[^\0-\x7f\udc80-\udcff{_QUOTES}{_ZERO_WIDTH}]"
_SEVERAL_BYTES_UNALIKE = f"[^\0-\x7f\udc80-\udcff{_QUOTES}{_ZERO_WIDTH}{_ALIKE}]"
_VISIBLE = re.compile("[^ \n]")
_FENCE = re.compile("[ \n]*+```")
_BLANK_LINE = re.compile("[ \t]*+\n")
_ESCAPES = {"&lt;": "<", "&gt;": ">", "&amp;": "&", "&quot;": '"'} | {f"&#{ord(c)};": c for c in '<>&"'}
_ESCAPE = re.compile("|".join(_ESCAPES))
_FILE_NAME = re.compile(r'(?i)[^\n"@]{0,255}\w\.(?:bf|bf?9[38]|bef?|befunge|txt)\s{0,9}')

# A program does not keep its source, so its doubts hold the facts about it that a hint may need.
STARTS_BLANK, HALT_CUT_OFF, QUOTE_CUT_OFF = "starts_blank", "halt_cut_off", "quote_cut_off"
TEXT_AS_CODE = "text_as_code"  # what was not meant as instructions is likely to be executed
_MISSED = ("@", "an @", HALT_CUT_OFF), ('"', "a quote", QUOTE_CUT_OFF)


class Doubt(NamedTuple):
    """What a warning is made from. Pickles hold these fields by position."""

    line: int
    """As in the file, from 1."""
    column: int
    """In characters, from 1."""
    advice: Advice
    facts: tuple[str, ...]


class Warnings(Lazy[tuple[str, ...]]):
    """A program's warnings as Python words them, and the `doubts` behind them. Both are found on demand."""

    __slots__ = ("doubts",)

    def __init__(self, find: Callable[[], tuple[Doubt, ...]]) -> None:
        self.doubts = Lazy(find)
        super().__init__(partial(_word_all, self.doubts))

    def __reduce__(self) -> tuple[Any, ...]:
        return known_warnings, (self.doubts.get(),)


def _word_all(doubts: Lazy[tuple[Doubt, ...]]) -> tuple[str, ...]:
    return tuple(word(doubt.advice) for doubt in doubts.get())


def known_warnings(doubts: tuple[Doubt, ...]) -> Warnings | tuple[()]:
    """Pickles name this function, so it must stay here."""
    return Warnings(lambda: doubts) if doubts else ()


def read_old_warning(text: str) -> Doubt:
    """Early snapshots and pickles kept only words. These are their words, so they never change."""
    place = re.match(r"line (\d{1,18}), column (\d{1,18}): ", text)
    line, column = map(int, place.groups()) if place else (1, 1)
    missed = text.partition("cut off, including")[2]
    found = {
        STARTS_BLANK: "the first line is blank" in text,
        HALT_CUT_OFF: "an @" in missed,
        QUOTE_CUT_OFF: "a quote" in missed,
        TEXT_AS_CODE: "this code fence is run" in text or "a typographic quote" in text,
    }
    presets = {"the 'wide' dialect": USE_WIDE, "the 'unicode' dialect": USE_UNICODE}
    advice = tuple(
        presets.get(piece, piece) for piece in re.split(f"({'|'.join(presets)})", text, maxsplit=1)
    )
    return Doubt(line, column, advice, tuple(fact for fact in found if found[fact]))


Position = tuple[int, int]  # the row and the character in it, from 0
_Finding = tuple[Position, Advice, *tuple[str, ...]]  # the facts come last


def find_warnings(
    text: str, rows: Sequence[bytes | str], width: int, height: int, first_line: int, *, unicode: bool
) -> Iterator[Doubt]:
    """`rows` are the lines of `text` that fit the height, in cells, before they are cut to the width."""
    cut_at = _first_cut(text, rows, width, height)
    loaded = (
        text
        if cut_at is None and text.isascii() and "\t" not in text
        else "\n".join(_cut(row, width) for row in rows)
    )
    found = [*_instead_of_source(text)] or [
        *_in_layout(text, loaded, cut_at, width, height),
        *(() if loaded.isascii() else _in_characters(loaded, unicode)),
    ]
    for (row, index), advice, *facts in found:
        line, column = row + first_line, index + 1
        yield Doubt(line, column, (f"line {line}, column {column}: ", *advice), tuple(facts))


def _cut(row: bytes | str, width: int) -> str:
    """The characters of a row that are loaded whole. No other can shift a line or be mistaken for another."""
    if isinstance(row, str):
        return row[:width]
    return codecs.utf_8_decode(row[:width], "surrogateescape", len(row) <= width)[0]


def _instead_of_source(text: str) -> Iterator[_Finding]:
    if kind := format_of(text[:16].encode(errors="replace")):
        yield (0, 0), (f"this is a {kind.noun}, not source; open it with {kind.opener}",), TEXT_AS_CODE
    if _FILE_NAME.fullmatch(text):
        advice = "this is a file's name, not source; give the text in the file, or use Program.from_file"
        yield (0, 0), (advice,), TEXT_AS_CODE


def _in_layout(
    text: str, loaded: str, cut_at: Position | None, width: int, height: int
) -> Iterator[_Finding]:
    if cut_at is not None:
        missed = {fact: name for char, name, fact in _MISSED if text.count(char) > loaded.count(char)}
        including = f", including {' and '.join(missed.values())}" if missed else ""
        cause = f"text outside the {width}x{height} playfield is cut off{including}"
        yield cut_at, (f"{cause}; use ", USE_WIDE, " to load all of it"), *missed
    if match := _TAB.search(loaded):
        advice = "a tab is one cell, however wide it looks; replace tabs with spaces"
        yield _locate(loaded, match.start()), (advice,)
    if match := _ESCAPE.search(loaded):
        advice = (
            f"{match[0]} is how HTML escapes {_ESCAPES[match[0]]}; replace each escape with its character"
        )
        yield _locate(loaded, match.start()), (advice,), TEXT_AS_CODE
    if not _VISIBLE.search(text):
        yield (0, 0), ("the program is empty, so it never ends; add an @ to halt",)
    elif match := _FENCE.match(text):
        advice = "this code fence is run, as the source does not end with one; end it there"
        yield _locate(text, match.end() - 3), (advice,), TEXT_AS_CODE
    # Three backticks that neither start a line nor have a partner may be three comparisons.
    elif (at := loaded.find("```")) >= 0 and ("\n```" in loaded or text.count("```") > 1):
        advice = "the text before this code fence is run, and so is the fence; keep only the program"
        yield _locate(loaded, at), (advice,), TEXT_AS_CODE
    elif _BLANK_LINE.match(text):
        advice = "the first line is blank, and the program starts there and never leaves it; delete that line"
        yield (0, 0), (advice,), STARTS_BLANK


def _in_characters(text: str, unicode: bool) -> Iterator[_Finding]:
    alike = re.match(_ALIKE_OUTSIDE_STRINGS, text)
    if not unicode and (match := re.search(_SEVERAL_BYTES_UNALIKE if alike else _SEVERAL_BYTES, text)):
        cause = f"the non-ASCII character {_name(match[0])} takes {len(match[0].encode())} cells"
        remedy = "use ", USE_UNICODE, " to give it one"
        yield _locate(text, match.start()), (f"{cause} and shifts the rest of its line; ", *remedy)
    if match := re.search(_TYPOGRAPHIC_QUOTE, text):
        cause = "a typographic quote does not start a string"
        yield _locate(text, match.start()), (f'{cause}; replace it with a plain "',), TEXT_AS_CODE
    if match := re.search(_INVISIBLE, text):
        cause = f"the invisible character {_name(match[0])} shifts the rest of its line"
        yield _locate(text, match.start()), (f"{cause}; delete it",)
    if alike:
        char = text[alike.end()]
        cause = f"the character {_name(char)} looks like {_MEANT[char]} but is not an instruction"
        yield _locate(text, alike.end()), (f"{cause}; replace it with a plain {_MEANT[char]}",)


def _name(char: str) -> str:
    return f"0x{ord(char) & 0xFF:02X}" if "\udc80" <= char <= "\udcff" else f"U+{ord(char):04X}"


def _locate(text: str, index: int) -> Position:
    return text.count("\n", 0, index), index - text.rfind("\n", 0, index) - 1


def _first_cut(text: str, rows: Sequence[bytes | str], width: int, height: int) -> Position | None:
    for number, row in enumerate(rows):
        if len(row) > width:
            rest = row[width:]
            if kept := len(rest.lstrip(b" ") if isinstance(rest, bytes) else rest.lstrip(" ")):
                before = row[: len(row) - kept]
                characters = before.decode(errors="ignore") if isinstance(before, bytes) else before
                return number, len(characters)
    if text.count("\n") >= height:
        below = len(text) - len(text.split("\n", height)[height])
        if match := _VISIBLE.search(text, below):
            return _locate(text, match.start())
    return None
