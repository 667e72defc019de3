"""Random programs, run in step on the interpreter and on other engines.

The test suite runs a seeded sample. For a long run with fresh seeds:

    python -m tests.engines.differential --minutes 20
"""

import argparse
import math
import random
import time
from collections import Counter
from contextvars import Context
from dataclasses import replace
from functools import partial
from unittest.mock import patch

from asyncbef import Dialect, HostCall, Machine, Program, Quota, Status
from asyncbef.engines import builds, tiering
from asyncbef.engines.native import runner
from asyncbef.host.jobs.calls import Caller
from tests.support import ENGINES, observe

# Generated code makes the calls that have up to eight ints each way, and leaves the rest to the interpreter.
SHAPES = [*[0, 1, 2] * 4, 3, 3, 8, 9, (str,), (int, str), (str, int)]
GOOD_INTS = [0, -1, 2**30, -(2**30), 2**63 - 1, -(2**63), True]
BAD_VALUES = [None, 1.0, "a", "\0", b"a", 2**63, -(2**63) - 1, (1,), [1]]
LOWEST = "2:*:*:*:*:*:2/*"
PIECES = [
    *"0123456789" * 2,
    *"+-*/%`!:::\\\\$" * 2,
    *'  ##gp.,,~&"ABCDx',
    *(":*", ":*:*", "9*:*", "01-", "1+", "1-", "0\\-", "55+/", "55+%", "01-/", "01-%", ":2%", LOWEST),
    *(":3%1g", ":5%:2%g", ":7%0p", "::4%\\3%p", '"ab"', "88*2*+", "\u2013", "\u200b"),
]
TURNS = [*"><^v_|?", "_", "|", ":#v_", ":#^_", "!#v_", "#<", ":2%|"]
DIALECTS = [
    {},
    {"cell": "uint8"},
    {"cell": "int64", "div_zero": "zero"},
    {"cell": "int64", "div_zero": "zero"},
    {"cell": "int64", "unicode": True},
    {"div_zero": "fault"},
    {"numbers": "skip"},
    {"eof": "reflect", "numbers": "skip", "cell": "int64", "unicode": True},
    {"eof": "reflect"},
    {"eof": "zero", "number_space": False},
    {"eof": "zero", "numbers": "skip", "cell": "int64", "unicode": True},
    {"div_zero": "zero", "underflow": "fault"},
]
INPUTS = [
    *(
        b"7 ",
        b"-12\n",
        b"+",
        b"\t",
        b"99999999999999999999",
        b"123456789012345678 ",
        b"a",
        b"> ",
        b"\0",
        b"v<^",
    ),
    *(b"\xe9", b"\xc0\x80", b"\xed\xa0\x80", b"\xf4\x90\x80\x80", "é€😀".encode()),
]


def random_program(rng, call_share):
    width, height = rng.choice([3, 7, 12, 20, 40]), rng.randint(1, 6)
    turning = rng.choice([0.03, 0.15, 0.35])

    def piece():
        roll = rng.random()
        place = f"{rng.randrange(min(width, 10))}{rng.randrange(height)}"
        if roll < turning:
            return rng.choice(TURNS)
        if roll < turning + 0.12:
            value = rng.choice(["", ":", "84*", '"<"', '"v"', '"+"', "57*1-", ':9%"0"+', place + "g1+"])
            return value + place + "p"
        if roll < turning + 0.18:
            return place + "g"
        if roll > 1 - call_share:
            return rng.choice("ABCD")
        return "@" if roll > 0.998 else rng.choice(PIECES)

    rows = []
    for _ in range(height):
        row = ""
        while len(row) < width:
            row += piece()
        rows.append(row[:width])
    return Program("\n".join(rows), Dialect(width=width, height=height, **rng.choice(DIALECTS)))


def random_quota(rng):
    def maybe(limits):
        return rng.choice(limits) + rng.randrange(9) if rng.random() < 0.25 else None

    return Quota(
        steps=maybe([50, 700, 3000]),
        stack=maybe([2, 20, 90, 400]),
        output=maybe([0, 30, 300]),
        input=maybe([0, 9]),
    )


def random_calls(rng):
    return {
        name: HostCall(print, rng.choice(SHAPES), rng.choice(SHAPES), ends_turn=rng.random() < 0.25)
        for name in "ABCD"
    }


