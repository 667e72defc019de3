import json
from pathlib import Path

import pytest

from asyncbef import Dialect, Machine, Program, Quota, run_sync
from asyncbef.core.arithmetic import HIGHEST, LOWEST
from tests.named_engines import may_decline
from tests.support import ENGINES, finish

CASES = json.loads(Path(__file__).with_name("language_cases.json").read_text("utf-8"))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_language_case(case, engine):
    if case["name"] == "stack-peak-inside-block":
        may_decline(engine)
    dialect = Dialect(**case["dialect"]) if isinstance(case["dialect"], dict) else case["dialect"]
    result = run_sync(
        Program(case["source"], dialect),
        input=case["input"].encode("latin-1"),
        quota=Quota(**case["quota"]),
        seed=case["seed"],
        engine=engine,
    )
    assert {
        "status": result.status,
        "reason": result.reason,
        "steps": result.steps,
        "output": result.output.decode("latin-1"),
    } == case["expect"]


EDGES = [LOWEST, LOWEST + 1, -(2**32), -(2**30), -7, -1, 0, 1, 2, 7, 2**30, 2**32 - 1, 2**32, HIGHEST]


def signed(value):
    return (value + 2**63) % 2**64 - 2**63


def quotient(b, a):
    return 0 if a == 0 else abs(b) // abs(a) * (1 if (a < 0) == (b < 0) else -1)


@pytest.mark.parametrize("engine", [engine for engine in ENGINES if engine != "auto"])
@pytest.mark.parametrize(
    ("code", "rule"),
    [
        ("+", lambda b, a: b + a),
        ("-", lambda b, a: b - a),
        ("*", lambda b, a: b * a),
        ("/", quotient),
        ("%", lambda b, a: 0 if a == 0 else b - a * quotient(b, a)),
        ("`", lambda b, a: b > a),
        ("+!", lambda b, a: signed(b + a) == 0),
        ("-!", lambda b, a: b == a),
        ("*!", lambda b, a: signed(b * a) == 0),
        ("*7/", lambda b, a: quotient(signed(b * a), 7)),
        ("+01-/", lambda b, a: -(b + a)),
        ("+0`", lambda b, a: signed(b + a) > 0),
        ("+9g", lambda b, a: 32 if 0 <= signed(b + a) < 80 else 0),
    ],
)
def test_arithmetic_at_the_edges_of_64_bits(engine, code, rule):
    pairs = [(b, a) for b in EDGES for a in EDGES]
    program = Program(f">&&{code}.v\n^{' ' * (len(code) + 3)}<", "wide")
    machine = Machine(program, engine=engine)
    machine.feed("".join(f"{b} {a} " for b, a in pairs))
    assert machine.run(10**6) == "needs_input"
    assert list(map(int, machine.take_output().split())) == [signed(int(rule(b, a))) for b, a in pairs]
    assert machine.steps_by_engine[engine] > machine.steps / 2


@pytest.mark.parametrize(
    ("source", "dialect", "quota", "reason", "steps", "stack"),
    [
        ("$", {"underflow": "fault"}, {"steps": 0}, "steps", 0, ()),
        (":", {"underflow": "fault"}, {"stack": 0}, "underflow", 0, ()),
        (":", {}, {"stack": 1}, "stack", 0, ()),
        ("/", {"div_zero": "fault"}, {"stack": 0}, "stack", 0, ()),
        ("0/", {"div_zero": "fault"}, {"output": 0}, "div_zero", 1, (0,)),
        ("70/", {}, {"output": 27, "input": 0}, "output", 2, (7, 0)),
        ("70/", {}, {"output": 28, "input": 0}, "input", 2, (7, 0)),
        ("55+.", {}, {"output": 2}, "output", 3, (10,)),
        (".", {}, {"output": 0}, "output", 0, ()),
        ("~~~", {}, {"input": 2}, "input", 2, (49, 50)),
    ],
)
def test_the_first_failing_check_ends_the_run_and_changes_nothing(
    engine, source, dialect, quota, reason, steps, stack
):
    may_decline(engine)
    result = run_sync(Program(source, Dialect(**dialect)), input="123", quota=Quota(**quota), engine=engine)
    assert (result.reason, result.steps, result.stack, result.position) == (reason, steps, stack, (steps, 0))


def test_a_loop_stops_on_the_exact_edge_of_each_quota(engine):
    program = Program(">1:+:.v\n^     <")
    for limit in range(200, 230):
        by_stack = Machine(program, quota=Quota(stack=limit), engine=engine)
        finish(by_stack)
        assert (by_stack.reason, len(by_stack.stack)) == ("stack", limit)
        assert by_stack.steps == 14 * (limit - 1) + 2
        by_output = Machine(program, quota=Quota(output=limit), engine=engine)
        assert finish(by_output) == b"2 " * (limit // 2)
        assert (by_output.reason, by_output.steps) == ("output", 14 * (limit // 2) + 5)


def test_the_interpreter_compiles_nothing_even_with_no_limit_on_its_steps():
    machine = Machine('"~~"*>1-:v\n     ^   _@', engine="interpreter")
    assert machine.run(2**63) == "halted"
    assert machine.steps_by_engine["interpreter"] == machine.steps
