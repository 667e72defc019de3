"""From source bytes to a playfield."""

from __future__ import annotations

import sys
from array import array
from functools import partial
from typing import Any, NamedTuple

from .decoding import decode
from .dialect import CELL_CODES, Dialect
from .errors import SourceError
from .instructions import SPACE
from .lazy import Lazy
from .lint import find_warnings
from .wrapping import unwrap

MAX_SOURCE = 16 * 1024 * 1024
MAX_CELLS = 4_194_304
# Source of up to so many characters is kept until its warnings are read. Longer source is checked at once.
_KEPT_SOURCE = 512


class Layout(NamedTuple):
    """A playfield as loaded: `cells` holds it row after row.

    A pickled `Program` holds these fields by position, so a new one goes last and has a default.
    """

    width: int
    height: int
    cells: array[int]
    lazy_warnings: Lazy[tuple[str, ...]] | tuple[str, ...]
    first_line: int = 1
    """The number in the file of the top row."""

    @property
    def warnings(self) -> tuple[str, ...]:
        found = self.lazy_warnings
        return found.get() if isinstance(found, Lazy) else found

    def __reduce__(self) -> tuple[Any, ...]:
        return Layout, (self.width, self.height, self.cells, self.warnings, self.first_line)


def load(source: bytes, dialect: Dialect, max_cells: int) -> Layout:
    if len(source) > MAX_SOURCE:
        raise SourceError("the source is over the limit of 16 MiB; check that it is a Befunge program")
    text, first_line = unwrap(decode(source, unicode=dialect.unicode))
    width, height = dialect.width, dialect.height
    if dialect.grow:
        height = max(height, text.count("\n") + (not text.endswith("\n")))
    # Checked before the split as well, since millions of empty lines would make a large list.
    _check_size(width, height, max_cells)
    rows = _rows(text, height, dialect.unicode)
    if dialect.grow:
        width = max(width, max(map(len, rows), default=0) + dialect.keep_newlines)
        _check_size(width, height, max_cells)

    cells = _lay_out(rows, width, height, dialect)
    if len(text) <= _KEPT_SOURCE:
        later = partial(_warnings, text, width, height, first_line, dialect.unicode)
        return Layout(width, height, cells, Lazy(later), first_line)
    warnings = find_warnings(text, rows, width, height, first_line, unicode=dialect.unicode)
    return Layout(width, height, cells, tuple(warnings), first_line)


def _rows(text: str, height: int, unicode: bool) -> list[Any]:
    """The lines that fit the height: as text with `unicode`, and otherwise as bytes."""
    rows: list[Any] = (
        text.split("\n", height) if unicode else text.encode("utf-8", "surrogateescape").split(b"\n", height)
    )
    if len(rows) > height or not rows[-1]:
        rows.pop()
    return rows


def _warnings(text: str, width: int, height: int, first_line: int, unicode: bool) -> tuple[str, ...]:
    return tuple(
        find_warnings(text, _rows(text, height, unicode), width, height, first_line, unicode=unicode)
    )


def _lay_out(rows: list[Any], width: int, height: int, dialect: Dialect) -> array[int]:
    """Whole buffers are copied at once. An object for each cell would cost more than most programs' runs."""
    if dialect.keep_newlines:
        rows = [row + ("\n" if dialect.unicode else b"\n") for row in rows]
    padded = [row[:width].ljust(width) for row in rows]
    code = CELL_CODES[dialect.cell]
    if code != "q":
        return array(code, b"".join(padded).ljust(width * height))
    raw = bytearray(SPACE.to_bytes(8, "little")) * (width * height)
    if not dialect.unicode:
        raw[: 8 * width * len(rows) : 8] = b"".join(padded)
    else:
        points = "".join(padded).encode("utf-32-le", "surrogatepass")
        for byte in range(3):
            raw[byte : 2 * len(points) : 8] = points[byte::4]
    cells = array(code, raw)
    if sys.byteorder == "big":
        cells.byteswap()
    return cells


def _check_size(width: int, height: int, max_cells: int) -> None:
    if width * height > max_cells:
        raise SourceError(
            f"the playfield needs at least {width}x{height} = {width * height:,} cells, over the limit "
            f"of {max_cells:,}; make the program smaller or raise max_cells"
        )
