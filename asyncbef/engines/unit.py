"""What every piece of compiled code says about itself, whichever back end made it."""

from __future__ import annotations

from array import array
from collections.abc import Collection
from operator import itemgetter

from . import ir


class Unit:
    """Any number of runs, on any threads, share one."""

    def __init__(self, blocks: Collection[ir.Block], loaded: array[int]) -> None:
        self.fixed = tuple({cell for block in blocks for cell in block.fixed})
        self.stores = tuple({cell for block in blocks for cell in block.stores})
        self.switches = dict(block.switch for block in blocks if block.switch)
        self.writes = any(isinstance(op, ir.Store | ir.Put) for block in blocks for op in block.ops)
        self._loaded = loaded

    def changed_cells(self, cells: array[int]) -> list[int]:
        """The cells that this code takes for granted, but that differ in `cells`."""
        if cells is self._loaded or not self.fixed:
            return []
        read = itemgetter(*self.fixed)
        if read(cells) == read(self._loaded):
            return []
        return [cell for cell in self.fixed if cells[cell] != self._loaded[cell]]
