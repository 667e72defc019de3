"""When a program's hot code goes to LLVM.

The blocks and the source are made in the program's own turns, a little at a time. Python code on the
worker's thread would take the GIL from the event loop for milliseconds at once; LLVM itself does not.
"""

from __future__ import annotations

import weakref
from collections.abc import Generator, Hashable
from functools import partial
from time import perf_counter
from types import ModuleType

from ..core.state import State
from .cache import CodeCache
from .frontend import Frontend
from .native.unit import NativeUnit, plan
from .native.worker import load_llvm, worker

# The steps of Python code, in long runs, that earn a region: about as long as LLVM takes over a small one.
HEAT = 1_000_000
# Each further region takes twice the heat, up to this many times.
_MAX_DOUBLINGS = 7
MAX_COMPILES = 12
_PLANNING_TIME = 0.00025
# What a named engine's compile is debited, in steps: about four times what it takes.
_COST_PER_REGION, _COST_PER_CHARACTER = 50_000, 8

Plan = Generator[None, None, tuple[NativeUnit, str] | None]


def compile_now(cache: CodeCache, state: State) -> NativeUnit | None:
    """Compile the region at the counter, in line."""
    planned = _advance(_plan(cache, state), float("inf"))
    if not isinstance(planned, tuple):
        cache.debit(_COST_PER_REGION // 10)
        return None
    unit, source = planned
    cache.debit(_COST_PER_REGION + _COST_PER_CHARACTER * len(source))
    with worker.in_llvm:
        _compile(weakref.ref(cache), unit, source, load_llvm())
    return unit


def promote(cache: CodeCache, state: State, steps: int, owner: Hashable) -> None:
    """Python code has just run `steps` and stopped at an entry. Do the next piece of work, if any is due."""
    cache.heat += steps
    try:
        current = cache.plans.pop()  # taking it out keeps other threads from it
    except IndexError:
        due = cache.heat >= HEAT << min(cache.attempts, _MAX_DOUBLINGS) and cache.compiles < MAX_COMPILES
        if cache.compiling or (due and not worker.has_room(owner)):
            worker.lend_gil(own_work=cache.compiling)
            return
        if not due:
            return
        cache.heat, cache.attempts = 0, cache.attempts + 1
        current = _plan(cache, state)
        worker.start()

    planned = _advance(current, perf_counter() + _PLANNING_TIME)
    if isinstance(planned, Generator):
        cache.plans.append(planned)
    elif planned is not None:
        task = partial(_compile, weakref.ref(cache), *planned)
        if worker.submit(owner, task):
            cache.expect(task)


def _plan(cache: CodeCache, state: State) -> Plan:
    return plan(Frontend(state.program, cache.volatility, state.cells), state.pc, len(state.stack))


def _advance(current: Plan, deadline: float) -> Plan | tuple[NativeUnit, str] | None:
    """What the plan comes to, or the plan itself if time runs out first."""
    try:
        while True:
            next(current)
            if perf_counter() >= deadline:
                return current
    except StopIteration as end:
        outcome: tuple[NativeUnit, str] | None = end.value
        return outcome


def _compile(reference: weakref.ref[CodeCache], unit: NativeUnit, source: str, llvm: ModuleType) -> None:
    """Does nothing for a program that has gone."""
    if (cache := reference()) is not None:
        cache.compiles += 1
        unit.code = llvm.compile_source(source)
        cache.add_region(unit)
        llvm.free_unused()
