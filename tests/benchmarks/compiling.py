"""What compiling many different hot programs costs the application."""

import ctypes
import gc
import random
import time

import anyio

from asyncbef import Dialect, Host, Machine, Program, run_sync
from asyncbef.engines import tiering
from asyncbef.engines.cache import cache
from asyncbef.engines.native.memory import FUNCTION, PARAMETERS, Shape
from asyncbef.engines.native.thread import load_llvm
from tests.benchmarks.report import (
    after,
    in_fresh_process,
    milliseconds,
    on_each_backend,
    p99,
    print_table,
    resident_bytes,
    timer_lateness,
)


def hot_program(number):
    """An endless loop of arithmetic with a branch in it, different for each number."""
    rng = random.Random(number)

    def work():
        return "".join(rng.choice("3456789") + rng.choice("+-*") for _ in range(8))

    top = f">1+:{work()}7%#v_:{work()}$v"
    lower = " " * top.index("v") + f">:{work()}99p"
    return Program(
        "\n".join([top, "^" + " " * (len(top) - 2) + "<", lower + "v", "^" + " " * (len(lower) - 1) + "<"])
    )


def has_region(machine):
    return bool(cache.find(machine._state).regions)


async def lateness_while_compiling(count=200):
    machines = [Machine(hot_program(number)) for number in range(count)]
    start, timed_out = time.perf_counter(), after(90)
    async with Host() as host:
        for machine in machines:
            host.spawn(machine)
        waiting = machines[:]

        def finished():
            while waiting and has_region(waiting[-1]):
                waiting.pop()
            return not waiting or timed_out()

        lateness = await timer_lateness(finished)
        host.cancel()
    native = sum(has_region(machine) for machine in machines)
    return {
        f"1 ms timer's lateness while {count} hot programs compile, p99": milliseconds(p99(lateness)),
        "programs that got a region": f"{native} in {time.perf_counter() - start:.0f} s",
    }


# The slowest steps that the native interpreter takes, and steps that it leaves to Python.
SLOW_PROGRAMS = {
    "random turns": Program("\n".join(["?" * 80] * 25)),
    "divisions": Program("9:*:*:*:*>" + "::7//$" * 11 + "v\n" + " " * 9 + "^" + " " * 66 + "<"),
    "long numbers": Program("9:*:*:*:*>" + ":." * 33 + "v\n" + " " * 9 + "^" + " " * 66 + "<"),
    "random turns in 32 MB": Program("\n".join(["?" * 2000] * 2000), "wide"),
    "scattered reads of 32 MB": Program(
        '>"{"*1+"~":*:*%::"d"%"d"*5/\\"a"%"a"*5/g$v\n^' + " " * 39 + "<",
        Dialect(width=2000, height=2000, cell="int64"),
    ),
    "questions about division by zero": Program("0/" * 40),
}


async def lateness_beside_slow_steps():
    async def discard(data):
        pass

    figures = {}
    for name, program in SLOW_PROGRAMS.items():
        async with Host() as host:
            process = host.spawn(program, stdin=b"", stdout=discard)
            await anyio.sleep(1)
            figures[f"the same, beside {name}"] = milliseconds(p99(await timer_lateness(after(1.5))))
            if process.result:
                raise SystemExit(f"{name}: {process.result}")
            host.cancel()
    return figures


def memory_kept(count=1000):
    """The application keeps every `Program`, so only eviction can free their code."""
    programs = [hot_program(number) for number in range(2 * count)]
    tiering.HEAT = 2000

    def heat(batch):
        for program in batch:
            for engine in "compiled", "native":
                machine = Machine(program, engine=engine)
                for _ in range(2):
                    machine.run(10_000)
                    machine.run(200_000 * (engine == "native"))
        gc.collect()
        return resident_bytes()

    start, full = heat(programs[:1]), heat(programs[:count])
    if cache.size < 0.9 * cache.capacity:
        raise SystemExit("the cache has not filled")
    return full - start, heat(programs[count:]) - full


def memory_of_abandoned_plans(count=300):
    """Each program has a large playfield, writes to it, and halts just as its region is begun."""
    top = "&>1-:#v_099p&>1-:#v_&  @\n ^    <      ^    <" + "\n" * 313 + " " * 316 + "\n"
    Machine(Program("@", "wide"), engine="native").run(1)
    start = resident_bytes()
    for number in range(count):
        run_sync(Program(top + str(number), "wide"), input="61460 769400 x")
    if sum(bool(code.plans) for code, _ in cache._entries.values()) < count / 2:
        raise SystemExit("the programs have not halted during planning")
    gc.collect()
    return resident_bytes() - start


def allocated_bytes():
    """What glibc has handed out. A small leak would not show in resident memory, as it fills gaps first."""

    class Totals(ctypes.Structure):
        _fields_ = (("fields", ctypes.c_size_t * 10),)

    mallinfo = ctypes.CDLL(None).mallinfo2
    mallinfo.restype = Totals
    fields = mallinfo().fields
    return fields[4] + fields[7]  # hblkhd and uordblks


def memory_kept_by_llvm(count=512):
    """In bytes for each compile, once its code has gone."""
    llvm, source = load_llvm(), f"define void @{FUNCTION}({PARAMETERS}) {{ ret void }}"

    def after_compiles():
        for _ in range(count):
            llvm.compile_source(source, Shape(None, "int8"))
        return allocated_bytes()

    start = after_compiles()
    return (after_compiles() - start) / count


def measure():
    on_each_backend("Compiling", [lateness_while_compiling, lateness_beside_slow_steps])
    full, further = in_fresh_process(memory_kept)
    abandoned = in_fresh_process(memory_of_abandoned_plans)
    leak = in_fresh_process(memory_kept_by_llvm)
    rows = [
        ("memory of a full cache", f"{full / 1e6:.1f} MB"),
        ("kept per further 1,000 programs", f"{further / 1e6:.1f} MB"),
        ("kept by 300 programs that halt as they become hot", f"{abandoned / 1e6:.1f} MB"),
        ("kept by LLVM for each compile", f"{leak:.0f} bytes"),
    ]
    print_table("Compiled code", ["measure", "figure"], rows)
