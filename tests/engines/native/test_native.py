"""What is particular to native code: its buffers, its tiering and its absence."""

import gc
import random
import subprocess
import sys
import threading
import weakref
from array import array
from types import SimpleNamespace

import pytest

from asyncbef import Dialect, Machine, Program, Quota, run_sync
from asyncbef.engines import builds, tiering
from asyncbef.engines.native import memory, runner
from asyncbef.engines.native import thread as thread_module
from tests.support import ECHO, HELLO, finish, needs_native, needs_unix, observe

pytestmark = needs_native
COUNTER = ">1+v\n^  <"
SETTINGS = (0,) * (len(memory.Header._fields) - memory.Header._fields.index("depth"))


@pytest.fixture(params=["interpreter", "regions"])
def agree(request, monkeypatch, fresh_cache):
    """Runs a program in one kind of native code, beside the Python interpreter."""

    def run(program, steps, data=b""):
        native, plain = (Machine(program, engine=name, seed=1) for name in ("native", "interpreter"))
        for machine in native, plain:
            machine.feed(data)
            for part in 2500, steps - 2500:
                machine.run(part)
        assert observe(native) == observe(plain)
        assert native.steps_by_engine["native"] > 0.8 * native.steps
        assert bool(fresh_cache.find(native._state).all_regions) == (request.param == "regions")
        return native

    monkeypatch.setattr(tiering, "HEAT", 1 if request.param == "regions" else 10**12)
    return run


@pytest.fixture
def loaded():
    """A process that has its native interpreters."""
    for cell in "int8", "uint8", "int64":
        builds.interpreter_now(cell)


def heated(source, **options):
    """A machine that has got a region."""
    machine = Machine(Program(source), engine="native", **options)
    machine.run(tiering.HEAT + 2_000_000)
    return machine


def test_a_stack_deeper_than_the_window_fills_and_drains(agree):
    source = '0"d":*2*>:1-:v\n        ^    _$>\\:#v_$.@\n               ^  +<'
    assert agree(Program(source), 10**6).take_output() == b"%d " % sum(range(20_001))


def test_input_and_output_larger_than_their_rings(agree):
    data = bytes(range(255)) * 200
    assert agree(Program(">~,v\n^  <"), 10**6, data).take_output() == data


def test_numbers_of_every_length_and_sign(agree):
    agree(Program(">1+09-*:.v\n^        <"), 100_000)


@pytest.mark.parametrize("cell", ["int8", "uint8", "int64"])
def test_places_far_outside_the_playfield(cell, agree):
    # A counter, scrambled over all 64 bits, is used as x and as y. So are the nearest places outside.
    body = "1+" + "::9*:*:*:*:*:*:*5p" + "::*:*:*:*:*0\\g$" + "::7%3-9\\-:p" + "::3%1-\\5%7+g$"
    agree(Program(f">{body}v\n^{' ' * len(body)}<", Dialect(width=70, height=10, cell=cell)), 50_000)


def test_every_kind_of_character_in_and_out(agree):
    edges = [0, 0x7F, 0x80, 0x7FF, 0x800, 0xD7FF, 0xE000, 0xFFFD, 0xFFFF, 0x10000, 0x10FFFF]
    broken = [
        b"\x80",
        b"\xc1\xbf",
        b"\xe0\x9f\xbf",
        b"\xed\xa0\x80",
        b"\xf0\x8f\xbf\xbf",
        b"\xf4\x90\x80\x80",
        b"\xf8",
    ]
    data = ("".join(map(chr, edges)).encode() * 40 + b"".join(broken) + b"\xe2\x82x") * 30
    output = agree(Program(">~:,:1+,1-,v\n^          <", "unicode"), 10**6, data).take_output()
    assert output.decode()[::3] == data.decode(errors="replace")[: len(output.decode()[::3])]


def test_numbers_in_every_form(agree):
    forms = b"0 -0 +7\t\r\n-  007 999999999999999999 9223372036854775807 -9223372036854775809 1x"
    agree(Program(">&.~$v\n^    <"), 10**6, (b"12 " * 300 + forms) * 50)


def agree_in_rounds(program, rounds):
    native, plain = (Machine(program, engine=name, seed=1) for name in ("native", "interpreter"))
    for steps in rounds:
        for machine in native, plain:
            machine.run(steps)
        assert observe(native) == observe(plain)
    return native


