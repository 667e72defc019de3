"""A crowd of programs in one host."""

import gc
import multiprocessing
import time
from contextlib import asynccontextmanager
from statistics import median
from unittest.mock import patch

import anyio

from asyncbef import Dialect, Host, Machine, Program, Quota, run_sync
from asyncbef.engines import tiering
from tests.benchmarks.report import (
    after,
    milliseconds,
    on_each_backend,
    p99,
    resident_bytes,
    timed,
    timer_lateness,
)
from tests.support import ECHO, ROOT

THREAD_ROUND = 0.2  # seconds
CROWD = 10_000
BUSY = ">1+:3*7%$v\n^        <"


async def steps_per_second(host, seconds):
    steps, start = host.stats().steps, time.perf_counter()
    await anyio.sleep(seconds)
    elapsed = time.perf_counter() - start
    return (host.stats().steps - steps) / elapsed


async def crowd_over_one(host, crowd, one, rounds=25):
    """The two take turns at being paused, so that drift in the machine's speed cancels out."""
    ratios = []
    for _ in range(rounds):
        speeds = []
        for resting, running in (crowd, [one]), ([one], crowd):
            for process in resting:
                process.pause()
            for process in running:
                process.resume()
            await anyio.sleep(0.05)
            speeds.append(await steps_per_second(host, 0.15))
        ratios.append(speeds[1] / speeds[0])
    return f"{median(ratios):.0%}"


def one_process_speed(barrier, speeds, on_regions, rounds):
    async def main():
        async with busy_host(1, on_regions) as host:
            for _ in range(rounds):
                barrier.wait()  # it sleeps here while the other measurements are made
                speeds.put(await steps_per_second(host, THREAD_ROUND))

    anyio.run(main)


@asynccontextmanager
async def busy_host(threads, on_regions, count=100):
    program = Program(BUSY if on_regions else BUSY + "\nnever given a region")
    with patch.object(tiering, "MAX_REGIONS", tiering.MAX_REGIONS * on_regions):
        async with Host(threads=threads) as host:
            for _ in range(count):
                host.spawn(program)
            await anyio.sleep(1.5)  # for its code to be compiled
            yield host
            host.cancel()


async def two_threads(rounds=15):
    """Each round measures one thread, two threads and two processes, one after another."""
    figures, context = {}, multiprocessing.get_context("spawn")
    for tier, on_regions in ("the native interpreter", False), ("a region", True):
        barrier, speeds = context.Barrier(3, timeout=120), context.Queue()
        for _ in range(2):
            context.Process(target=one_process_speed, args=(barrier, speeds, on_regions, rounds)).start()
        gains, limits, lateness = [], [], []
        async with busy_host(1, on_regions) as one, busy_host(2, on_regions) as two:
            for _ in range(rounds):
                measured = []
                for host, other in (one, two), (two, one):
                    for process in other.processes:
                        process.pause()
                    for process in host.processes:
                        process.resume()
                    measured.append(await steps_per_second(host, THREAD_ROUND))
                lateness += await timer_lateness(after(THREAD_ROUND))
                barrier.wait()  # these calls block the event loop, so the two processes have both cores
                gains.append(measured[1] / measured[0])
                limits.append((speeds.get(timeout=60) + speeds.get(timeout=60)) / measured[0])
        figures[f"two threads' steps a second over one's, on {tier}"] = f"{median(gains):.2f}"
        figures[f"two processes' over one's, which is the limit, on {tier}"] = f"{median(limits):.2f}"
        figures[f"1 ms timer's lateness with two threads on {tier}, p99"] = milliseconds(p99(lateness))
    return figures


async def beside_a_crowd():
    program = Program(BUSY)
    async with Host() as host:
        one = host.spawn(program)
        await anyio.sleep(1)  # for its code to be compiled
        crowd = [host.spawn(program) for _ in range(CROWD)]
        starting = await crowd_over_one(host, crowd, one)
        while not crowd[-1].steps:
            await anyio.sleep(0.1)
        settled = await crowd_over_one(host, crowd, one)
        lateness = await timer_lateness(after(3))

        echo, trips = host.spawn(ECHO), []
        for _ in range(1000):
            start = time.perf_counter()
            await echo.stdin.send(b"x")
            if await echo.stdout.receive() != b"x":
                raise SystemExit("the echo is wrong")
            trips.append(time.perf_counter() - start)

        start = time.perf_counter()
        host.cancel()
    return {
        "1 ms timer's lateness beside 10,000 busy programs, p99": milliseconds(p99(lateness)),
        "round trip to an echo program beside them, p99": milliseconds(p99(trips)),
        "the longest of those round trips": milliseconds(max(trips)),
        "their steps a second over one program's, in their first turns": starting,
        "the same, in later turns": settled,
        "cancelling them and ending their tasks": milliseconds(time.perf_counter() - start),
    }


async def beside_a_large_crowd(count=100_000):
    program = Program(BUSY)
    async with Host() as host:
        host.spawn(program)
        await anyio.sleep(1)  # for its code to be compiled
        for _ in range(count):
            host.spawn(program)
        lateness = await timer_lateness(after(10))
        host.cancel()
    return {
        "1 ms timer's lateness beside 100,000 busy programs, p99": milliseconds(p99(lateness)),
        "the worst of those": milliseconds(max(lateness)),
    }


async def waiting_memory(count=100_000):
    program = Program(ECHO)
    async with Host() as host:
        gc.collect()
        objects, before = len(gc.get_objects()), resident_bytes()
        last = [host.spawn(program) for _ in range(count)][-1]
        while last.status != "needs_input":
            await anyio.sleep(0.1)
        if host.stats().statuses["needs_input"] != count:
            raise SystemExit("not every program is waiting")
        each = (resident_bytes() - before) / count
        gc.collect()
        tracked = (len(gc.get_objects()) - objects) / count
        host.cancel()
    return {
        "resident memory per waiting program, of 100,000": f"{each / 1024:.1f} KiB",
        "its objects that the garbage collector tracks": f"{tracked:.0f}",
    }


