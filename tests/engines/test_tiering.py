"""The rules that bound compiling. Breaking one changes no result, only what a program may cost."""

import pytest

from asyncbef import Machine, Program
from asyncbef.core.program import is_digested
from asyncbef.engines import builds, cache, linker, tiering
from asyncbef.engines.compiler import volatility
from asyncbef.engines.native.thread import MAX_QUEUED, load_llvm
from tests.support import needs_native

COUNTER = ">1+v\n^  <"


def rules_for(source, engine="auto"):
    """The rules for a new run, and its program's code."""
    state = Machine(Program(source))._state
    return tiering.Tiering(state, engine, False), tiering.cache.find(state)


def test_credit_saved_over_a_long_run_does_not_pay_for_a_burst_of_compiles():
    rules, code = rules_for(COUNTER)
    code.profile.earn(10**9, 0)
    for _ in range(20):
        rules.compile_python(code)
    assert code.units
    assert not rules.can_compile_python(code)


def test_a_short_run_does_not_hash_a_large_playfield(without_llvm):
    program = Program("\n".join(["><" + " " * 300] * 300), "wide")
    machine = Machine(program)
    machine.run(5_000)
    assert not is_digested(program)
    machine.run(100_000)
    assert is_digested(program)


@needs_native
def test_each_further_region_takes_twice_the_heat(compiler_thread, monkeypatch):
    monkeypatch.setattr(tiering, "LOAD_AFTER", 0)
    rules, code = rules_for(COUNTER)
    for heat in tiering.HEAT, 2 * tiering.HEAT, 4 * tiering.HEAT:
        code.profile.earn(0, heat - 1)
        assert not rules.is_region_due(code, None)
        code.profile.earn(0, 1)
        assert rules.is_region_due(code, None)
        code.profile.count_attempt()


@pytest.fixture
def warm_process(compiler_thread):
    for cell in "int8", "int64":
        builds.interpreter_now(cell)
    return compiler_thread


def has_region_after(machine, steps):
    machine.run(steps)
    tiering.compiler_thread.join()
    return bool(cache.cache.find(machine._state).regions)


@needs_native
@pytest.mark.parametrize("engine", ["auto", "native"])
def test_a_region_is_optimized_once_and_only_if_it_stays_hot(warm_process, monkeypatch, engine):
    llvm, optimized = load_llvm(), []
    build = llvm.compile_source
    monkeypatch.setattr(llvm, "compile_source", lambda *args: optimized.append(args[2]) or build(*args))
    machine = Machine(Program(COUNTER), engine=engine)
    for steps, expected in (
        (tiering.OPTIMIZE_AFTER // 2, [False]),
        (3 * tiering.OPTIMIZE_AFTER, [False, True]),
    ):
        assert has_region_after(machine, steps)
        assert optimized == expected
    assert machine.stack == (machine.steps // 8,)


@needs_native
def test_every_region_of_a_program_is_optimized_in_the_end():
    for way in "0", "1":  # each ends in a loop of its own
        machine = Machine(Program("& v\n><_><"), engine="native")
        machine.feed(way + "\n")
        machine.run(4 * tiering.HEAT)
    regions = cache.cache.find(machine._state).all_regions
    assert [bool(unit.source) for unit in regions] == [True, True]
    machine.run(2 * tiering.OPTIMIZE_AFTER)
    assert [unit.source for unit in regions] == ["", ""]


@needs_native
def test_a_busy_compiler_optimizes_later(warm_process):
    assert has_region_after(Machine(Program(COUNTER)), 2 * tiering.HEAT)
    rules, code = rules_for(COUNTER)
    with warm_process.in_llvm:
        warm_process.submit("another", lambda llvm: None)
        code.profile.region_steps = 100 * tiering.OPTIMIZE_AFTER
        rules.optimize_if_due(code, None)
    warm_process.join()
    assert code.all_regions[0].source
    rules.optimize_if_due(code, None)
    warm_process.join()
    assert not code.all_regions[0].source


@needs_native
def test_no_region_is_begun_while_one_is_in_the_queue(compiler_thread):
    rules, code = rules_for(COUNTER)
    with compiler_thread.in_llvm:
        rules.start_region(code)
        rules.continue_region(code, float("inf"), None)
        code.profile.earn(0, 100 * tiering.HEAT)
        assert not code.plans
        assert not rules.is_region_due(code, None)


@needs_native
def test_running_in_a_region_counts_as_use_of_the_cache(fresh_cache):
    rules, code = rules_for(COUNTER, "native")
    rules.start_region(code)
    rules.continue_region(code, 0, None)
    rules.choose(1000)
    rules_for("an older program")
    assert rules.choose(1000) is tiering.REGIONS
    fresh_cache.capacity = fresh_cache.size
    rules_for("a newer program")
    assert code.regions


@needs_native
def test_half_of_the_queue_is_kept_for_owners_with_nothing_in_it(compiler_thread):
    with compiler_thread.in_llvm:
        for owner in range(MAX_QUEUED // 2):
            assert compiler_thread.submit(owner, lambda llvm: None)
        assert (compiler_thread.has_room(0), compiler_thread.has_room("new")) == (False, True)


@needs_native
def test_the_queue_has_all_its_room_again_once_it_has_emptied(compiler_thread):
    for _ in range(2):
        with compiler_thread.in_llvm:
            assert all(compiler_thread.submit(owner, lambda llvm: None) for owner in range(MAX_QUEUED))
        compiler_thread.join()


def test_a_run_links_a_bounded_number_of_functions(monkeypatch):
    monkeypatch.setattr(linker, "MAX_UNITS", 3)
    machine = Machine(Program("\n".join(["?" * 20] * 20)), engine="compiled", seed=1)
    machine.run(300)
    assert 0 < len(machine._driver._linker.functions) <= 3 < len(cache.cache.find(machine._state).units)


def test_a_cell_has_paths_for_a_bounded_number_of_instructions():
    cells = volatility.Volatility(frozenset())
    for op in b"+-*/%!`><^v?_|":
        kinds = cells.observe(0, op)
    assert len(kinds) == volatility.MAX_KINDS
