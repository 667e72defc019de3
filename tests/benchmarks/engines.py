"""The speed of each engine beside the peers, and what `auto` and a `Host` add."""

import shlex
import subprocess
import time
from dataclasses import replace
from statistics import geometric_mean, median

import anyio

import asyncbef
from asyncbef import Host, Machine, run_sync
from tests.benchmarks.report import BACKENDS, in_fresh_process, print_table, timed

# A peer is taken not to end after this many seconds, or at this many steps a second if that is longer.
PEER_TIMEOUT, SLOWEST_PEER = 15, 10_000_000
# The interpreter is timed on the start of a long program.
INTERPRETER_STEPS = 2_000_000


def time_peer(command, case, steps, repeats, patience=PEER_TIMEOUT):
    """The best time of the whole process, or None if its output is wrong or it does not end."""
    best = None
    for _ in range(repeats):
        try:
            seconds, done = timed(
                subprocess.run,
                [*shlex.split(command), case.path],
                input=case.input,
                capture_output=True,
                timeout=max(patience, steps / SLOWEST_PEER),
            )
        except subprocess.TimeoutExpired:
            return None
        if not case.accepts(done.stdout):
            return None
        best = min(best or seconds, seconds)
    return best


async def time_run(case, program, engine):
    start = time.perf_counter()
    result = await asyncbef.run(program, engine=engine, **case.arguments)
    return time.perf_counter() - start, case.check(result).steps


def time_cold(case, engine):
    """A first run: in a fresh process it pays for loading, compiling and importing the compiler."""
    return anyio.run(lambda: time_run(case, case.load(), engine))


def time_warm(case, repeats):
    """The best run of a `Program` that has run before, for long enough to have its code."""

    async def runs():
        program, spent = case.load(), 0.0
        while spent < 1:
            spent += (await time_run(case, program, "auto"))[0]
        return min([(await time_run(case, program, "auto"))[0] for _ in range(repeats)])

    return anyio.run(runs)


def interpreter_speed(case):
    quota = replace(case.quota, steps=min(case.quota.steps or INTERPRETER_STEPS, INTERPRETER_STEPS))
    arguments = {**case.arguments, "quota": quota}
    seconds, result = timed(run_sync, case.load(), engine="interpreter", **arguments)
    if result != run_sync(case.load(), engine="compiled", **arguments):
        raise SystemExit(f"{case.name}: the interpreter and the compiled engine disagree")
    return result.steps / seconds


def compare_engines(cases, peers, repeats):
    table = []
    for case in cases:
        seconds, steps = min(time_cold(case, "compiled") for _ in range(repeats))
        times = {
            "compiled": seconds,
            "auto, cold": min(in_fresh_process(time_cold, case, "auto")[0] for _ in range(repeats)),
            "auto, warm": in_fresh_process(time_warm, case, repeats),
            **{name: time_peer(command, case, steps, repeats) for name, command in peers.items()},
        }
        speeds = {name: seconds and steps / seconds for name, seconds in times.items()}
        speeds["fastest peer"] = max(filter(None, map(speeds.get, peers)), default=None)
        table.append((case.name, steps, {"interpreter": interpreter_speed(case), **speeds}))

    columns = ["interpreter", "compiled", "auto, cold", "auto, warm", *peers]
    print_table(
        "Million steps a second (-: wrong output, or no end)",
        ["program", "million steps", *columns],
        [
            [name, f"{steps / 1e6:,.0f}", *(f"{of[key] / 1e6:,.0f}" if of[key] else "-" for key in columns)]
            for name, steps, of in table
        ],
    )
    pairs = [("compiled", other) for other in ("interpreter", *peers)]
    pairs += [(auto, "fastest peer" if peers else "compiled") for auto in ("auto, cold", "auto, warm")]
    ratios = [[of[b] and of[a] / of[b] for a, b in pairs] for _, _, of in table]
    known = [list(filter(None, column)) for column in zip(*ratios, strict=True)]
    ratios.append([geometric_mean(column) if column else None for column in known])
    print_table(
        "Ratios of speed",
        ["program", *(f"{a} / {b}" for a, b in pairs)],
        [
            [name, *(f"{ratio:.2f}" if ratio else "-" for ratio in row)]
            for name, row in zip([*(name for name, _, _ in table), "geometric mean"], ratios, strict=True)
        ],
    )


def paired_ratio(slow, fast, rounds):
    """Alternating the two, and taking the median, cancels a machine's drift in speed."""
    return median(slow() / fast() for _ in range(rounds))


def compare_tiering(cases, rounds=9):
    """`auto` against the interpreter, on runs cut to lengths around where compiling starts."""
    lengths, rows = (100, 3_000, 32_000, 45_000, 100_000, 400_000), []
    for case in cases:
        ratios = []
        for length in lengths:
            arguments = {**case.arguments, "quota": replace(case.quota, steps=length)}
            expected = run_sync(case.load(), engine="interpreter", **arguments)

            def time_of(engine, case=case, arguments=arguments, expected=expected):
                seconds, result = timed(run_sync, case.load(), engine=engine, **arguments)
                if result != expected:
                    raise SystemExit(f"{case.name}: {engine} gave another result")
                return seconds

            ratios.append(paired_ratio(lambda: time_of("auto"), lambda: time_of("interpreter"), rounds))
        rows.append([case.name, *(f"{ratio:.2f}" for ratio in ratios)])
    print_table(
        "Time of auto over time of the interpreter, with the run cut at so many steps",
        ["program", *(f"{length:,}" for length in lengths)],
        rows,
    )


def compare_hosted(cases, rounds=15, steps=10_000_000):
    rows = []
    for case in cases:
        program, quota = case.load(), replace(case.quota, steps=steps)
        arguments = {**case.arguments, "quota": quota}
        expected = run_sync(program, engine="compiled", **arguments)

        def direct(case=case, program=program, quota=quota):
            machine = Machine(program, quota=quota, seed=case.seed, engine="compiled")
            machine.feed(case.input)
            machine.feed_eof()
            start = time.perf_counter()
            while not machine.run(2**62).done:
                machine.take_output()
            return time.perf_counter() - start

        async def hosted(program=program, arguments=arguments, expected=expected):
            async with Host(engine="compiled") as host:
                start = time.perf_counter()
                if await host.run(program, **arguments) != expected:
                    raise SystemExit("the hosted run gave another result")
                return time.perf_counter() - start

        ratios = [paired_ratio(lambda b=b: anyio.run(hosted, backend=b), direct, rounds) for b in BACKENDS]
        rows.append([case.name, *(f"{ratio:.2f}" for ratio in ratios)])
    print_table("Time in a Host over time of Machine.run", ["program", *BACKENDS], rows)