@pytest.mark.parametrize("width", [1, 2, 3, 7])
@pytest.mark.parametrize("height", [1, 2, 5])
def test_the_fuel_may_run_out_at_any_edge_bridge_or_quote(width, height):
    rng = random.Random(1)
    for _ in range(40):
        source = "\n".join("".join(rng.choices('###??<>^v"  1_|', k=width)) for _ in range(height))
        program = Program(source, Dialect(width=width, height=height))
        native = agree_in_rounds(program, rng.choices(range(1, 20), k=20))
        assert native.steps_by_engine["native"] == native.steps


@pytest.mark.parametrize("value", ['"@"88*4*+', '"@"88*4*-', '"@"88*2*+', '" "88*4*+'])
@pytest.mark.parametrize("cell", ["int8", "uint8", "int64"])
def test_a_cell_is_an_instruction_only_by_its_whole_value(value, cell):
    native = agree_in_rounds(Program(f"{value}45*0p{' ' * 10}1.@", Dialect(cell=cell)), [100])
    assert native.steps_by_engine["interpreter"] == 1  # the first write, which copies the playfield


def test_memory_is_not_lent_to_code_made_for_another_playfield():
    calls, header = [], SETTINGS
    for shape, cells, live in [
        (memory.Shape((4, 4), "int8"), array("b", bytes(15)), None),
        (memory.Shape(None, "int8"), array("b", bytes(15)), None),
        (memory.Shape((2, 8), "int8"), array("b", bytes(16)), None),
        (memory.Shape(None, "int64"), array("b", bytes(16)), None),
        (memory.Shape((4, 4), "int8", needs_flags=True), array("b", bytes(16)), None),
        (memory.Shape(None, "int8"), array("b", bytes(16)), bytearray(15)),
    ]:
        frame = memory.Frame()
        with pytest.raises(ValueError, match="playfield"):
            frame.lend(header, cells, live, 4, 4, None)
            frame.call(SimpleNamespace(shape=shape, function=lambda *addresses: calls.append(addresses)))
    assert not calls


def test_buffers_cannot_move_while_they_are_lent():
    cells, live, frame = array("b", bytes(4)), bytearray(4), memory.Frame()
    frame.lend(SETTINGS, cells, live, 2, 2, None)
    for buffer in cells, live:
        with pytest.raises(BufferError):
            buffer.append(0)
    frame.take_back()
    cells.append(0)
    with pytest.raises(ValueError, match="playfield"):
        frame.call(SimpleNamespace(shape=memory.Shape(None, "int8"), function=None))


def test_auto_climbs_the_tiers_and_runs_on_while_llvm_works(compiler_thread, fresh_cache, monkeypatch):
    monkeypatch.setattr(tiering, "_HEAT_PER_GENERATED_STEP", 1)
    machine = Machine(Program(COUNTER))
    with compiler_thread.in_llvm:
        machine.run(1_000_000)
        used = machine.steps_by_engine
        assert (used["native"], used["compiled"] > 900_000, used["interpreter"] > 0) == (0, True, True)
    compiler_thread.join()
    machine.run(1_000_000)
    assert (machine.steps_by_engine["native"], fresh_cache.find(machine._state).regions) == (1_000_000, {})
    machine.run(14_000_000)
    compiler_thread.join()
    machine.run(8_000_000)
    assert machine._driver._native.region_steps > 7_000_000
    assert machine.stack == (3_000_000,)


def test_a_region_is_used_before_the_native_interpreter_is_ready(compiler_thread, monkeypatch):
    monkeypatch.setattr(tiering, "LOAD_AFTER", 0)
    monkeypatch.setattr(builds, "request_interpreter", lambda cell: None)
    machine = Machine(Program(COUNTER))
    with compiler_thread.in_llvm:
        machine.run(2_000_000)
    compiler_thread.join()
    machine.run(6_000_000)
    assert (machine.steps_by_engine["native"] > 5_900_000, machine.stack) == (True, (1_000_000,))


