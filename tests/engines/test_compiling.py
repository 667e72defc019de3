"""Sharing compiled code, self-modification, and the bounds on compiling."""

import gc
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest

from asyncbef import Dialect, Machine, Program, Quota, run_sync
from asyncbef.engines import cache, dispatch
from asyncbef.engines.python import compiler
from tests.support import ENGINES, ROOT, finish, observe

COMPILING = [engine for engine in ENGINES if engine != "interpreter"]

# Reads one character into its own loop, where it then acts on 7 and 2.
PATCHED = "~71pv\n    >72 .v\n    ^    <"


@pytest.fixture
def compiles(monkeypatch):
    entries = []

    def counting(frontend, entry):
        entries.append(entry)
        return compiler.compile_python(frontend, entry)

    monkeypatch.setattr(dispatch, "compile_python", counting)
    return entries


@pytest.mark.parametrize("engine", COMPILING)
def test_instances_that_rewrite_a_cell_differently_stay_apart(engine):
    program = Program(PATCHED)
    answers = {" ": b"2", "+": b"9", "*": b"14", "-": b"5", "/": b"3", "%": b"1", "8": b"8"}
    machines = {op: Machine(program, engine=engine) for op in answers}
    for op, machine in machines.items():
        machine.feed(op)
    for _ in range(12):
        for op, machine in machines.items():
            machine.run(12_000)
            assert set(machine.take_output().split()) == {answers[op]}
    assert all(machine.cell(7, 1) == ord(op) for op, machine in machines.items())
    assert Machine(program).cell(7, 1) == 32
    assert machines["+"].steps_by_engine["interpreter"] < machines["+"].steps / 2


@pytest.mark.parametrize("engine", COMPILING)
def test_threads_can_share_a_program(engine):
    program = Program(PATCHED)

    def output(op, engine=engine):
        return run_sync(program, input=op, quota=Quota(steps=60_000), engine=engine).output

    with ThreadPoolExecutor(4) as pool:
        outputs = list(pool.map(output, "+*- " * 4))
    assert outputs == [output(op, "interpreter") for op in "+*- "] * 4


@pytest.mark.parametrize("engine", COMPILING)
@pytest.mark.parametrize("source", ["~,", "~", '~"' + "~" * 77 + '"', "~:0p"])
@pytest.mark.parametrize("quota", [Quota(), Quota(stack=42), Quota(input=40), Quota(steps=3200)])
def test_a_conversation_waits_exactly_where_the_interpreter_does(engine, source, quota):
    program = Program(source)
    pair = [Machine(program, quota=quota, seed=1, engine=name) for name in ("interpreter", engine)]
    for number in range(60):
        for machine in pair:
            machine.feed(b"~" * (number % 3 + 1))
            machine.run([10_000, 80, 160, 10_000, 250][number % 5])
        assert observe(pair[0]) == observe(pair[1])


def test_a_second_run_reuses_the_code_of_the_first(compiles):
    program = Program.from_file(ROOT / "examples/programs/primes.bf")
    first = run_sync(program, engine="compiled", seed=1)
    run_sync(program, engine="compiled")
    count = len(compiles)
    assert run_sync(program, engine="compiled", seed=1) == first
    assert len(compiles) == count > 0


def test_auto_interprets_cold_code_and_compiles_hot_code(compiles):
    machine = Machine(Program(">1+v\n^  <"))
    machine.run(5_000)
    assert not compiles
    machine.run(500_000)
    assert machine.steps_by_engine["interpreter"] < 100_000


def test_a_cell_rewritten_on_every_pass_is_read_at_run_time(compiles):
    source = '>1+:9%"0"+45*0p      .v\n^                     <'
    compiled, interpreted = (
        Machine(Program(source), engine=name, seed=0) for name in ("compiled", "interpreter")
    )
    for machine in compiled, interpreted:
        machine.run(100_000)
    assert observe(compiled) == observe(interpreted)
    assert len(compiles) <= 4
    assert compiled.steps_by_engine["compiled"] > 99_000


def test_compiling_is_bounded_by_the_steps_run(compiles):
    maze = Program("\n".join(["?" * 8] * 8), Dialect(width=8, height=8))
    finish(Machine(maze, quota=Quota(steps=200_000), seed=1))
    assert 0 < len(compiles) <= 200_000 / compiler._COST_PER_UNIT / 4


def test_the_cache_of_a_program_is_bounded(monkeypatch):
    monkeypatch.setattr(cache, "MAX_UNITS", 8)
    machine = Machine(Program("\n".join(["?" * 20] * 20)), engine="compiled", seed=1)
    machine.run(3_000)
    assert 0 < len(machine._driver._cache.units) <= 8


def test_only_recent_programs_keep_their_code(monkeypatch):
    monkeypatch.setattr(cache._programs_with_code, "capacity", 2)
    machines = [Machine(Program(f">{digit}$v\n^  <"), engine="compiled") for digit in range(4)]
    for machine in machines:
        machine.run(1_000)
    assert [bool(machine._driver._cache.units) for machine in machines] == [False, False, True, True]


def test_compiled_code_goes_with_its_program():
    machine = Machine(Program(">1+v\n^  <"), engine="compiled")
    machine.run(1_000)
    unit = weakref.ref(next(iter(machine._driver._cache.units.values())))
    del machine
    gc.collect()
    assert unit() is None


@pytest.mark.parametrize("source", [":1+" * 13 + ":::p" * 10, ":3*" * 13 + "~" * 40, ":3*" * 13 + ":/" * 20])
def test_exits_do_not_multiply_the_size_of_a_function(source, monkeypatch):
    sizes, write = [], compiler.Emitter.source
    monkeypatch.setattr(
        compiler.Emitter, "source", lambda self: sizes.append(len(text := write(self))) or text
    )
    machine = Machine(Program(source), engine="compiled")
    machine.feed("x" * 1000)
    machine.run(1000)
    assert 0 < max(sizes) < 6000


def test_a_long_loop_with_no_branch_is_compiled():
    machine = Machine(Program("1+" * 20 + " " * 1061, "wide"))
    machine.run(900_000)
    assert machine.steps_by_engine["interpreter"] < 300_000
