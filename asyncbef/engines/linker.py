"""The compiled code that is right for one run's playfield.

Two things hold for the linked units whenever compiled code is entered:

1. Each cell that one of them takes for granted holds its loaded value, and is flagged in
   `state.live` (or the run has never written at all).
2. None of them has a constant store to such a cell.

Every other write looks at the flag, and goes through the interpreter if it is set. So a `p` takes
effect on the very next step, and one run's writes never show in another.
"""

from __future__ import annotations

from collections.abc import Iterable

from ..core.arithmetic import HIGHEST
from ..core.state import State
from .cache import MAX_UNITS, CodeCache
from .native.unit import NativeUnit
from .python.compiler import Function, PythonUnit
from .unit import Unit


class Linker:
    __slots__ = ("_cache", "_state", "_units", "functions", "regions", "stride")

    def __init__(self, state: State, cache: CodeCache) -> None:
        self._state = state
        self._cache = cache
        self._units: list[Unit] = []
        self.functions: dict[int, Function] = {}
        self.regions: dict[int, NativeUnit] = {}
        self.stride = HIGHEST  # the least of the Python units'

    def link(self, unit: Unit) -> bool:
        """Start using `unit`, or return False if it is wrong for this run."""
        state, volatility = self._state, self._cache.volatility
        if len(self._units) >= MAX_UNITS:
            self.unlink(self._units)
        # Until a run writes, its playfield is the loaded one, for which all code is right.
        if unit.writes or state.writable:
            for cell in unit.changed_cells(state.cells):
                volatility.mark(cell)
            # Every constant store is to a volatile cell, so this also upholds the second rule.
            if not volatility.kinds.keys().isdisjoint(unit.fixed):
                self._cache.discard(unit)
                return False
            live = self._live_flags()
            self._unlink_covering([cell for cell in unit.stores if live[cell]])
            for cell in unit.fixed:
                live[cell] = 1

        self._units.append(unit)
        if isinstance(unit, PythonUnit):
            self.functions[unit.entry] = unit.function
            self.stride = min(self.stride, unit.stride)
        elif isinstance(unit, NativeUnit):
            self.regions.update(dict.fromkeys(unit.entries, unit))
            # A Python loop inside the region would never come out at one of its entries.
            self.unlink(
                old for old in self._units if isinstance(old, PythonUnit) and old.entry in unit.covered
            )
        return True

    def is_in_region(self, pc: int) -> bool:
        return any(pc in unit.covered for unit in self._units if isinstance(unit, NativeUnit))

    def unlink(self, units: Iterable[Unit]) -> None:
        for unit in list(units):
            self._units.remove(unit)
            if isinstance(unit, PythonUnit):
                del self.functions[unit.entry]
            else:
                self.regions = {entry: other for entry, other in self.regions.items() if other is not unit}

    def absorb_writes(self) -> None:
        """Drop the code that the interpreter's writes have made wrong."""
        state = self._state
        if state.live is None:
            self.unlink(self._units)
        else:
            self._unlink_covering(state.rewritten)
        for cell in state.rewritten:
            self._cache.volatility.mark(cell)
        state.rewritten = ()

    def learn_cell(self, cell: int) -> None:
        """Compiled code left at a volatile cell. Drop it if new code would have a path for the value."""
        volatility, value = self._cache.volatility, self._state.cells[cell]
        kind = volatility.kind_of(value)
        if kind in volatility.observe(cell, value):
            lacking = [unit for unit in self._units if kind not in unit.switches.get(cell, (kind,))]
            self.unlink(lacking)
            for unit in lacking:
                self._cache.discard(unit)

    def _live_flags(self) -> bytearray:
        state = self._state
        if state.live is None:
            self.unlink(self._units)  # they were linked with no flags
            state.make_writable()
            state.live = bytearray(len(state.cells))
        return state.live

    def _unlink_covering(self, cells: Iterable[int]) -> None:
        if written := set(cells):
            self.unlink(unit for unit in self._units if not written.isdisjoint(unit.fixed))
            live = self._live_flags()
            for cell in written:
                live[cell] = 0
