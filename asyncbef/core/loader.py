"""From the bytes that an editor saved to a playfield: decoding, unwrapping, and laying out the cells."""

from __future__ import annotations

import codecs
import re
import sys
from array import array
from functools import partial
from typing import Any, NamedTuple

from .dialect import CELL_CODES, Dialect
from .errors import SourceError
from .instructions import SPACE
from .lint import Doubt, Warnings, find_warnings, known_warnings, read_old_warning

MAX_SOURCE = 16 * 1024 * 1024
MAX_CELLS = 4_194_304
# Source of up to so many characters is kept until its warnings are read. Longer source is checked at once.
_KEPT_SOURCE = 512

# UTF-32 comes first: its little-endian mark begins with UTF-16's.
_WIDE_ENCODINGS = {
    "utf-32-le": codecs.BOM_UTF32_LE,
    "utf-32-be": codecs.BOM_UTF32_BE,
    "utf-16-le": codecs.BOM_UTF16_LE,
    "utf-16-be": codecs.BOM_UTF16_BE,
}
_NO_BREAK_SPACES = "\u00a0\u2007\u202f"
_ESCAPED_BYTE = re.compile("[\udc80-\udcff]")
# Windows-1252 leaves five bytes undefined; as in browsers, they stand for themselves.
_WINDOWS_1252 = {
    0xDC00 + byte: bytes((byte,)).decode("cp1252", "ignore") or chr(byte) for byte in range(0x80, 0x100)
}

# A Markdown code fence: its indent, its backticks, and the rest of its line if blank or a language.
_OPENING_FENCE = re.compile(r"(?:[ \t]*+\n)*+( *+)(`{3,}+)(?:[ \t]*+(?:[A-Za-z][\w+#.-]{1,30}+[ \t]*+)?\n)?")


class Layout(NamedTuple):
    """A playfield as loaded: `cells` holds it row after row.

    A pickled `Program` holds these fields by position, so a new one goes last and has a default.
    """

    width: int
    height: int
    cells: array[int]
    lazy_warnings: Warnings | tuple[str, ...]
    """A tuple is empty, or comes from an early snapshot or pickle."""
    first_line: int = 1
    """The number in the file of the top row."""

    @property
    def warnings(self) -> tuple[str, ...]:
        found = self.lazy_warnings
        return found.get() if isinstance(found, Warnings) else found

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        found = self.lazy_warnings
        return found.doubts.get() if isinstance(found, Warnings) else tuple(map(read_old_warning, found))


def load(source: bytes, dialect: Dialect, max_cells: int) -> Layout:
    if len(source) > MAX_SOURCE:
        raise SourceError("the source is over the limit of 16 MiB; check that it is a Befunge program")
    text, first_line = _unwrap(_decode(source, unicode=dialect.unicode))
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
    find = partial(_doubts, text, width, height, first_line, dialect.unicode)
    warnings = Warnings(find) if len(text) <= _KEPT_SOURCE else known_warnings(find(rows))
    return Layout(width, height, cells, warnings, first_line)


def _rows(text: str, height: int, unicode: bool) -> list[Any]:
    """The lines that fit the height: as text with `unicode`, and otherwise as bytes."""
    rows: list[Any] = (
        text.split("\n", height) if unicode else text.encode("utf-8", "surrogateescape").split(b"\n", height)
    )
    if len(rows) > height or not rows[-1]:
        rows.pop()
    return rows


def _doubts(
    text: str, width: int, height: int, first_line: int, unicode: bool, rows: list[Any] | None = None
) -> tuple[Doubt, ...]:
    rows = rows or _rows(text, height, unicode)
    return tuple(find_warnings(text, rows, width, height, first_line, unicode=unicode))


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


def _decode(source: bytes, *, unicode: bool) -> str:
    """Text with one kind of line end.

    Bytes that are not UTF-8 travel as Python's escape surrogates, so they can be put back as they were.
    """
    text = source.decode() if source.isascii() and 0 not in source else _decode_wide(source)
    if text is None:
        text = source.removeprefix(codecs.BOM_UTF8).decode("utf-8", "surrogateescape")
    if not text.isascii():
        if unicode and _ESCAPED_BYTE.search(text):
            text = text.translate(_WINDOWS_1252)
        if not _ESCAPED_BYTE.search(text):
            for space in _NO_BREAK_SPACES:
                text = text.replace(space, " ")
    return text.replace("\r\n" if "\n" in text else "\r", "\n")


def _decode_wide(source: bytes) -> str | None:
    """Decode UTF-16 or UTF-32, or return None if the source is neither."""
    for encoding, mark in _WIDE_ENCODINGS.items():
        if source.startswith(mark):
            try:
                return source[len(mark) :].decode(encoding)
            except UnicodeDecodeError as error:
                raise SourceError(
                    f"the source starts as {encoding.upper()} but breaks at byte "
                    f"{error.start + len(mark)} ({error.reason}); save it again as UTF-8"
                ) from None
    if b"\0" not in source:
        return None
    # With no byte-order mark, accept an encoding only if it accounts for every zero byte and gives mostly
    # ASCII.
    for encoding in _WIDE_ENCODINGS:
        try:
            text = source.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text and 2 * len(text.encode("ascii", "ignore")) > len(text):
            return text
    return None


def _unwrap(text: str) -> tuple[str, int]:
    """The program without a code fence or a shebang line, and the number of its first line in the file."""
    first_line = 1
    if opening := _OPENING_FENCE.match(text):
        indent, fence = opening.groups()
        rest = text[opening.end() :].rstrip()
        if rest.endswith(fence):
            first_line += opening[0].count("\n")
            text = rest.removesuffix(fence)
            before, newline, last = text.rpartition("\n")
            if not last.strip(" `"):  # the closing fence has a line of its own
                text = before + newline
            if indent:
                text = re.sub(f"(?m)^ {{1,{len(indent)}}}", "", text)
    if text.startswith("#!/"):
        text, first_line = text.partition("\n")[2], first_line + 1
    return text, first_line
