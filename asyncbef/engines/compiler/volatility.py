"""Which cells compiled code reads at run time, and what it has seen in them.

Compiled code takes a cell for granted only at its loaded value. Once any run of the program is
known to write a cell, new code looks at it as it passes, and has a path ready for each kind of
value seen there. These are hints that all runs share: they steer speed, never results.
"""

from ...core.instructions import DIGITS, EFFECTS, HALT, SPACE, ZERO

MAX_KINDS = 8
# A program that rewrites more of its own path than this is left to the interpreters.
MAX_CELLS = 1024


class Volatility:
    def __init__(self, calls: frozenset[int]) -> None:
        self.kinds: dict[int, tuple[int, ...]] = {}
        self.active = frozenset(EFFECTS) | calls
        self.interpreted = calls | {HALT}

    @property
    def is_full(self) -> bool:
        """Once it is, nothing more may be compiled or linked, so the table stops growing."""
        return len(self.kinds) > MAX_CELLS

    def kind_of(self, value: int) -> int:
        """One value that stands for all that compile alike: every digit, or everything inert."""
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
