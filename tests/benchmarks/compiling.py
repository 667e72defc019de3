"""What compiling many different hot programs costs the application."""

import gc
import random
import time

import anyio

from asyncbef import Host, Machine, Program, Quota
from asyncbef.engines.cache import live_regions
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


async def lateness_while_compiling(count=200):
    machines = [Machine(hot_program(number)) for number in range(count)]
    start, timed_out = time.perf_counter(), after(90)
    async with Host() as host:
        for machine in machines:
            host.spawn(machine)
        waiting = machines[:]

        def finished():
            while waiting and waiting[-1].steps_by_engine["native"]:
                waiting.pop()
            return not waiting or timed_out()

        lateness = await timer_lateness(finished)
        host.cancel()
    native = sum(machine.steps_by_engine["native"] > 0 for machine in machines)
    return {
        f"1 ms timer's lateness while {count} hot programs compile, p99": milliseconds(p99(lateness)),
        "programs that reached native code": f"{native} in {time.perf_counter() - start:.0f} s",
    }


async def lateness_across_tiers():
    source = "\n".join(
        [
            '>"d":*"2"*>1-:v',  # a long loop that compiles
            '          ^   _$"d"9*>&$1-:v',  # then one of `&`, which never does
            "                     ^     _$v",
            "^                            <",
        ]
    )
    machine = Machine(source)
    async with Host() as host:
        host.spawn(machine, stdin=b"")
        await anyio.sleep(1)
        lateness = await timer_lateness(after(3))
        host.cancel()
    if not machine.steps_by_engine["native"]:
        raise SystemExit("the program never reached native code")
    return {
        "the same, beside one that drops from native code to the interpreter": milliseconds(p99(lateness))
    }


def memory_kept(count=1000):
    """The application keeps every `Program`, so only eviction can free their code."""
    programs = [hot_program(number) for number in range(live_regions.capacity + 100 + count)]

    def heat(batch):
        for program in batch:
            for engine in "compiled", "native":
                Machine(program, engine=engine, quota=Quota(steps=10_000)).run(10_000)
        gc.collect()
        return resident_bytes()

    full = heat(programs[:-count])
    return heat(programs[-count:]) - full


def measure():
    on_each_backend("Compiling", [lateness_while_compiling, lateness_across_tiers])
    kept = f"{in_fresh_process(memory_kept) / 1e6:.1f} MB"
    print_table(
        "Compiled code",
        ["measure", "figure"],
        [["kept per further 1,000 programs, with the cache full", kept]],
    )
