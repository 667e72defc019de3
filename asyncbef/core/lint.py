"""Warnings about source that may not load as its author meant."""

import re
from collections.abc import Iterator, Sequence

# Curly and low double quotes, and the curly ones as Windows-1252 bytes.
_QUOTES = "\u201c\u201d\u201e\udc93\udc94"
_TAB = re.compile("\t")
_TYPOGRAPHIC_QUOTE = re.compile(f"[{_QUOTES}]")
_SEVERAL_BYTES = re.compile(f"[^\0-\x7f\udc80-\udcff{_QUOTES}]")
_VISIBLE = re.compile("[^ \n]")


def find_warnings(
    text: str, rows: Sequence[bytes | str], width: int, height: int, *, unicode: bool
) -> Iterator[str]:
    """`rows` are the lines of `text` that fit the height, in cells, before they are cut to the width."""
    if where := _first_cut(text, rows, width, height):
        yield (
            f"{where}: text outside the {width}x{height} playfield is cut off; "
            "use the 'wide' dialect to load all of it"
        )
    if match := _TAB.search(text):
        yield f"{_locate(match)}: a tab is one cell, however wide it looks; replace tabs with spaces"
    if not text.isascii():
        if not unicode and (match := _SEVERAL_BYTES.search(text)):
            yield (
                f"{_locate(match)}: the non-ASCII character U+{ord(match[0]):04X} takes "
                f"{len(match[0].encode())} cells and shifts the rest of its line; "
                "use the 'unicode' dialect to give it one"
            )
        if match := _TYPOGRAPHIC_QUOTE.search(text):
            yield f'{_locate(match)}: a typographic quote does not start a string; replace it with a plain "'
    if not _VISIBLE.search(text):
        yield "line 1, column 1: the program is empty, so it never ends; add an @ to halt"


def _locate(match: re.Match[str]) -> str:
    text, index = match.string, match.start()
    line = text.count("\n", 0, index) + 1
    column = index - text.rfind("\n", 0, index)
    return f"line {line}, column {column}"


def _first_cut(text: str, rows: Sequence[bytes | str], width: int, height: int) -> str | None:
    for number, row in enumerate(rows, 1):
        if len(row) > width:
            rest = row[width:]
            if kept := len(rest.lstrip(b" ") if isinstance(rest, bytes) else rest.lstrip(" ")):
                before = row[: len(row) - kept]
                characters = before.decode(errors="ignore") if isinstance(before, bytes) else before
                return f"line {number}, column {len(characters) + 1}"
    if text.count("\n") >= height:
        below = len(text) - len(text.split("\n", height)[height])
        if match := _VISIBLE.search(text, below):
            return _locate(match)
    return None
