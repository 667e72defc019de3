"""Which cells a program rewrites, and the values that have been seen in them.

Compiled code normally assumes that a cell keeps its loaded value. Once any run of the program is known to
write a cell, that cell is volatile: new code reads it at run time, and has a path for each kind of value
seen there. All runs share this record. It affects speed, never results.
"""

from ...core.instructions import DIGITS, EFFECTS, HALT, SPACE, ZERO

MAX_KINDS = 8
# A program that rewrites more of its own path than this is left to the interpreters.
MAX_CELLS = 1024


class Volatility:
    """The volatile cells of one program. `kinds` maps each to the kinds of value seen in it."""

    def __init__(self, calls: frozenset[int]) -> None:
        self.kinds: dict[int, tuple[int, ...]] = {}
        self.active = frozenset(EFFECTS) | calls
        self.interpreted = calls | {HALT}

    @property
    def is_full(self) -> bool:
        """Whether there are too many volatile cells. Nothing more is then compiled or linked."""
        return len(self.kinds) > MAX_CELLS

    def kind_of(self, value: int) -> int:
        """The value that represents all that compile alike: `0` for digits, a space for non-instructions."""
        if value not in self.active:
            return SPACE
        return ZERO if value in DIGITS else value

    def mark(self, cell: int) -> None:
        self.kinds.setdefault(cell, ())

    def observe(self, cell: int, value: int) -> tuple[int, ...]:
        """Note that a volatile cell holds `value`, and return the kinds to provide for."""
        kinds = self.kinds.get(cell, ())
        kind = self.kind_of(value)
        if kind not in kinds and kind not in self.interpreted and len(kinds) < MAX_KINDS:
            kinds += (kind,)
        self.kinds[cell] = kinds
        return kinds
