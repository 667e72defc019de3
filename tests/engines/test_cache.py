"""The code cache counts all that it holds, and LLVM keeps nothing for code that has gone."""

import gc
import itertools
import tracemalloc
import weakref
from collections import Counter
from contextlib import contextmanager

import pytest

from asyncbef import Host, Machine, Program, Quota
from asyncbef.engines import builds, tiering
from asyncbef.engines.compiler import volatility
from asyncbef.engines.native import memory, unit
from tests.support import needs_native, observe, until

MAZE = "\n".join(["?" * 40] * 20)


@pytest.fixture
def slow_planning(monkeypatch, compiler_thread):
    """A region is due at once, and each round makes one piece of its plan."""
    builds.interpreter_now("int8")
    builds.interpreter_now("int64")
    monkeypatch.setattr(tiering, "HEAT", 1)
    monkeypatch.setattr(tiering, "_LEAST_STEPS_FOR_HEAT", 1)
    monkeypatch.setattr(unit, "perf_counter", lambda: 1e18)


def plan_in_turns(machine, turns):
    """Each turn is past its deadline from the start, so it has one round."""
    for _ in range(turns):
        machine._driver.advance(5_000, float("-inf"))


@contextmanager
def memory_kept():
    """Gives a function that says how many bytes have been allocated since, and are still in use."""
    tracemalloc.start()
    try:
        yield lambda: (gc.collect(), tracemalloc.get_traced_memory()[0])[1]
    finally:
        tracemalloc.stop()


@needs_native
@pytest.mark.parametrize("turns", [2, 30, 400], ids=["just begun", "finding blocks", "writing source"])
def test_an_abandoned_plan_is_counted_in_full(turns, slow_planning, fresh_cache):
    with memory_kept() as kept:
        machine = Machine(Program("\n".join(["?" * 20] * 20), "wide"), engine="auto", seed=1)
        code = fresh_cache.find(machine._state)
        plan_in_turns(machine, turns)
        del machine
        with_plan, size = kept(), code.plans.pop().size
        assert size / 8 < with_plan - kept() <= size < fresh_cache.size


@needs_native
@pytest.mark.parametrize("turns", [2, 5])
def test_an_abandoned_plan_keeps_no_playfield(turns, slow_planning, fresh_cache):
    machine = Machine(Program(MAZE, "wide"), seed=1)
    machine.set_cell(1, 1, ord(">"))
    code = fresh_cache.find(machine._state)
    plan_in_turns(machine, turns)
    playfields = [weakref.ref(cells) for cells in (machine._state.cells, machine._state.layout.cells)]
    del machine
    gc.collect()
    assert code.plans
    assert [cells() for cells in playfields] == [None, None]


@needs_native
def test_plans_are_evicted_from_machines_that_are_kept(slow_planning, fresh_cache):
    fresh_cache.capacity = 200_000
    machines = [Machine(Program(MAZE + str(number), "wide"), seed=1) for number in range(10)]
    codes = []
    for machine in machines:
        codes.append(fresh_cache.find(machine._state))
        plan_in_turns(machine, 12)
    assert [bool(code.plans) for code in (codes[0], codes[-1])] == [False, True]
    assert sum(plan.size for code in codes for plan in code.plans) < fresh_cache.size <= fresh_cache.capacity


@needs_native
@pytest.mark.anyio
async def test_a_cancel_during_planning_leaves_the_plan_counted(slow_planning, fresh_cache, monkeypatch):
    monkeypatch.setattr(unit, "_make", lambda *args: itertools.repeat(1000, 10**6))  # a very long plan
    machine = Machine(Program(MAZE, "wide"))
    code = fresh_cache.find(machine._state)
    async with Host() as host:
        host.spawn(machine)
        await until(lambda: code.plans and code.plans[0].size > 100_000)
        host.cancel()
    assert fresh_cache.size == code.size > code.plans[0].size


@needs_native
def test_another_run_finishes_an_abandoned_plan(slow_planning, fresh_cache, compiler_thread):
    source, quota = "1+:2%#v_\n      >", Quota(steps=100_000)
    first = Machine(Program(source, "wide"))
    first.set_cell(0, 0, ord("3"))
    code = fresh_cache.find(first._state)
    plan_in_turns(first, 3)
    assert code.plans
    second, plain = (
        Machine(Program(source, "wide"), quota=quota, seed=1, engine=name) for name in ("auto", "interpreter")
    )
    fresh_cache.find(second._state)
    while code.plans:
        plan_in_turns(second, 1)
    compiler_thread.join()
    assert (code.profile.attempts, len(code.all_regions), fresh_cache.size) == (1, 1, code.size)
    for machine in second, plain:
        machine.run(200_000)
    assert observe(second) == observe(plain)


def test_tables_are_counted_as_they_grow_with_no_new_code(without_llvm, fresh_cache, monkeypatch):
    monkeypatch.setattr(tiering, "WARM_UP", 0)
    monkeypatch.setattr(tiering, "_HOT_VISITS", 10**9)
    monkeypatch.setattr(tiering, "_MOST_COUNTERS", 50)
    machine = Machine(Program(MAZE), seed=1)
    code = fresh_cache.find(machine._state)
    empty = fresh_cache.size
    machine.run(20_000)
    assert not code.units
    assert 0 < len(code.profile.visits) <= 50
    assert fresh_cache.size == code.size >= empty + 50 * 100


def test_evicted_code_that_grows_again_takes_the_place_of_its_successor(fresh_cache):
    first, second = (Machine(Program(MAZE), engine="compiled", seed=seed) for seed in (1, 2))
    first.run(1)
    fresh_cache.remove(old := fresh_cache.find(first._state))
    assert fresh_cache.size == 0
    second.run(1)
    new = fresh_cache.find(second._state)
    assert new.units
    first.run(1_000)
    assert (fresh_cache.find(first._state), new.units, fresh_cache.size) == (old, {}, old.size)


@needs_native
def test_compiles_share_one_pass_manager_and_no_builder_serves_for_long(monkeypatch):
    from llvmlite import binding

    from asyncbef.engines.native import llvm

    managers, builders, run = [], [], binding.ModulePassManager.run

    def recording(self, module, builder):
        managers.append(self)
        builders.append(builder)
        run(self, module, builder)

    monkeypatch.setattr(binding.ModulePassManager, "run", recording)
    source = f"define void @{memory.FUNCTION}({memory.PARAMETERS}) {{ ret void }}"
    with builds.compiler_thread.in_llvm:
        for _ in range(2 * llvm.RUNS_PER_BUILDER + 1):
            llvm.compile_source(source, memory.Shape(None, "int8"))
    assert len(set(map(id, managers))) == 1
    uses = Counter(map(id, builders))
    assert (len(uses), max(uses.values())) == (3, llvm.RUNS_PER_BUILDER)
    first = weakref.ref(builders[0])
    builders.clear()
    assert first() is None


def test_a_program_with_too_many_volatile_cells_starts_afresh(fresh_cache):
    machine = Machine(Program(">1$v\n^  <"), engine="compiled")
    machine.run(100)
    code = fresh_cache.find(machine._state)
    for cell in range(volatility.MAX_CELLS + 1):
        code.volatility.mark(cell)
    code.discard(code.units[0])
    code.weigh_tables()
    assert not fresh_cache.find(machine._state).volatility.kinds
