import pickle
from dataclasses import replace

import pytest

import asyncbef
from asyncbef import Dialect, Host, HostCall, Machine, Program, ProgramError, Quota, Status, run_sync


@pytest.mark.parametrize(
    ("make", "error", "name"),
    [
        (lambda: Quota(steps=-1), ValueError, "steps"),
        (lambda: Quota(stack=1.5), TypeError, "stack"),
        (lambda: Quota(output=True), TypeError, "output"),
        (lambda: Quota(wall_time=float("nan")), ValueError, "wall_time"),
        (lambda: Quota(cpu_time="1"), TypeError, "cpu_time"),
        (lambda: Quota(idle_time=10**400), ValueError, "idle_time"),
        (lambda: Quota(rate=0), ValueError, "rate"),
        (lambda: Dialect(width=0), ValueError, "width"),
        (lambda: Dialect(cell="int16"), ValueError, "cell"),
        (lambda: Dialect(grow=1), TypeError, "grow"),
        (lambda: Dialect(unicode=True), ValueError, "int64"),
        (lambda: Program("@", "klingon"), ValueError, "dialect.*'wide'"),
        (lambda: Program(7), TypeError, "source"),
        (lambda: Program("\ud800"), ValueError, "source"),
        (lambda: Program("@", max_cells=0), ValueError, "max_cells"),
        (lambda: Machine("@", engine="fast"), ValueError, "engine"),
        (lambda: Machine("@", seed="1"), TypeError, "seed"),
        (lambda: Machine("@", quota={"steps": 1}), TypeError, "quota"),
        (lambda: Machine("@").run(-1), ValueError, "steps"),
        (lambda: Machine("@").feed(7), TypeError, "data"),
        (lambda: Machine("@", calls={"+": (0, 0)}), ValueError, "calls"),
        (lambda: Machine("@", calls={"AB": (0, 0)}), ValueError, "calls"),
        (lambda: Machine("@", calls={"A": print}), TypeError, "HostCall"),
        (lambda: HostCall(None), TypeError, "function"),
        (lambda: HostCall(print, pops=-1), ValueError, "pops"),
        (lambda: run_sync("@", input=7), TypeError, "input"),
        (lambda: Host(yield_every=0), ValueError, "yield_every"),
        (lambda: Host(max_programs=-1), ValueError, "max_programs"),
    ],
)
def test_a_bad_argument_is_named(make, error, name):
    with pytest.raises(error, match=name):
        make()


@pytest.mark.parametrize("value", [Quota(steps=5, rate=1.5), Dialect(width=3), run_sync("12.@")], ids=type)
def test_values_are_immutable_and_picklable(value):
    assert pickle.loads(pickle.dumps(value)) == value
    with pytest.raises(AttributeError):
        setattr(value, next(iter(value.__dataclass_fields__)), 1)


def test_a_result_pickles_though_its_error_cannot():
    result = replace(run_sync("@"), error=RuntimeError("boom", lambda: None))
    assert "boom" in str(pickle.loads(pickle.dumps(result)).error)


@pytest.mark.parametrize(
    ("result", "sentence"),
    [
        (run_sync("@"), "The program halted at (0, 0) after 1 step."),
        (
            run_sync("><", quota=Quota(steps=1001)),
            "The program exceeded its steps quota at (1, 0) after 1,001 steps.",
        ),
        (
            run_sync(Program("  $", "compact")),
            "The program popped an empty stack (underflow fault) at (2, 0) after 2 steps.",
        ),
    ],
)
def test_a_result_reads_as_one_sentence(result, sentence):
    assert str(result) == sentence


def test_check_returns_or_raises():
    assert run_sync("1.@").check().text == "1 "
    result = run_sync("1.", quota=Quota(steps=5))
    with pytest.raises(ProgramError, match="steps quota") as caught:
        result.check()
    assert pickle.loads(pickle.dumps(caught.value)).result == result


def test_the_final_statuses():
    assert {status for status in Status if status.done} == {
        "halted",
        "quota_exceeded",
        "faulted",
        "cancelled",
    }


def test_every_exception_derives_from_the_base():
    errors = [getattr(asyncbef, name) for name in asyncbef.__all__ if name.endswith("Error")]
    assert len(errors) == 5
    assert all(issubclass(error, asyncbef.BefungeError) for error in errors)
