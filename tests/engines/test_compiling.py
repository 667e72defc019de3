"""Sharing compiled code, self-modification, and the bounds on compiling."""

import gc
import re
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest

from asyncbef import Dialect, Machine, Program, Quota, run_sync
from asyncbef.engines import builds, cache, tiering
from asyncbef.engines.compiler import volatility
from asyncbef.engines.linker import Linker
from asyncbef.engines.python import compiler
from tests.named_engines import may_decline
from tests.support import ENGINES, ROOT, finish, needs_native, observe, overwriter

COMPILING = [engine for engine in ENGINES if engine != "interpreter"]

# Reads one character into its own loop, where it then acts on 7 and 2.
PATCHED = "~71pv\n    >72 .v\n    ^    <"


@pytest.fixture
def compiles(monkeypatch, without_llvm):
    entries = []

    def counting(frontend, entry):
        entries.append(entry)
        return compiler.compile_python(frontend, entry)

    monkeypatch.setattr(tiering, "compile_python", counting)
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
    if source.count("~") > quota.stack:
        may_decline(engine)  # one block would push too much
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


def test_the_cache_of_a_program_is_bounded(monkeypatch, fresh_cache):
    monkeypatch.setattr(cache, "MAX_UNITS", 8)
    machine = Machine(Program("\n".join(["?" * 20] * 20)), engine="compiled", seed=1)
    machine.run(3_000)
    assert 0 < len(fresh_cache.find(machine._state).units) <= 8


def test_past_its_bound_the_cache_evicts_what_has_gone_longest_unused(fresh_cache):
    def run(digit):
        machine = Machine(Program(f">{digit}$v\n^  <"), engine="compiled")
        machine.run(1_000)
        return fresh_cache.find(machine._state)

    codes = [run(0)]
    unit = weakref.ref(next(iter(codes[0].units.values())))
    fresh_cache.capacity = 3.5 * fresh_cache.size
    codes += map(run, [1, 2, 1, 3, 4])
    assert [bool(code.units) for code in codes] == [False, True, False, True, True, True]
    assert fresh_cache.size == sum(code.size for code in codes[3:]) <= fresh_cache.capacity
    gc.collect()
    assert unit() is None


def test_equal_source_and_restored_machines_find_the_same_code(compiles):
    source = ">09g1+09pv\n^        <"
    first = Machine(Program(source, "wide"), engine="compiled")
    first.run(10_000)
    count = len(compiles)
    for machine in Machine(Program(source, "wide"), engine="compiled"), Machine.restore(first.snapshot()):
        machine.run(10_000)
        assert machine.steps_by_engine["compiled"] > 8_000
    assert len(compiles) == count


@pytest.mark.parametrize(
    "other", [Program("1.2.", Dialect(width=50, height=40)), Program("1.2.", Dialect(cell="uint8"))]
)
def test_a_playfield_of_the_same_bytes_but_another_shape_has_its_own_code(other, fresh_cache):
    assert fresh_cache.find(Machine("1.2.")._state) is not fresh_cache.find(Machine(other)._state)


@pytest.mark.parametrize("engine", ["compiled", "auto"])
def test_overwriting_a_long_compiled_path_is_linear(engine, without_llvm, monkeypatch, fresh_cache):
    links, link = [], Linker.link
    monkeypatch.setattr(Linker, "link", lambda self, unit: links.append(len(unit.fixed)) or link(self, unit))
    machine = Machine(Program(overwriter(), "wide"), engine=engine)
    finish(machine)
    assert (machine.cell(301, 103), machine.steps_by_engine["compiled"] > machine.steps / 2) == (65, True)
    assert sum(links) < 10 * 30_000
    assert len(fresh_cache.find(machine._state).volatility.kinds) < 20


