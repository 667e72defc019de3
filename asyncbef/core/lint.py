"""Warnings about source that may not load as its author meant."""

import codecs
import re
from collections.abc import Iterator, Sequence

from .characters import LOOK_ALIKES, ZERO_WIDTH

# Curly and low double quotes, and the curly ones as Windows-1252 bytes.
_QUOTES = "\u201c\u201d\u201e\udc93\udc94"
_MEANT = LOOK_ALIKES | dict.fromkeys("\udc96\udc97", "-")  # with the dashes of Windows-1252
_ALIKE = "".join(_MEANT)
_TAB = re.compile("\t")
# Few sources need these, so `re` compiles them on first use.
_TYPOGRAPHIC_QUOTE = f"[{_QUOTES}]"
_INVISIBLE = f"[{ZERO_WIDTH}]"
# Between quotes on one line, such a character is likely to be meant as text.
_ALIKE_OUTSIDE_STRINGS = f'(?:[^"{_ALIKE}]++|"[^"\\n]*+"|")*+(?=[{_ALIKE}])'
_SEVERAL_BYTES = f"[^\0-\x7f\udc80-\udcff{_QUOTES}{ZERO_WIDTH}]"
_SEVERAL_BYTES_UNALIKE = f"[^\0-\x7f\udc80-\udcff{_QUOTES}{ZERO_WIDTH}{_ALIKE}]"
_VISIBLE = re.compile("[^ \n]")
_FENCE = re.compile("[ \n]*+```")
_BLANK_LINE = re.compile("[ \t]*+\n")

# A program keeps its warnings but not its source, so a hint learns of these two things from their words.
_STARTS_BLANK = "the first line is blank"
_MISSED = {"@": "an @", '"': "a quote"}  # named if they are in the text that is cut off

Position = tuple[int, int]  # the row and the character in it, from 0


def find_warnings(
    text: str, rows: Sequence[bytes | str], width: int, height: int, first_line: int, *, unicode: bool
) -> Iterator[str]:
    """`rows` are the lines of `text` that fit the height, in cells, before they are cut to the width."""
    cut_at = _first_cut(text, rows, width, height)
    loaded = (
        text
        if cut_at is None and text.isascii() and "\t" not in text
        else "\n".join(_cut(row, width) for row in rows)
    )
    found = [
        *_in_layout(text, loaded, cut_at, width, height),
        *(() if loaded.isascii() else _in_characters(loaded, unicode)),
    ]
    for (row, column), message in found:
        yield f"line {row + first_line}, column {column + 1}: {message}"


def was_cut_off(char: str, warnings: Sequence[str]) -> bool:
    """Whether the source had `char`, which is `@` or `"`, outside the playfield."""
    return any(_MISSED[char] in warning.partition("cut off, including")[2] for warning in warnings)


def starts_blank(warnings: Sequence[str]) -> bool:
    return any(_STARTS_BLANK in warning for warning in warnings)


def _cut(row: bytes | str, width: int) -> str:
    """The characters of a row that are loaded whole. No other can shift a line or be mistaken for another."""
    if isinstance(row, str):
        return row[:width]
    return codecs.utf_8_decode(row[:width], "surrogateescape", len(row) <= width)[0]


def _in_layout(
    text: str, loaded: str, cut_at: Position | None, width: int, height: int
) -> Iterator[tuple[Position, str]]:
    if cut_at is not None:
        missed = " and ".join(name for char, name in _MISSED.items() if text.count(char) > loaded.count(char))
        cause = f"text outside the {width}x{height} playfield is cut off" + (
            missed and f", including {missed}"
        )
        yield cut_at, f"{cause}; use the 'wide' dialect to load all of it"
    if match := _TAB.search(loaded):
        yield (
            _locate(loaded, match.start()),
            "a tab is one cell, however wide it looks; replace tabs with spaces",
        )
    if not _VISIBLE.search(text):
        yield (0, 0), "the program is empty, so it never ends; add an @ to halt"
    elif match := _FENCE.match(text):
        yield (
            _locate(text, match.end() - 3),
            "this code fence is run, as the source does not end with one; end it there",
        )
    elif _BLANK_LINE.match(text):
        yield (
            (0, 0),
            f"{_STARTS_BLANK}, and the program starts there and never leaves it; delete that line",
        )


def _in_characters(text: str, unicode: bool) -> Iterator[tuple[Position, str]]:
    alike = re.match(_ALIKE_OUTSIDE_STRINGS, text)
    if not unicode and (match := re.search(_SEVERAL_BYTES_UNALIKE if alike else _SEVERAL_BYTES, text)):
        cause = f"the non-ASCII character {_name(match[0])} takes {len(match[0].encode())} cells"
        remedy = "use the 'unicode' dialect to give it one"
        yield _locate(text, match.start()), f"{cause} and shifts the rest of its line; {remedy}"
    if match := re.search(_TYPOGRAPHIC_QUOTE, text):
        yield (
            _locate(text, match.start()),
            'a typographic quote does not start a string; replace it with a plain "',
        )
    if match := re.search(_INVISIBLE, text):
        cause = f"the invisible character {_name(match[0])} shifts the rest of its line"
        yield _locate(text, match.start()), f"{cause}; delete it"
    if alike:
        char = text[alike.end()]
        cause = f"the character {_name(char)} looks like {_MEANT[char]} but is not an instruction"
        yield _locate(text, alike.end()), f"{cause}; replace it with a plain {_MEANT[char]}"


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
