"""What a new program, a talkative one and a restored one get, in a process that has been up for a while."""

import random
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean

import anyio

import asyncbef
from asyncbef import Machine, Program, Quota, run_sync
from asyncbef.engines.native.thread import compiler_thread
from tests.benchmarks.cases import Case, digest
from tests.benchmarks.engines import paired_ratio, time_peer
from tests.benchmarks.report import in_fresh_process, milliseconds, print_table, timed
from tests.support import ECHO, overwriter

# In the first range a program runs mostly in the native interpreter, and in the second it waits for a region.
RANGES = (10_000, 10_000_000), (10_000_000, 150_000_000)
SUM = ">&:1+#v_$.@\n^    +<"
# It keeps a count in its playfield, so no two snapshots of it have the same one.
COUNTER = ">09g1+09p1+:3*7%$v\n^                <"


async def warm_up(seconds=1):
    """Other programs, as a service would have been running."""
    end = time.perf_counter() + seconds
    while time.perf_counter() < end:
        await asyncbef.run(f">{random.randrange(10**9)}$$$$$$$$$v\n^", quota=Quota(steps=100_000))


def time_first_runs(cases):
    async def runs():
        await warm_up()
        times = []
        for case in cases:
            source = case.path.read_bytes()
            compiler_thread.join()  # so that no figure depends on the program before
            start = time.perf_counter()
            result = await asyncbef.run(Program(source, case.dialect), **case.arguments)
            times.append(time.perf_counter() - start)
            case.check(result)
        return times

    return anyio.run(runs)


def compare(title, cases, peers, repeats):
    """Each repeat is in a process of its own, where no program has run before."""
    ours = map(min, zip(*(in_fresh_process(time_first_runs, cases) for _ in range(repeats)), strict=True))
    rows, ratios, over_each = [], [], [[] for _ in peers]
    for case, seconds in zip(cases, ours, strict=True):
        theirs = [time_peer(command, case, 0, repeats, patience=2) for command in peers.values()]
        if fastest := min(filter(None, theirs), default=None):
            ratios.append(fastest / seconds)
        for over_peer, taken in zip(over_each, theirs, strict=True):
            over_peer += [taken / seconds] if taken else []
        times = [f"{taken * 1000:.2f}" if taken else "-" for taken in (seconds, *theirs)]
        rows.append([case.name, f"{case.steps:,}", *times, f"{ratios[-1]:.2f}" if fastest else "-"])
    if ratios:
        means = [f"{geometric_mean(each):.2f} (of {len(each)})" if each else "-" for each in over_each]
        rows.append(["speed over each, geometric mean", "", "", *means, f"{geometric_mean(ratios):.2f}"])
    header = ["program", "steps", "asyncbef", *peers, "speed over the fastest peer's"]
    print_table(f"{title}, in milliseconds (-: wrong output, or no end)", header, rows)


def talkers(folder):
    rng = random.Random(1)
    numbers = [rng.randrange(10**6) for _ in range(300_000)]
    text = "".join(rng.choice("éß€☺😀жあ") for _ in range(220_000)).encode()
    for name, source, dialect, data, output in [
        (
            "sum 300,000 numbers",
            SUM,
            "reference",
            "".join(f"{n}\n" for n in numbers).encode(),
            b"%d " % sum(numbers),
        ),
        (f"echo {len(text) // 1000} KB beyond ASCII", ECHO, "unicode", text, text),
    ]:
        (path := Path(folder, f"{dialect}.bf")).write_text(source + "\n")
        yield Case(name, path, dialect, digest(output), data)


def with_steps(case):
    return replace(case, steps=case.check(run_sync(case.load(), **case.arguments)).steps)


def restored_over_fresh(count=1000, steps=1_000_000):
    def run_all(machines):
        seconds, _ = timed(lambda: [machine.run(steps) for machine in machines])
        if any(machine.status != "running" for machine in machines):
            raise SystemExit("a machine has stopped")
        return seconds

    program = Program(COUNTER, "wide")
    machines = [Machine(program) for _ in range(count)]
    for number, machine in enumerate(machines * 2):
        machine.run(steps + 36 * number)
    snapshots = [machine.snapshot() for machine in machines]
    return paired_ratio(
        lambda: run_all(list(map(Machine.restore, snapshots))),
        lambda: run_all([Machine(program) for _ in machines]),
        9,
    )


def time_overwriting(tenfold, engine):
    anyio.run(warm_up)
    seconds, result = timed(run_sync, Program(overwriter(tenfold), "wide"), engine=engine)
    return seconds, result.check().steps


def measure(cases, peers, repeats):
    for least, most in RANGES:
        if chosen := [case for case in cases if least <= (case.steps or 0) < most]:
            title = f"Loading a new program of {least:,} to {most:,} steps and running it once"
            compare(title, chosen, peers, repeats)
    with tempfile.TemporaryDirectory() as folder:
        compare("Programs that talk a lot", list(map(with_steps, talkers(folder))), peers, repeats)

    (small, steps), (large, _), (plain, plain_steps) = (
        in_fresh_process(time_overwriting, *args)
        for args in ((False, "auto"), (True, "auto"), (False, "interpreter"))
    )
    if steps != plain_steps:
        raise SystemExit("the engines disagree")
    rows = [
        [
            "1,000 restored machines' time, over that of fresh ones",
            f"{in_fresh_process(restored_over_fresh):.2f}",
        ],
        ["overwriting 30,000 cells of its own path", milliseconds(small)],
        ["overwriting: time, over the interpreter's", f"{small / plain:.3f}"],
        ["overwriting: time for ten times the cells, over that for 30,000", f"{large / small:.1f}"],
    ]
    print_table("Sharing and dropping code", ["measure", "figure"], rows)
