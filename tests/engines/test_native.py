"""What is particular to native code: its buffers, its tiering and its absence."""

import gc
import subprocess
import sys
import threading
import weakref
from array import array

import pytest

from asyncbef import Dialect, Machine, Program, Quota
from asyncbef.engines import cache, driver, promotion
from asyncbef.engines.native import memory, unit
from asyncbef.engines.native import worker as worker_module
from asyncbef.engines.native.worker import Worker
from tests.support import ECHO, finish, needs_native, observe

pytestmark = needs_native
COUNTER = ">1+v\n^  <"


@pytest.fixture
def worker(monkeypatch):
    fresh = Worker()
    monkeypatch.setattr(promotion, "worker", fresh)
    monkeypatch.setattr(promotion, "HEAT", 10_000)
    yield fresh
    fresh.join()


def agree(program, steps, data=b"", **options):
    native, plain = (Machine(program, engine=name, seed=1, **options) for name in ("native", "interpreter"))
    for machine in native, plain:
        machine.feed(data)
        machine.run(steps)
    assert observe(native) == observe(plain)
    assert native.steps_by_engine["native"] > 0.8 * native.steps
    return native


def test_a_stack_deeper_than_the_window_fills_and_drains():
    source = '0"d":*2*>:1-:v\n        ^    _$>\\:#v_$.@\n               ^  +<'
    assert agree(Program(source), 10**6).take_output() == b"%d " % sum(range(20_001))


def test_input_and_output_larger_than_their_rings():
    data = bytes(range(255)) * 200
    assert agree(Program(">~,v\n^  <"), 10**6, data).take_output() == data


def test_numbers_of_every_length_and_sign():
    agree(Program(">1+09-*:.v\n^        <"), 100_000)


@pytest.mark.parametrize("cell", ["int8", "uint8", "int64"])
def test_places_far_outside_the_playfield(cell):
    # A counter, scrambled over all 64 bits, is used as x and as y. So are the nearest places outside.
    body = "1+" + "::9*:*:*:*:*:*:*:0p" + "::*:*:*:*:*0\\g$" + "::7%3-9\\-:p" + "::3%1-\\5%7+g$"
    agree(Program(f">{body}v\n^{' ' * len(body)}<", Dialect(width=70, height=10, cell=cell)), 50_000)


def test_memory_is_not_lent_to_code_made_for_another_playfield():
    calls = []
    for shape, cells, live in [
        (memory.Shape(4, 4, "int8"), array("b", bytes(15)), None),
        (memory.Shape(4, 4, "int64"), array("b", bytes(16)), None),
        (memory.Shape(4, 4, "int8", reads_flags=True), array("b", bytes(16)), None),
        (memory.Shape(4, 4, "int8", reads_flags=True), array("b", bytes(16)), bytearray(15)),
    ]:
        with pytest.raises(ValueError, match="playfield"):
            memory.frame.call(calls.append, shape, (0,) * 11, cells, live)
    assert not calls


def test_buffers_cannot_move_during_a_call():
    cells, live, refused = array("b", bytes(4)), bytearray(4), []

    def meddle(*addresses):
        for buffer in cells, live:
            with pytest.raises(BufferError):
                buffer.append(0)
            refused.append(buffer)

    memory.frame.call(meddle, memory.Shape(2, 2, "int8"), (0,) * 11, cells, live)
    assert len(refused) == 2


def test_auto_climbs_the_tiers_and_runs_on_while_llvm_works(worker):
    machine = Machine(Program(COUNTER))
    with worker.in_llvm:
        machine.run(1_000_000)
        used = machine.steps_by_engine
        assert (used["native"], used["compiled"] > 900_000, used["interpreter"] > 0) == (0, True, True)
    worker.join()
    machine.run(7_000_000)
    assert machine.steps_by_engine["native"] > 6_900_000
    assert machine.stack == (1_000_000,)


def test_a_program_that_mostly_waits_is_not_sent_to_llvm(worker):
    machine = Machine(Program(ECHO))
    for _ in range(2000):
        machine.feed("x")
        machine.run(1000)
    assert machine._driver._cache.attempts == 0


def test_auto_goes_back_to_python_where_native_code_keeps_leaving():
    program = Program(">&$" + "1$" * 30 + "v\n^" + " " * 62 + "<")
    for engine in "native", "auto":
        machine = Machine(program, engine=engine)
        machine.feed_eof()
        machine.run(1_000_000)
    assert 0 < machine.steps_by_engine["native"] < 50_000