def test_the_table_of_volatile_cells_is_bounded(monkeypatch, fresh_cache):
    monkeypatch.setattr(volatility, "MAX_CELLS", 10)
    # Each time round, it writes another inert character into its own path.
    program = Program('>1+:"x"\\"2"%1+1p' + " " * 44 + "v\n^" + " " * 59 + "<")
    compiled, plain = (Machine(program, engine=name, seed=1) for name in ("compiled", "interpreter"))
    code = fresh_cache.find(compiled._state)
    for machine in compiled, plain:
        machine.run(50_000)
    assert observe(compiled) == observe(plain)
    assert 10 < len(code.volatility.kinds) < 20


@pytest.mark.parametrize("engine", COMPILING)
@pytest.mark.parametrize(
    ("source", "data"), [(">&.v\n^  <", b"-12 345 " * 3000), (">~,v\n^  <", "aé€😀".encode() * 3000)]
)
def test_numbers_and_characters_beyond_ascii_stay_in_compiled_code(engine, source, data):
    machine = Machine(Program(source, "unicode"), engine=engine)
    for _ in range(10):
        machine.feed(data)
        machine.run(10**6)
        assert machine.take_output() == data
    assert machine.steps_by_engine["interpreter"] < machine.steps / 10


@pytest.mark.parametrize("source", [":1+" * 13 + ":::p" * 10, ":3*" * 13 + "~" * 40, ":3*" * 13 + ":/" * 20])
def test_exits_do_not_multiply_the_size_of_a_function(source, monkeypatch):
    sizes, write = [], compiler.Emitter.source
    monkeypatch.setattr(
        compiler.Emitter, "source", lambda self: sizes.append(len(text := write(self))) or text
    )
    machine = Machine(Program(source), engine="compiled")
    machine.feed("x" * 1000)
    machine.run(1000)
    assert 0 < max(sizes) < 7000


def test_a_long_loop_with_no_branch_is_compiled(without_llvm):
    machine = Machine(Program("1+" * 20 + " " * 1061, "wide"))
    machine.run(900_000)
    assert machine.steps_by_engine["interpreter"] < 300_000


@pytest.mark.parametrize("engine", COMPILING)
def test_a_constant_address_just_past_the_edge_is_outside(engine):
    machine = Machine(Program(">70g.v\n^    <", Dialect(width=7, height=2)), engine=engine)
    machine.run(1200)
    assert machine.take_output() == b"0 " * 100


@pytest.mark.parametrize("engine", ["compiled", pytest.param("native", marks=needs_native)])
def test_a_programs_text_reaches_generated_source_only_as_integers(engine, monkeypatch):
    sources = []
    if engine == "compiled":
        write = compiler.Emitter.source
        monkeypatch.setattr(
            compiler.Emitter, "source", lambda self: sources.append(write(self)) or sources[-1]
        )
    else:
        from asyncbef.engines.native import llvm

        builds.interpreter_now("int8")
        build = llvm.compile_source
        monkeypatch.setattr(tiering, "HEAT", 1)
        monkeypatch.setattr(
            llvm, "compile_source", lambda text, *rest: sources.append(text) or build(text, *rest)
        )

    def templates(text):
        """The source for a loop that prints the text, with its integers blanked."""
        sources.clear()
        machine = Machine(Program(f'>"{text[::-1]}"{"," * len(text)}'), engine=engine)
        for _ in range(2):
            machine.run(4000)
        assert machine.take_output() == text.encode() * 100
        assert sources
        return [re.sub(r"\d+", "0", source) for source in sources]

    hostile = "');open('x')#\\{}%@;"
    assert templates(hostile) == templates("abcdefghijklmnopqrstuvwxyz"[: len(hostile)])


def test_no_character_but_the_instructions_has_an_effect(engine):
    others = bytes(set(range(256)) - set(b'0123456789+-*/%!`:\\$><^v_|?#"gp.,&~@\r\n'))
    machine = Machine(Program(b"7" + others + b"@", Dialect(grow=True)), engine=engine)
    assert (finish(machine), machine.stack, machine.steps) == (b"", (7,), len(others) + 2)