def vary_calls(rng, calls):
    """The same calls, or calls that differ in one respect only, which must not share compiled code."""
    change = rng.choice([None, None, "pops", "pushes", "ends_turn", "names"])
    if calls is None or change is None:
        return calls
    if change == "names":
        return {name: calls[name] for name in rng.sample("ABCD", 2)}
    if change == "ends_turn":
        return {name: replace(call, ends_turn=not call.ends_turn) for name, call in calls.items()}
    return {name: replace(call, **{change: rng.choice(SHAPES)}) for name, call in calls.items()}


def good_values(dice, call, args):
    """What the call may push. The first int depends on the arguments."""
    kinds = (int,) * call.pushes if isinstance(call.pushes, int) else call.pushes
    total = sum(len(arg) if isinstance(arg, str) else arg for arg in args) % 1000
    return [
        dice.choice(["", "a", "é€"]) if kind is str else dice.choice(GOOD_INTS) if index else total
        for index, kind in enumerate(kinds)
    ]


def to_answer(values):
    return tuple(values) if len(values) > 1 else values[0] if values else None


def odd_answer(dice, values):
    """An answer with one thing changed. Most are faults, and the engines must agree on which."""
    match dice.randrange(10):
        case 0:
            raise dice.choice([KeyError, TypeError, ValueError, StopIteration])(len(values))
        case 1:
            return to_answer([*values, 1])
        case 2:
            return to_answer(values[1:])
        case 3:
            return dice.choice([list, tuple])(values)
    index = dice.randrange(len(values) or 1)
    return to_answer([*values[:index], dice.choice(BAD_VALUES), *values[index + 1 :]])


def compare(rng, engines, slices=14):
    """Check one random case, and return the steps that each engine ran, and those in regions.

    The rules for changing tier are drawn afresh, and are far more eager than the real ones.
    """
    used, run = Counter(), runner.NativeRunner.run
    keep_going = rng.choice([None, bytearray([1])])  # as on a helper thread, but with strides of a few steps

    def counting_run(self, *args):
        self.keep_going = keep_going
        run(self, *args)
        used["in regions"] += self.region_steps

    with (
        patch.multiple(
            tiering,
            WARM_UP=rng.choice([-(10**6), 0]),
            HEAT=rng.choice([1, 1, 3000, 10**9]),
            OPTIMIZE_AFTER=rng.choice([1, 300, 10**9]),
            LOAD_AFTER=0,
            _LEAST_STEPS_FOR_HEAT=1,
            _REGION_ENTRY_STEPS=rng.choice([1, 1, 1200]),
            _SUSPENSION_ENTRIES=rng.choice([1, 100]),
        ),
        patch.object(runner, "_SHORTER", 5000),
        patch.object(runner.NativeRunner, "run", counting_run),
        patch.object(builds.compiler_thread, "submit", lambda owner, task: builds._run_now(task)),
        patch.object(builds.compiler_thread, "has_room", lambda owner: "native" in engines),
        patch.object(builds, "request_interpreter", lambda cell: None),
    ):
        _compare(rng, engines, slices, used)
    return used