def test_a_turn_ends_on_time_when_native_code_drops_to_the_interpreter(monkeypatch):
    source = '"d":*9*>1-:v\n       ^   _>&$v\n            ^  <'
    machine = Machine(Program(source), engine="native")
    machine.feed_eof()
    # A clock on which native steps are free, and an interpreted one takes a microsecond.
    monkeypatch.setattr(driver, "perf_counter", lambda: machine.steps_by_engine["interpreter"] / 1e6)
    machine._driver.advance(10**10, 0.0005)
    assert machine.steps_by_engine["native"] > 800_000
    assert 500 <= machine.steps_by_engine["interpreter"] <= 1100


def test_slow_instructions_shorten_a_stride():
    def stride(body):
        machine = Machine(Program(f">{body}v\n^{' ' * len(body)}<"), engine="native")
        machine._driver.advance(10**10, 0)
        return machine.steps

    assert stride("1+" + " " * 40) > unit.STRIDE * 0.9
    assert stride("1+" + ":::/%" * 8) < unit.STRIDE / 3


def test_recompiles_are_bounded(worker, monkeypatch):
    monkeypatch.setattr(promotion, "MAX_COMPILES", 2)
    machine = Machine(Program(COUNTER))
    code = machine._driver._cache
    for _ in range(5):
        with worker.in_llvm:
            machine.run(1_000_000)
        worker.join()
        code.regions.clear()  # as when a write makes the region wrong
    assert code.compiles == 2


def test_evicted_code_is_freed_and_its_program_carries_on(monkeypatch):
    from asyncbef.engines.native import llvm

    monkeypatch.setattr(cache.live_regions, "capacity", 1)
    first = Machine(Program(COUNTER), engine="native", quota=Quota(steps=16_000))
    first.run(8_000)
    gc.collect()
    code = weakref.ref(next(iter(first._driver._cache.regions.values())).code)
    second = Machine(Program(">2+v\n^  <"), engine="native")
    second.run(8_000)
    assert (code(), llvm._unused.empty(), first._driver._cache.regions) == (None, True, {})
    finish(first)
    assert first.stack == (2_000,)


def test_owners_take_turns_in_a_bounded_queue(worker):
    order, threads = [], set()

    def task(name):
        return lambda llvm: (order.append(name), threads.add(threading.current_thread()))

    with worker.in_llvm:
        assert [worker.submit("greedy", task("greedy")) for _ in range(6)] == [True] * 4 + [False] * 2
        assert worker.submit("modest", task("modest"))
        assert (
            sum(worker.submit(number, task("other")) for number in range(200)) == worker_module.MAX_QUEUED - 5
        )
    worker.join()
    assert order[:3] == ["greedy", "modest", "other"]
    assert len(threads) == 1
    assert threads.pop().daemon


@pytest.mark.parametrize("failure", ["no executable memory", "compile error"])
def test_auto_carries_on_in_python(worker, monkeypatch, caplog, failure):
    from asyncbef.engines.native import llvm

    def refuse(*args):
        raise PermissionError(failure)

    monkeypatch.setattr(
        llvm, "check_usable" if failure == "no executable memory" else "compile_source", refuse
    )
    machine = Machine(Program(COUNTER))
    for _ in range(2):
        machine.run(400_000)
        worker.join()
    assert (machine.stack, machine.steps_by_engine["native"]) == ((100_000,), 0)
    assert "in Python" in caplog.text
    if failure == "no executable memory":
        with pytest.raises(ValueError, match="use engine 'auto'"):
            Machine("@", engine="native")


def test_exit_drops_the_queue_but_not_the_compile_under_way(worker, monkeypatch):
    monkeypatch.setattr(worker_module, "_EXIT_PATIENCE", 60)
    started, done = threading.Event(), []

    def under_way(llvm):
        started.set()
        while worker.usable:
            pass
        done.append("first")

    worker.submit(None, under_way)
    worker.submit(None, lambda llvm: done.append("second"))
    started.wait()
    worker.close()
    assert done == ["first"]
    worker.in_llvm.release()
    worker.join()
    assert done == ["first"]


def test_a_stuck_compiler_cannot_prevent_exit():
    script = (
        "import threading; from asyncbef.engines.native.worker import worker; started = threading.Event()\n"
        "worker.submit(None, lambda llvm: (started.set(), threading.Event().wait())); started.wait()"
    )
    assert subprocess.run([sys.executable, "-c", script], timeout=60).returncode == 0
