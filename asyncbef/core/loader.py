"""From source bytes to a playfield."""

from __future__ import annotations

from array import array
from typing import NamedTuple

from .decoding import decode
from .dialect import CELL_CODES, Dialect
from .errors import SourceError
from .instructions import SPACE
from .lint import find_warnings

MAX_SOURCE = 16 * 1024 * 1024
MAX_CELLS = 4_194_304
_NEWLINE = ord("\n")


class Layout(NamedTuple):
    """A playfield as loaded: `cells` holds it row after row."""

    width: int
    height: int
    cells: array[int]
    warnings: tuple[str, ...]


def load(source: bytes, dialect: Dialect, max_cells: int) -> Layout:
    if len(source) > MAX_SOURCE:
        raise SourceError("the source is over the limit of 16 MiB; check that it is a Befunge program")
    text = decode(source, unicode=dialect.unicode)
    line_count = text.count("\n") + (bool(text) and not text.endswith("\n"))

    width = dialect.width
    height = max(dialect.height, line_count) if dialect.grow else dialect.height
    # Checked before the split as well, since millions of empty lines would make a large list.
    _check_size(width, height, max_cells)
    lines = text.split("\n", height)[: min(height, line_count)]
    rows = [line if dialect.unicode else line.encode("utf-8", "surrogateescape") for line in lines]
    if dialect.grow:
        width = max(width, max(map(len, rows), default=0) + dialect.keep_newlines)
        _check_size(width, height, max_cells)

    code = CELL_CODES[dialect.cell]
    cells = array(code, (SPACE,)) * (width * height)
    for y, row in enumerate(rows):
        values = _to_cells(row[:width], code)
        if dialect.keep_newlines and len(values) < width:
            values.append(_NEWLINE)
        cells[y * width : y * width + len(values)] = values
    warnings = find_warnings(text, rows, width, height, unicode=dialect.unicode)
    return Layout(width, height, cells, tuple(warnings))


def _to_cells(row: bytes | str, code: str) -> array[int]:
    if isinstance(row, str):
        return array(code, list(map(ord, row)))
    # `array` reads bytes as raw memory, which suits the one-byte types alone.
    return array(code, list(row) if code == "q" else row)


def _check_size(width: int, height: int, max_cells: int) -> None:
    if width * height > max_cells:
        raise SourceError(
            f"the playfield needs at least {width}x{height} = {width * height:,} cells, over the limit "
            f"of {max_cells:,}; make the program smaller or raise max_cells"
        )
