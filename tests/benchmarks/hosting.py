"""A crowd of programs in one host."""

import gc
import time
from statistics import median

import anyio

from asyncbef import Host, Program, Quota
from tests.benchmarks.report import after, milliseconds, on_each_backend, p99, resident_bytes, timer_lateness
from tests.support import ECHO, ROOT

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


async def waiting_memory(count=100_000):
    program = Program(ECHO)
    async with Host() as host:
        gc.collect()
        before = resident_bytes()
        last = [host.spawn(program) for _ in range(count)][-1]
        while last.status != "needs_input":
            await anyio.sleep(0.1)
        if host.stats().statuses["needs_input"] != count:
            raise SystemExit("not every program is waiting")
        each = (resident_bytes() - before) / count
        host.cancel()
    return {"resident memory per waiting program, of 100,000": f"{each / 1024:.1f} KiB"}


async def spawning():
    program, rates = Program.from_file(ROOT / "examples/programs/hello.bf"), {}
    for count in 10_000, 100_000:
        async with Host() as host:
            start = time.perf_counter()
            for process in [host.spawn(program) for _ in range(count)]:
                if (await process.communicate()).output != b"Hello, torus!\n":
                    raise SystemExit("the greeting is wrong")
            rate = count / (time.perf_counter() - start)
        rates[f"hello-worlds spawned, run and collected a second, of {count:,}"] = f"{rate:,.0f}"
    return rates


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
        slow = ">&$v\n^  <"  # `&` keeps this one in the interpreter
        parties = [
            ([host.spawn(BUSY, group="many") for _ in range(50)], 1 / 5),
            ([host.spawn(slow, stdin=b"", group="slow")], 1 / 5),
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
    on_each_backend("Hosting", [beside_a_crowd, waiting_memory, spawning, empty_tasks, shares])
