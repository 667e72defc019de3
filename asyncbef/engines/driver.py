"""Runs one machine in short rounds, each on the best engine for where it stands."""

from __future__ import annotations

from time import perf_counter

from ..core.state import State
from ..core.status import RUNNING, Status
from .cache import cache_for
from .frontend import Frontend
from .interpreter import complete_call, interpret
from .ir import MAX_REACH
from .linker import Linker
from .python.compiler import compile_python

# The most steps in one round of the interpreter.
_INTERPRETER_STRIDE = 512
# Until it has run this many steps, a turn may overrun by so many seconds. A hiccup then does not
# split a short reply in two.
_FEW_STEPS, _GRACE = 1024, 0.0015
# How far a named engine may overdraw the compile account: a few hundred milliseconds' worth.
_OVERDRAFT = 12_000_000
# `auto` compiles a place once it has found the program there this many times.
_HOT_VISITS = 3
# A trip into compiled code and out again costs about this many interpreted steps.
_TRIP_COST = 40
# Runs shorter than this do not repay linking.
_SHORT_RUN = 2_000


class Driver:
    __slots__ = (
        "_adrift",
        "_at_entry",
        "_auto",
        "_cache",
        "_gain",
        "_linker",
        "_rest",
        "_state",
        "compiled_steps",
        "engine",
        "interpreted_steps",
    )

    def __init__(self, state: State, engine: str) -> None:
        self.interpreted_steps = self.compiled_steps = 0
        self._state = state
        self.reset(engine)

    def reset(self, engine: str) -> None:
        """Start with no code linked. The set of host calls must not change without this."""
        self.engine = engine
        self._auto = engine == "auto"
        self._cache = cache_for(self._state.program, frozenset(self._state.calls))
        self._linker: Linker | None = None
        self._at_entry = True  # the counter is at a place worth compiling from
        self._adrift = False  # the interpreter stopped at no place in particular
        self._gain = 0  # the steps that recent trips into compiled code have saved
        self._rest: int | None = None  # steps to interpret before trying compiled code again

    def steps_by_engine(self) -> dict[str, int]:
        return {"interpreter": self.interpreted_steps, "compiled": self.compiled_steps}

    def answer(self, values: tuple[int, ...]) -> None:
        """Finish the host call under the counter."""
        complete_call(self._state, values)
        self.interpreted_steps += 1
        self._at_entry, self._adrift = True, False

    def advance(self, steps: int, deadline: float | None = None) -> None:
        """Execute `steps`, or stop sooner to end, to wait, or once `perf_counter` passes `deadline`."""
        state, cache = self._state, self._cache
        wanted, floor = state.steps + steps, state.steps + _FEW_STEPS
        goal = min(wanted, state.step_limit)
        while (before := state.steps) < goal:
            if self.engine == "interpreter":
                self._interpret(min(goal - before, _INTERPRETER_STRIDE))
            else:
                self._round(goal - before)
                cache.credit += state.steps - before
                cache.steps += state.steps - before
            if state.status is not RUNNING:
                return
            if deadline is not None and perf_counter() >= deadline + (_GRACE if state.steps < floor else 0):
                return
        if wanted > goal:
            state.stop(Status.QUOTA_EXCEEDED, "steps")

    def _round(self, budget: int) -> None:
        state = self._state
        if self._rest is None:
            self._rest = self._first_rest()
        if self._rest > 0:
            self._rest -= self._interpret(min(budget, self._rest, _INTERPRETER_STRIDE))
            self._adrift = True
            return
        if self._adrift:
            self._seek_entry(budget)
            return

        linker = self._linker = self._linker or Linker(state, self._cache)
        if state.rewritten:
            linker.absorb_writes()
        goal = state.steps + budget
        if (state.pc in linker.functions or self._find_python(linker)) and self._run_python(linker, budget):
            return

        self._gain -= _TRIP_COST
        if self._auto and self._gain < 0:
            self._gain, self._rest = 0, _INTERPRETER_STRIDE
        elif state.steps < goal:
            self._seek_entry(goal - state.steps)

    def _first_rest(self) -> int:
        """Spare a program whose runs are short the cost of linking, unless it has no writes to check."""
        cache = self._cache
        cache.runs += 1
        free_to_link = not cache.volatility.kinds and (cache.credit >= 0 or bool(cache.units))
        brief = cache.steps < _SHORT_RUN * cache.runs
        return _SHORT_RUN // 2 if self._auto and brief and not free_to_link else 0

    def _interpret(self, budget: int) -> int:
        state = self._state
        before = state.steps
        interpret(state, budget)
        self.interpreted_steps += state.steps - before
        return state.steps - before

    def _seek_entry(self, budget: int) -> None:
        """Interpret up to a place where there is compiled code, or where some could be made."""
        state = self._state
        before = state.steps
        budget = min(budget, _INTERPRETER_STRIDE)
        arrived = interpret(state, budget, self._cache.units, self._can_compile())
        self.interpreted_steps += state.steps - before
        # A loop with no branch in it has no better entry than wherever this is.
        self._at_entry = arrived or state.steps - before == _INTERPRETER_STRIDE
        self._adrift = not self._at_entry

    def _can_compile(self) -> bool:
        return self._cache.credit >= (0 if self._auto else -_OVERDRAFT)

    def _find_python(self, linker: Linker) -> bool:
        """Link Python code that starts at the counter, compiling it if that is due."""
        state, cache = self._state, self._cache
        unit = cache.units.get(state.pc)
        if unit is not None and linker.link(unit):
            return True
        if not (self._at_entry and self._can_compile()):
            return False
        if self._auto and cache.sample(state.pc) < _HOT_VISITS:
            return False
        unit, cost = compile_python(Frontend(state.program, cache.volatility, state.cells), state.pc)
        cache.debit(cost)
        if unit is None:
            return False
        cache.add(unit)
        return linker.link(unit)

    def _run_python(self, linker: Linker, budget: int) -> bool:
        """Run Python code for a stride. Return False if the interpreter must take the next step."""
        state, find = self._state, linker.functions.get
        stack, cells, pc = state.stack, state.cells, state.pc
        fuel = allowed = min(budget, linker.stride)
        while (function := find(pc)) is not None:
            pc, fuel = function(fuel, stack, cells, state)
        ran = allowed - fuel
        state.steps += ran
        self.compiled_steps += ran
        self._gain = min(self._gain + ran, 50 * _TRIP_COST)
        self._at_entry = pc >= 0
        state.pc = pc if pc >= 0 else ~pc
        if pc >= 0 or (fuel < MAX_REACH and allowed < budget):
            return True
        if state.pc >> 3 in self._cache.volatility.kinds:
            linker.learn_cell(state.pc >> 3)
        return False