def test_short_runs_add_up_to_the_interpreters_for_both_usual_cell_types(compiler_thread):
    for _ in range(2):
        for number in range(tiering.LOAD_AFTER // 400):
            run_sync(f"><{number}", quota=Quota(steps=1000))
        compiler_thread.join()
    assert {cell for cell, code in builds.interpreters.items() if code} == {"int8", "int64"}


@pytest.mark.parametrize("dialect", ["reference", "wide", "unicode", "compact", Dialect(cell="uint8")])
@pytest.mark.parametrize("source", [HELLO, "&&+.~,~,~.&.@", "v>1.v\n>?2.v\n >3.@\n^   <"])
def test_once_llvm_is_loaded_a_new_program_is_native_from_its_first_step(loaded, dialect, source):
    machine = Machine(Program(source, dialect), seed=1)
    machine.feed("1 2 é")
    machine.feed_eof()
    finish(machine)
    assert machine.steps_by_engine["native"] == machine.steps


def test_a_program_that_rewrites_its_path_stays_native(loaded):
    machine = Machine(Program('>1+:9%"0"+45*0p      $v\n^                     <'))
    machine.run(100_000)
    assert machine.steps_by_engine["interpreter"] == 1  # the first write, which copies the playfield


def test_a_hello_world_loads_no_llvm():
    script = f"import sys, asyncbef; asyncbef.run_sync({HELLO!r}); sys.exit('llvmlite' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], timeout=60).returncode == 0


def test_a_program_that_mostly_waits_gets_no_region(loaded, monkeypatch, fresh_cache):
    monkeypatch.setattr(tiering, "HEAT", 10_000)
    machine = Machine(Program(ECHO))
    for _ in range(2):
        interpreted = machine.steps_by_engine["interpreter"]
        for _ in range(2000):
            machine.feed("x")
            machine.run(1000)
    assert fresh_cache.find(machine._state).profile.attempts == 0
    assert machine.steps_by_engine["interpreter"] == interpreted


@pytest.mark.parametrize(("between", "expected"), [(0, "interpreter"), (30, "compiled"), (400, "native")])
def test_the_steps_between_host_calls_decide_the_engine(loaded, between, expected):
    program = Program(">X" + "1$" * between + "v\n^" + " " * (2 * between + 1) + "<", "wide")
    machine = Machine(program, calls={"X": (0, 0)})
    while machine.steps < 300_000:
        machine.run(10_000)
        machine.answer()
    assert machine.steps_by_engine[expected] > 0.7 * machine.steps


def test_a_turn_ends_on_time_when_native_code_drops_to_the_interpreter(loaded):
    source = '"d":*9*>1-:v\n       ^   _>0/v\n            ^  <'
    machine = Machine(Program(source))
    machine.feed_eof()
    # A clock on which native steps are free, and an interpreted one takes a microsecond.
    machine._driver.acquire(None, lambda: machine.steps_by_engine["interpreter"] / 1e6)
    machine._driver.advance(10**10, 0.0005)
    assert machine.steps_by_engine["native"] > 800_000
    assert 500 <= machine.steps_by_engine["interpreter"] <= 1100


def test_slow_instructions_shorten_a_stride():
    def stride(body):
        machine = heated(f">{body}v\n^{' ' * len(body)}<")
        machine._driver.advance(10**10, 0)
        before = machine.steps
        machine._driver.advance(10**10, 0)
        return machine.steps - before

    assert stride("1+" + " " * 40) > runner.REGION_STRIDE * 0.9
    assert stride("1+" + ":::/%" * 8) < runner.REGION_STRIDE / 3


def test_recompiles_are_bounded(monkeypatch, fresh_cache):
    monkeypatch.setattr(tiering, "MAX_REGIONS", 2)
    monkeypatch.setattr(tiering, "HEAT", 10_000)
    for _ in range(5):
        machine = Machine(Program(COUNTER), engine="native")
        machine.run(5_000_000)
        code = fresh_cache.find(machine._state)
        code.discard(code.all_regions[-1])  # as when a write makes the region wrong
    assert len(code.all_regions) == 2


def test_evicted_code_is_freed_and_its_program_carries_on(fresh_cache):
    from asyncbef.engines.native import llvm

    first = heated(COUNTER, quota=Quota(steps=16_000_000))
    code = weakref.ref(fresh_cache.find(first._state).all_regions[0].code)
    fresh_cache.capacity = fresh_cache.size + 10_000
    gc.collect()
    heated(">2+v\n^  <")
    assert (code(), llvm._unused.empty()) == (None, True)
    finish(first)
    assert first.stack == (2_000_000,)


def test_owners_take_turns_in_a_bounded_queue(compiler_thread):
    order, threads = [], set()

    def task(name):
        return lambda llvm: (order.append(name), threads.add(threading.current_thread()))

    with compiler_thread.in_llvm:
        assert [compiler_thread.submit("greedy", task("greedy")) for _ in range(6)] == [True] * 4 + [
            False
        ] * 2
        assert compiler_thread.submit("modest", task("modest"))
        assert (
            sum(compiler_thread.submit(number, task("other")) for number in range(200))
            == thread_module.MAX_QUEUED - 5
        )
    compiler_thread.join()
    assert order[:3] == ["greedy", "modest", "other"]
    assert len(threads) == 1
    assert threads.pop().daemon


@pytest.mark.parametrize("failure", ["no executable memory", "compile error"])
def test_auto_carries_on_in_python(compiler_thread, monkeypatch, caplog, failure):
    from asyncbef.engines.native import llvm

    def refuse(*args):
        raise PermissionError(failure)

    monkeypatch.setattr(
        llvm, "check_usable" if failure == "no executable memory" else "compile_source", refuse
    )
    machine = Machine(Program(COUNTER))
    for _ in range(2):
        machine.run(2_000_000)
        compiler_thread.join()
    assert (machine.stack, machine.steps_by_engine["native"]) == ((500_000,), 0)
    assert "in Python" in caplog.text
    if failure == "no executable memory":
        with pytest.raises(ValueError, match="use engine 'auto'"):
            Machine("@", engine="native")


def test_exit_drops_the_queue_but_not_the_compile_under_way(compiler_thread, monkeypatch):
    monkeypatch.setattr(thread_module, "_EXIT_WAIT_SECONDS", 60)
    started, done = threading.Event(), []

    def under_way(llvm):
        started.set()
        while compiler_thread.usable:
            pass
        done.append("first")

    compiler_thread.submit(None, under_way)
    compiler_thread.submit(None, lambda llvm: done.append("second"))
    started.wait()
    compiler_thread.close()
    assert done == ["first"]
    compiler_thread.in_llvm.release()
    compiler_thread.join()
    assert done == ["first"]


def test_a_stuck_compiler_cannot_prevent_exit():
    script = (
        "import threading; from asyncbef.engines.native.thread import compiler_thread\n"
        "started = threading.Event()\n"
        "compiler_thread.submit(None, lambda llvm: (started.set(), threading.Event().wait())); started.wait()"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=60).returncode == 0


@pytest.mark.parametrize("size", [2, 200])
def test_waiting_for_input_does_not_count_against_native_code(compiler_thread, size):
    builds.interpreters["int8"] = builds.interpreter_now("int8")
    machine = Machine("~:1+!#@_,")
    for _ in range(8000 // size):
        machine.feed(b"x" * size)
        assert (machine.run(10**6), machine.take_output()) == ("needs_input", b"x" * size)
    assert machine.steps_by_engine["native"] > machine.steps * 0.7


@pytest.mark.parametrize(("steps", "loads"), [(400_000, False), (2_000_000, True)])
def test_llvm_is_started_only_once_the_process_has_run_for_a_while(
    steps, loads, compiler_thread, monkeypatch
):
    starts = []
    monkeypatch.setattr(compiler_thread, "start", lambda: starts.append(True))
    Machine(Program(COUNTER)).run(steps)
    assert bool(starts) == loads


FORK = """
import os, threading
from asyncbef import Machine
from asyncbef.engines import builds
from asyncbef.engines.native import thread

# Hold the compiler thread between two of its steps, as a fork may find it.
held, released, original = threading.Event(), threading.Event(), thread.CompilerThread.%s
def hold(self):
    if os.getpid() == parent:
        held.set()
        released.wait()
    return original(self)
parent, thread.CompilerThread.%s = os.getpid(), hold
builds.request_interpreter("int8")
held.wait()
if not (child := os.fork()):
    machine = Machine("><", engine="auto")
    machine.run(10**7)
    thread.compiler_thread.join()
    os._exit(builds.interpreters.get("int8") is None)
released.set()
print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]))
"""


@pytest.mark.parametrize("step", ["_work", "_run_next"])
@needs_unix
def test_a_fork_while_llvm_loads_leaves_the_child_able_to_ask_again(step):
    done = subprocess.run([sys.executable, "-c", FORK % (step, step)], capture_output=True, timeout=60)
    assert done.stdout == b"0\n"


@pytest.mark.parametrize("regions", [False, True])
def test_with_a_flag_one_call_takes_many_strides_but_a_bounded_number(regions, monkeypatch):
    """The deadline has passed, so each `advance` makes one call into native code."""
    source = ">1+" + " " * 40 + "v\n^" + " " * 42 + "<"
    if not regions:
        monkeypatch.setattr(tiering, "MAX_REGIONS", 0)
    machine, lengths = heated(source) if regions else Machine(source, engine="native"), []
    for flag in 0, 0, 1:  # the first may only reach the region's entry
        machine._driver.keep_going, before = bytearray([flag]), machine.steps
        machine._driver.advance(10**12, 0)
        lengths.append(machine.steps - before)
    assert lengths[2] / lengths[1] == pytest.approx(runner._LONGER, rel=0.05)
    assert machine.stack == ((machine.steps + 85) // 88,)