def _compare(rng, engines, slices, used):
    """Two runs with different seeds and input, and perhaps calls, share the program and so its code."""
    calls = random_calls(rng) if rng.random() < 0.5 else None
    program, quota = random_program(rng, rng.choice([0, 0.2]) if calls else 0), random_quota(rng)
    calls_of = [calls, vary_calls(rng, calls)]
    hosted, odd_share = calls and rng.random() < 0.8, rng.choice([0.003, 0.03, 0.2])
    moves = rng.random() < 0.15

    def start(engine, seed, calls):
        return Machine(program, quota=quota, seed=seed, engine=engine, calls=calls)

    engine = rng.choice(engines)
    pairs = [
        [start("interpreter", seed, calls), start(engine, seed, calls)]
        for seed, calls in zip((rng.randrange(9), rng.randrange(2**64)), calls_of, strict=True)
    ]
    ended, cell = set(), program.dialect.cell
    # For `auto`, the native interpreter may be there from the start, or come in mid-run, or never.
    interpreter = builds.interpreter_now(cell) if "native" in engines else None
    arrival = rng.randrange(-slices, slices)
    for number in range(slices):
        ready = {cell: interpreter} if number >= arrival or engine != "auto" or moves else {}
        which = rng.randrange(2)
        expected, actual = pair = pairs[which]
        run = partial(run_calling, odd_share=odd_share) if hosted else run_answering
        steps = rng.choice([1, 7, 100, 400, 2000, 2000, 9000]) + rng.randrange(20)
        data = b"".join(rng.choice(INPUTS) for _ in range(rng.choice([0, 1, 30])))[rng.randrange(2) :]
        eof, take = rng.random() < 0.25, rng.random() < 0.7
        writes = [
            (rng.randrange(program.width), rng.randrange(program.height), rng.choice(b"<>v^ 7+&A\xe9"))
            for _ in range(rng.choice([0] * 20 + [1, 3]))
        ]
        logs = []
        for machine in pair:
            for write in writes:
                machine.set_cell(*write)
            if which not in ended:
                machine.feed(data)
            if eof:
                machine.feed_eof()
            with patch.object(builds, "interpreters", ready):
                logs.append(run(machine, steps, calls_of[which]))
        if eof:
            ended.add(which)
        assert observe(actual) == observe(expected)
        assert logs[0] == logs[1]
        if take:
            assert actual.take_output() == expected.take_output()
        if rng.random() < 0.01:
            tiering.cache.remove(tiering.cache.find(actual._state, bool(hosted)))
        if moves and not actual.status.done and rng.random() < 0.3:
            used.update(actual.steps_by_engine)
            pair[1] = Machine.restore(actual.snapshot(), quota=quota, engine=rng.choice(engines))
    for _, actual in pairs:
        used.update(actual.steps_by_engine)


def run_answering(machine, steps, calls):
    goal = machine.steps + steps
    while machine.run(goal - machine.steps) == "needs_call":
        name, args = machine.call
        machine.answer(to_answer(good_values(random.Random(machine.steps), calls[name], args)))


def run_calling(machine, steps, calls, odd_share):
    """Run with calls as a host makes them. Return all that each call saw, and where each turn ended.

    What a call does depends only on its step and the seed, and now and then it is something unusual.
    """

    def call(name, process, *args):
        log.append(
            (name, args, observe(machine) if len(log) % 8 == 0 else (machine.steps, machine.stack[-9:]))
        )
        dice = random.Random(machine.steps + machine.seed)
        values = good_values(dice, calls[name], args)
        match dice.randrange(300):
            case 2:
                state.stop(Status.CANCELLED)
            case 3 | 4 | 5:
                caller.end_turn()
            case 6 | 7 | 8 | 9:
                machine.set_cell(
                    dice.randrange(machine.width), dice.randrange(machine.height), dice.choice(b"<v 7A")
                )
            case 10 | 11 | 12 if not state.input.ended:
                machine.feed("12 é")
            case 13 | 14 | 15:
                log.append(machine.take_output())
            case 16 | 17:
                values = [value if isinstance(value, str) else bool(value) for value in values]
        return odd_answer(dice, values) if dice.random() < odd_share else to_answer(values)

    driver, state, log, goal = machine._driver, machine._state, [], machine.steps + steps
    bound = {name: HostCall(partial(call, name)) for name in calls}
    caller = Caller(driver, None, Context(), time.perf_counter)
    caller.bind(bound, lambda call: call.function)
    while True:
        caller.yielded = False
        driver.advance(goal - machine.steps, math.inf, caller)
        log.append((machine.steps, machine.status, caller.yielded, repr(state.take_error())))
        if machine.steps >= goal or machine.status != "running":
            return log


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--minutes", type=float, default=1)
    parser.add_argument("--seed", type=int, default=random.randrange(2**48), help="of the first case")
    parser.add_argument("--engine", action="append", choices=ENGINES)
    args = parser.parse_args()
    engines = args.engine or [engine for engine in ENGINES if engine != "interpreter"]
    end, seed, used = time.monotonic() + 60 * args.minutes, args.seed, Counter()
    while time.monotonic() < end:
        try:
            used += compare(random.Random(seed), engines)
        except BaseException:
            print(f"failed at --seed {seed}")
            raise
        seed += 1
    print(f"{seed - args.seed:,} cases from seed {args.seed} agree; steps by engine: {dict(used)}")


if __name__ == "__main__":
    main()
