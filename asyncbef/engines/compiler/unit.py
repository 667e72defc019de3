"""The base class of compiled code, for both back ends."""

from __future__ import annotations

from array import array
from collections.abc import Collection
from operator import itemgetter

from . import ir

_BYTES_PER_CELL, _BYTES_PER_SWITCH = 48, 150


class Unit:
    """A piece of compiled code, described by what it assumes and writes. Runs on any thread may share it.

    `fixed` are the cells that must hold their loaded values, and `stores` those that it writes at constant
    positions. `switches` gives the kinds of value that it handles in each volatile cell that it executes.
    """

    def __init__(self, blocks: Collection[ir.Block], loaded: array[int]) -> None:
        self.fixed = tuple({cell for block in blocks for cell in block.fixed})
        self.stores = tuple({cell for block in blocks for cell in block.stores})
        self.switches = dict(block.switch for block in blocks if block.switch)
        self.writes = any(isinstance(op, ir.Store | ir.Put) for block in blocks for op in block.ops)
        self._values = tuple(map(loaded.__getitem__, self.fixed))
        self.size = _BYTES_PER_CELL * (len(self.fixed) + len(self.stores))  # roughly, in bytes
        self.size += _BYTES_PER_SWITCH * len(self.switches)

    def changed_cells(self, cells: array[int]) -> list[int]:
        """The fixed cells whose values in `cells` are not those that this code assumes."""
        if len(self.fixed) > 1 and itemgetter(*self.fixed)(cells) == self._values:
            return []
        return [cell for cell, value in zip(self.fixed, self._values, strict=True) if cells[cell] != value]
