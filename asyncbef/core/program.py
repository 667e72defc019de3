"""A loaded program, which any number of runs share."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Hashable
from functools import lru_cache
from typing import Any
from weakref import WeakValueDictionary

from .checks import Data, check_int, to_bytes, wrong_type
from .dialect import Dialect, DialectName, to_dialect
from .loader import MAX_CELLS, MAX_SOURCE, Layout, load


class Program:
    """Befunge-93 source, loaded onto a playfield. Immutable and picklable.

    Raises `SourceError` if the source is over 16 MiB or its playfield is over `max_cells`.
    """

    __slots__ = ("__weakref__", "_dialect", "_digest", "_layout")

    def __init__(
        self, source: Data, dialect: Dialect | DialectName = "reference", *, max_cells: int = MAX_CELLS
    ) -> None:
        if not isinstance(source, Data) and isinstance(source, os.PathLike):
            raise TypeError("source must be bytes or str; to load a path, use Program.from_file")
        self._dialect = to_dialect(dialect)
        check_int("max_cells", max_cells, least=1)
        self._layout = load(to_bytes("source", source), self._dialect, max_cells)
        self._digest: bytes | None = None

    @classmethod
    def from_file(
        cls,
        path: str | os.PathLike[str],
        dialect: Dialect | DialectName = "reference",
        *,
        max_cells: int = MAX_CELLS,
    ) -> Program:
        """Load a file. Raises `OSError` if it cannot be read."""
        if not isinstance(path, str | os.PathLike):
            raise wrong_type("path", "a str or a Path", path)
        with open(path, "rb") as file:
            return cls(file.read(MAX_SOURCE + 1), dialect, max_cells=max_cells)

    @property
    def dialect(self) -> Dialect:
        return self._dialect

    @property
    def width(self) -> int:
        return self._layout.width

    @property
    def height(self) -> int:
        return self._layout.height

    @property
    def warnings(self) -> tuple[str, ...]:
        """What the loader doubted, each with its line, column, cause and remedy."""
        return self._layout.warnings

    def __reduce__(self) -> tuple[Any, ...]:
        return from_layout, (self._dialect, self._layout)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Program):
            return NotImplemented
        same_playfield = (self._dialect, self._layout[:3]) == (other._dialect, other._layout[:3])
        return same_playfield and self.warnings == other.warnings

    def __hash__(self) -> int:
        return hash((self._dialect, self.width, digest_of(self)))

    def __repr__(self) -> str:
        return f"<Program {self.width}x{self.height} of {self._dialect.cell}>"


def layout_of(program: Program) -> Layout:
    return program._layout


def digest_of(program: Program) -> bytes:
    """A hash of the playfield as loaded. With the dialect and the width, it identifies the program."""
    if program._digest is None:
        program._digest = hashlib.sha256(program._layout.cells).digest()
    return program._digest


def is_digested(program: Program) -> bool:
    return program._digest is not None


def from_layout(dialect: Dialect, layout: Layout) -> Program:
    """Pickles name this function, so it must stay here."""
    program = Program.__new__(Program)
    program._dialect, program._layout, program._digest = dialect, layout, None
    return program


_interned: WeakValueDictionary[Hashable, Program] = WeakValueDictionary()


def intern(program: Program) -> Program:
    """An equal program that has been interned before, so that restored machines share one playfield."""
    layout = program._layout
    key = digest_of(program), program.dialect, layout.width, layout.doubts, layout.first_line
    return _interned.setdefault(key, program)


# Callers who pass the same short source again share one playfield.
_load_recent = lru_cache(maxsize=64)(Program)
_SHORT_SOURCE = 4096


def to_program(program: object) -> Program:
    if isinstance(program, Program):
        return program
    if not isinstance(program, Data):
        raise wrong_type("program", "a Program or source (for a path, use Program.from_file)", program)
    source = to_bytes("program", program)
    return _load_recent(source) if len(source) <= _SHORT_SOURCE else Program(source)