def check_greeting(result):
    if result.output != b"Hello, torus!\n":
        raise SystemExit("the greeting is wrong")


async def time_greetings(program, count):
    async with Host() as host:
        start = time.perf_counter()
        for process in [host.spawn(program) for _ in range(count)]:
            check_greeting(await process.communicate())
        return time.perf_counter() - start


async def spawning(batch=1000, rounds=25):
    program, ratios = Program.from_file(ROOT / "examples/programs/hello.bf"), []
    for _ in range(rounds):
        start = time.perf_counter()
        for _ in range(batch):
            check_greeting(run_sync(program))
        direct = time.perf_counter() - start
        ratios.append(await time_greetings(program, batch) / direct)
    figures = {
        f"time to spawn, run and collect {batch:,} hello-worlds, over run_sync's": f"{median(ratios):.2f}"
    }
    for count in 10_000, 100_000:
        rate = count / await time_greetings(program, count)
        figures[f"hello-worlds spawned, run and collected a second, of {count:,}"] = f"{rate:,.0f}"
    return figures


async def short_ticks(count=1000, steps=10, rounds=200):
    program, ratios, times = Program(BUSY), [], []
    machines = [Machine(program) for _ in range(count)]
    async with Host(ticked=True) as host:
        processes = [host.spawn(program) for _ in range(count)]
        for _ in range(rounds):
            start = time.perf_counter()
            for machine in machines:
                machine.run(steps)
            middle = time.perf_counter()
            await host.tick(steps)
            times.append(time.perf_counter() - middle)
            ratios.append(times[-1] / (middle - start))
        if {(run.steps, run.status) for run in (*machines, *processes)} != {(steps * rounds, "running")}:
            raise SystemExit("a tick ran the wrong steps")
    return {
        f"a tick of {count:,} programs of {steps} steps": milliseconds(median(times)),
        "its time, over that of Machine.run in a plain loop": f"{median(ratios):.2f}",
    }


async def longest_pass(finished):
    longest, last = 0.0, time.perf_counter()
    while not finished():
        await anyio.lowlevel.checkpoint()
        longest, last = max(longest, time.perf_counter() - last), time.perf_counter()
    return longest


async def mass_endings(count=5000):
    """Each program has a task, for its stream, and a deadline of its own."""

    async def silence():
        yield await anyio.sleep_forever()

    figures = {}
    gc.disable()  # a full collection would be the longest pass
    for how in "wall_time", "idle_time", "cancel":
        async with Host() as host:
            quotas = [Quota(**{how: 1 + n / 1e6}) if how != "cancel" else None for n in range(count)]
            processes = [host.spawn(ECHO, stdin=silence(), quota=quota) for quota in quotas]
            longest = await longest_pass(after(0.8))
            if how == "cancel":
                seconds, _ = timed(host.cancel)
                figures[f"the call that cancels {count:,} programs with streams"] = milliseconds(seconds)
            longest = max(longest, await longest_pass(after(1)))
        if {process.result.reason or "cancel" for process in processes} != {how}:
            raise SystemExit("a program ended for the wrong reason")
        figures[f"longest pass while they start and end by {how}"] = milliseconds(longest)
    return figures


async def beside_costly_programs(seconds=3):
    """Each copies a playfield of 32 MB, and ends."""
    costly = Program("100p@", Dialect(width=2000, height=2000, cell="int64"))
    async with Host() as host:
        neighbour, finished = host.spawn(BUSY), after(seconds)
        while not finished():
            (await host.spawn(costly, group="costly").communicate()).check()
        share = neighbour.cpu_time / host.stats().cpu_time
        host.cancel()
    return {"a program's share beside a group that runs short, costly ones": f"{share:.0%}"}


async def empty_tasks(count=10_000):
    """A yardstick for `spawning` that moves with the machine."""

    async def nothing():
        pass

    start = time.perf_counter()
    async with anyio.create_task_group() as tasks:
        for _ in range(count):
            tasks.start_soon(nothing)
    return {"empty anyio tasks a second, of 10,000": f"{count / (time.perf_counter() - start):,.0f}"}


async def shares(seconds=3, rate=50_000):
    async with Host() as host:
        slow = Machine(BUSY, engine="interpreter")
        parties = [
            ([host.spawn(BUSY, group="many") for _ in range(50)], 1 / 5),
            ([host.spawn(slow, group="slow")], 1 / 5),
            ([host.spawn(BUSY, weight=2)], 2 / 5),
            ([host.spawn(BUSY, group="pair", weight=3)], 3 / 20),
            ([host.spawn(BUSY, group="pair")], 1 / 20),
        ]
        paced, start = host.spawn(BUSY, quota=Quota(rate=rate)), time.perf_counter()
        await anyio.sleep(seconds)
        host.cancel()
        rate_error = abs(paced.steps / (time.perf_counter() - start) / rate - 1)
    times = [sum(process.cpu_time for process in processes) for processes, _ in parties]
    error = max(abs(spent / sum(times) / due - 1) for spent, (_, due) in zip(times, parties, strict=True))
    return {
        "worst error in group and weight shares over 3 s": f"{error:.1%}",
        "error in a rate beside them": f"{rate_error:.1%}",
    }


def measure():
    on_each_backend(
        "Hosting",
        [
            short_ticks,
            spawning,
            empty_tasks,
            waiting_memory,
            two_threads,
            beside_a_crowd,
            beside_a_large_crowd,
            mass_endings,
            shares,
            beside_costly_programs,
        ],
    )
