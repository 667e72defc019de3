"""A program's compiled code, shared by its runs, and the account that limits compiling.

The account is kept in steps. Every step that any run executes is credited to it, and a compile is
debited several times what it costs, so compiling stays a small share of a program's time.
"""

from __future__ import annotations

from ..core.program import Program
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


class CodeCache:
    def __init__(self, calls: frozenset[int]) -> None:
        self.volatility = Volatility(calls)
        self.units: dict[int, PythonUnit] = {}
        self.credit = -WARM_UP
        self.runs = 0
        self.steps = 0
        self._samples: dict[int, int] = {}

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
        _programs_with_code.add(self)

    def discard(self, unit: Unit) -> None:
        """Stop offering code that has proved out of date. Runs that have linked it may keep it."""
        if isinstance(unit, PythonUnit) and self.units.get(unit.entry) is unit:
            self.units.pop(unit.entry, None)

    def evict(self) -> None:
        self.units.clear()


def cache_for(program: Program, calls: frozenset[int]) -> CodeCache:
    """Code depends on which characters are host calls, so each set of them has its own cache."""
    cache: CodeCache | None = program._code.get(calls)
    if cache is None:
        if len(program._code) >= _MAX_CALL_SETS:
            program._code.clear()
        cache = program._code[calls] = CodeCache(calls)
    return cache
