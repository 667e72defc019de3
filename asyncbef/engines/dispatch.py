"""Finding, making and entering the compiled code for where one run stands."""

from __future__ import annotations

from collections.abc import Hashable

from ..core.arithmetic import HIGHEST
from ..core.state import State
from .cache import CodeCache, live_regions
from .frontend import Frontend
from .ir import MAX_REACH
from .linker import Linker
from .native.unit import NativeUnit
from .promotion import compile_now, promote
from .python.compiler import compile_python

# How far a named engine may overdraw the compile account: a few hundred milliseconds' worth.
_OVERDRAFT = 12_000_000
# `auto` compiles a place once it has found the program there this many times.
_HOT_VISITS = 3
# Python code that runs this long at a stretch would gain from being native.
_LONG_STINT = 2_000
# A trip into native code costs about this many steps of Python code.
_NATIVE_TRIP = 500
_NATIVE_PATIENCE = 50 * _NATIVE_TRIP
_NATIVE_REST = 100_000_000
# Inside a region, the interpreter is given this many steps to reach one of its entries.
_NEAR = 512


def can_compile(cache: CodeCache, engine: str) -> bool:
    return cache.credit >= (0 if engine == "auto" else -_OVERDRAFT)


class Dispatcher:
    __slots__ = (
        "_cache",
        "_engine",
        "_left_native",
        "_linker",
        "_native_from",
        "_native_gain",
        "_owner",
        "_state",
        "_tally",
        "at_entry",
    )

    def __init__(
        self, state: State, cache: CodeCache, engine: str, tally: dict[str, int], owner: Hashable
    ) -> None:
        self._state, self._cache, self._engine, self._tally, self._owner = state, cache, engine, tally, owner
        self._linker = Linker(state, cache)
        self.at_entry = True  # the counter is at a place worth compiling from
        self._native_from = HIGHEST if engine == "compiled" else 0  # the step from which it may be used
        self._native_gain = 0  # the steps that recent trips into native code have saved
        self._left_native = 0

    def run(self, budget: int) -> bool:
        """Run a stride of the best code at the counter. Return False if the interpreter must go next."""
        state, linker = self._state, self._linker
        if state.rewritten:
            linker.absorb_writes()
        any_native = linker.regions or self._cache.regions or self._engine == "native"
        if any_native and state.steps >= self._native_from and (region := self._find_region()) is not None:
            return self._run_native(region, budget)
        if self._engine == "native":
            return False
        return (state.pc in linker.functions or self._find_python()) and self._run_python(budget)

    def _may_compile(self) -> bool:
        return self.at_entry and can_compile(self._cache, self._engine)

    def _near_region(self) -> bool:
        state, linker = self._state, self._linker
        return (
            bool(linker.regions) and state.steps - self._left_native < _NEAR and linker.is_in_region(state.pc)
        )

    def _find_python(self) -> bool:
        state, cache = self._state, self._cache
        if self._near_region():
            return False
        unit = cache.units.get(state.pc)
        if unit is not None and self._linker.link(unit):
            return True
        if not self._may_compile() or (self._engine == "auto" and cache.sample(state.pc) < _HOT_VISITS):
            return False
        unit, cost = compile_python(Frontend(state.program, cache.volatility, state.cells), state.pc)
        cache.debit(cost)
        if unit is None:
            return False
        cache.add(unit)
        return self._linker.link(unit)

    def _run_python(self, budget: int) -> bool:
        state, functions, stride = self._state, self._linker.functions, self._linker.stride
        stack, cells, pc, find = state.stack, state.cells, state.pc, functions.get
        fuel = allowed = budget if budget < stride else stride
        while (function := find(pc)) is not None:
            pc, fuel = function(fuel, stack, cells, state)
        ran = allowed - fuel
        state.steps += ran
        state.pc = pc if pc >= 0 else ~pc
        self._tally["compiled"] += ran
        self._came_back(pc >= 0)
        may_climb = ran > _LONG_STINT and self._engine == "auto" and state.steps >= self._native_from
        if may_climb and state.pc in functions:
            promote(self._cache, state, ran, self._owner)
        return pc >= 0 or (fuel < MAX_REACH and allowed < budget)

    def _find_region(self) -> NativeUnit | None:
        pc, linker = self._state.pc, self._linker
        if (region := linker.regions.get(pc)) is not None:
            return region
        if (region := self._cache.regions.get(pc)) is not None and self._link_region(region):
            return region
        if self._engine == "native" and self._may_compile() and not self._near_region():
            region = compile_now(self._cache, self._state)
            return region if region is not None and self._link_region(region) else None
        return None

    def _link_region(self, region: NativeUnit) -> bool:
        self._left_native = self._state.steps
        return self._linker.link(region)

    def _run_native(self, region: NativeUnit, budget: int) -> bool:
        state, linker = self._state, self._linker
        if (code := region.code) is None:  # it has been evicted
            linker.unlink([region])
            return True
        live_regions.touch(region)
        before = state.steps
        onward = region.run(code, state, budget)
        ran, self._left_native = state.steps - before, state.steps
        self._tally["native"] += ran
        self._came_back(onward)
        self._native_gain = min(self._native_gain + ran - _NATIVE_TRIP, _NATIVE_PATIENCE)
        if self._engine == "auto" and self._native_gain < -_NATIVE_PATIENCE:
            # It leaves so often that Python code is faster. It gets another chance much later.
            linker.unlink(set(linker.regions.values()))
            self._native_gain, self._native_from = 0, state.steps + _NATIVE_REST
        return onward

    def _came_back(self, onward: bool) -> None:
        self.at_entry = onward
        if not onward and (cell := self._state.pc >> 3) in self._cache.volatility.kinds:
            self._linker.learn_cell(cell)
