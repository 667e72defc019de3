"""A program's compiled code, shared by its runs, and the account that limits compiling.

The account is kept in steps. Every step that any run executes is credited to it, and a compile is
debited several times what it costs, so compiling stays a small share of a program's time.
"""

from __future__ import annotations

import weakref
from typing import Any

from ..core.program import Program, code_of
from .native.unit import NativeUnit
from .python.compiler import PythonUnit
from .recent import Recent
from .unit import Unit
from .volatility import Volatility

# A program runs this long before `auto` compiles any of it.
WARM_UP = 30_000
# Credit cannot be saved beyond this, which keeps a burst of compiling out of any one turn.
_SAVINGS = 20_000

MAX_UNITS = 256
_MAX_CALL_SETS = 4
_MAX_SAMPLES = 1024
_programs_with_code = Recent(256)
live_regions = Recent(512)


class CodeCache:
    def __init__(self, calls: frozenset[int]) -> None:
        self.volatility = Volatility(calls)
        self.units: dict[int, PythonUnit] = {}
        self.regions: dict[int, NativeUnit] = {}  # by entry
        self.entries: set[int] = set()  # where there is code of either kind, or has been
        self.credit = -WARM_UP
        self.runs = 0
        self.steps = 0
        self._samples: dict[int, int] = {}

        # The program's progress toward its next region; see `promotion`.
        self.heat = self.attempts = self.compiles = 0
        self.plans: list[Any] = []
        self._task: weakref.ref[object] | None = None

    def expect(self, task: object) -> None:
        self._task = weakref.ref(task)

    @property
    def compiling(self) -> bool:
        """True for as long as the worker holds the task, however that comes to an end."""
        return self._task is not None and self._task() is not None

    def sample(self, pc: int) -> int:
        """Count a visit to `pc` that found no code, and return how many there have been."""
        if len(self._samples) >= _MAX_SAMPLES:
            self._samples.clear()
        visits = self._samples[pc] = self._samples.get(pc, 0) + 1
        return visits

    def debit(self, cost: int) -> None:
        self.credit = min(self.credit, _SAVINGS) - cost

    def add(self, unit: PythonUnit) -> None:
        if len(self.units) >= MAX_UNITS:
            self.evict()
        self.units[unit.entry] = unit
        self.entries.add(unit.entry)
        _programs_with_code.add(self)

    def add_region(self, unit: NativeUnit) -> None:
        self.regions.update(dict.fromkeys(unit.entries, unit))
        self.entries.update(unit.entries)
        self.heat = 0
        unit.on_evict = weakref.WeakMethod(self._lose_region)
        live_regions.add(unit)

    def discard(self, unit: Unit) -> None:
        """Stop offering code that has proved out of date. Runs that have linked it may keep it."""
        if isinstance(unit, PythonUnit) and self.units.get(unit.entry) is unit:
            self.units.pop(unit.entry, None)
        elif isinstance(unit, NativeUnit):
            for entry in unit.entries:
                if self.regions.get(entry) is unit:
                    self.regions.pop(entry, None)

    def _lose_region(self, unit: NativeUnit) -> None:
        self.discard(unit)
        self.compiles -= 1  # being evicted is not the program's doing

    def evict(self) -> None:
        """Drop the Python code. Regions are evicted one by one."""
        self.units.clear()
        self.entries = set(self.regions)


def cache_for(program: Program, calls: frozenset[int]) -> CodeCache:
    """Code depends on which characters are host calls, so each set of them has its own cache."""
    cache: CodeCache | None = code_of(program).get(calls)
    if cache is None:
        if len(code_of(program)) >= _MAX_CALL_SETS:
            code_of(program).clear()
        cache = code_of(program)[calls] = CodeCache(calls)
    return cache
