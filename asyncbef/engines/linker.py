"""Checks shared compiled code against one run's playfield, enters it, and drops it when it is out of date.

A unit is compiled on the assumption that certain cells, its `fixed` cells, keep the values that they were
loaded with. Two things hold for the linked units whenever compiled code is entered:

- Each fixed cell holds its loaded value, and is flagged in `state.live` (or the run has never written).
- No unit writes to a fixed cell with a `p` whose coordinates are constants.

Every other write tests the cell's flag, and goes through the Python interpreter if it is set. That drops
the flags, and with them every link. So a `p` takes effect on the very next step, one run's writes never
show in another, and unlinking costs nothing however much was linked.
"""

from __future__ import annotations

from ..core.arithmetic import HIGHEST
from ..core.state import State
from .cache import MAX_UNITS, ProgramCode
from .calls import CallHandler
from .compiler.ir import MAX_REACH, Unit
from .native.unit import NativeUnit
from .python.compiler import Function, PythonUnit


class Linker:
    """The units that one run may execute, by the program counters at which they are entered."""

    __slots__ = ("_code", "_state", "_switching", "functions", "regions", "stride")

    def __init__(self, state: State, code: ProgramCode) -> None:
        self._state, self._code = state, code
        self._unlink_all()

    def _unlink_all(self) -> None:
        self._state.live = None
        self.functions: dict[int, Function] = {}
        self.regions: dict[int, NativeUnit] = {}
        # The most steps in one round of generated Python: the least that any linked function allows.
        self.stride = HIGHEST
        # For each volatile cell, the linked units that branch on its value.
        self._switching: dict[int, set[Unit]] = {}

    def link(self, unit: Unit) -> bool:
        """Start using `unit`, or return False if it is wrong for this run."""
        state, volatility = self._state, self._code.volatility
        if len(self.functions) >= MAX_UNITS:
            self._unlink_all()
        # Until a run writes, its playfield is the loaded one, for which all code is right.
        if unit.writes or state.writable:
            if not volatility.is_full:
                for cell in unit.changed_cells(state.cells):
                    volatility.mark(cell)
            # Every constant store is to a volatile cell, so this also upholds the second rule.
            if volatility.is_full or not volatility.kinds.keys().isdisjoint(unit.fixed):
                self._code.discard(unit)
                return False
            if (live := state.live) is None or any(live[cell] for cell in unit.stores):
                self._unlink_all()
                state.make_writable()
                live = state.live = bytearray(len(state.cells))
            for cell in unit.fixed:
                live[cell] = 1

        for cell in unit.switches:
            self._switching.setdefault(cell, set()).add(unit)
        if isinstance(unit, PythonUnit):
            self.functions[unit.entry] = unit.function
            self.stride = min(self.stride, unit.stride)
        elif isinstance(unit, NativeUnit):
            self.regions.update(dict.fromkeys(unit.entries, unit))
        return True

    def absorb_write(self) -> None:
        """Drop the code that a write may have made wrong. Call it before entering any."""
        if (cell := self._state.rewritten) is not None:
            self._state.rewritten = None
            if not self._code.volatility.is_full:
                self._code.volatility.mark(cell)
            self._unlink_all()

    def learn_cell(self, cell: int) -> None:
        """Note the value of a cell at which compiled code has fallen back.

        A unit that has no path for that value is dropped, if compiling it again would add one.
        """
        if units := self._switching.get(cell):
            volatility, value = self._code.volatility, self._state.cells[cell]
            kind = volatility.kind_of(value)
            if kind in volatility.observe(cell, value):
                for unit in [unit for unit in units if kind not in unit.switches[cell]]:
                    self._code.discard(unit)
                    self._unlink_all()


def run_generated(state: State, linker: Linker, budget: int, handler: CallHandler | None) -> bool:
    """Run one function after another, for at most `budget` steps or the linker's stride.

    Return False if the interpreter must take the next step. A function asks for that by returning `~pc`. One
    that has stopped in or after a host call returns `None`, and has brought the state up to date itself.
    """
    fuel = budget if budget < linker.stride else linker.stride
    goal = state.steps + fuel
    # A function also falls back when it is short of fuel, which is no fault of its own if the stride ran out.
    return carry_on(state, linker, handler, (state.pc, fuel), goal) or (
        goal - state.steps < MAX_REACH and fuel < budget
    )


def carry_on(
    state: State, linker: Linker, handler: CallHandler | None, onward: tuple[int, int], goal: int
) -> bool:
    """As `run_generated`, from the counter and the fuel that a function has returned."""
    stack, cells, functions, (pc, fuel) = state.stack, state.cells, linker.functions, onward
    while pc in functions:
        if (returned := functions[pc](fuel, stack, cells, state, handler, goal)) is None:
            return True
        pc, fuel = returned
    state.steps = goal - fuel
    state.pc = pc if pc >= 0 else ~pc
    if pc < 0:
        linker.learn_cell(~pc >> 3)
    return pc >= 0
