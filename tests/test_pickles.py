"""What any release has pickled loads, and works."""

import copy
import inspect
import pickle
import re
import subprocess
import sys
from dataclasses import astuple, dataclass, fields, replace
from pathlib import Path

import pytest

import asyncbef
from asyncbef import Dialect, Host, HostFullError, Machine, Program, Quota, Status, run, run_sync
from asyncbef.core.pickling import pickled_by_name, restore
from tests.fixtures.pickles.make import samples
from tests.named_engines import may_decline

RELEASED = {
    path.stem: pickle.loads(path.read_bytes())
    for path in sorted(Path(__file__).with_name("fixtures").glob("pickles/*.pickle"))
}
PICKLES = RELEASED | {"today": samples()}
FIRST = "7e23db8"


def each(name):
    releases = [release for release in PICKLES if name in PICKLES[release]]
    return pytest.mark.parametrize("release", releases)


def load(release, name):
    value = pickle.loads(PICKLES[release][name])
    assert type(value) is getattr(asyncbef, name.partition(".")[0])
    return value


def test_every_public_class_that_pickles_has_a_fixture():
    classes = {name for name in asyncbef.__all__ if inspect.isclass(getattr(asyncbef, name))}
    tied_to_an_event_loop = {"Host", "Process"}
    expected = classes - tied_to_an_event_loop | {"Machine.warm", "Machine.linked"}
    assert expected == set().union(*RELEASED.values()) == set(PICKLES["today"])


@each("Dialect")
def test_a_dialect(release):
    dialect = load(release, "Dialect")
    numbers = "strict" if release == FIRST else "skip"
    assert dialect == Dialect(width=9, height=3, grow=True, cell="int64", div_zero="zero", numbers=numbers)
    assert run_sync(Program("&0/.~.@", dialect), input="5").text == "0 -1 "


@each("Program")
def test_a_program(release, engine):
    program = load(release, "Program")
    assert {program} == {Program("&:*00p00g.@", load(release, "Dialect"))}
    assert program.warnings == ()
    assert run_sync(program, input="20", engine=engine).text == "400 "
    assert Machine.restore(Machine(program).snapshot()).width == 11


@each("HostCall")
@pytest.mark.anyio
async def test_a_host_call(release):
    call = load(release, "HostCall")
    assert call.ends_turn is (release != FIRST)
    assert (await run("5X..@", calls={"X": call})).text == "1 0 "


@each("Quota")
def test_a_quota(release):
    quota = load(release, "Quota")
    assert quota == Quota(
        steps=50, stack=2, output=3, input=4, cpu_time=5, wall_time=6, idle_time=7, rate=8e6
    )
    assert run_sync("123@", quota=replace(quota, rate=None)).reason == "stack"


@each("GroupQuota")
@pytest.mark.anyio
async def test_a_group_quota(release):
    quota = load(release, "GroupQuota")
    assert quota == asyncbef.GroupQuota(cpu_time=5, period=6, programs=1, weight=8)
    async with Host(group_quota=quota) as host:
        host.spawn("~@", group="a")
        with pytest.raises(HostFullError):
            host.spawn("~@", group="a")
        host.cancel()


@each("Result")
def test_a_result_and_its_error(release):
    expected = run_sync("a12.", quota=Quota(steps=10), seed=7)
    error = load(release, "ProgramError")
    assert str(error) == str(expected)
    for result in load(release, "Result"), error.result:
        assert result == expected
        assert [hint.code for hint in result.hints] == ["not_an_instruction", "no_halt"] * (release != FIRST)


@each("Hint")
def test_a_hint(release):
    hint = load(release, "Hint")
    assert (hint.code, hint.position, "pushes 10" in hint.message) == ("not_an_instruction", (0, 0), True)


@each("HostStats")
def test_host_stats(release):
    stats = load(release, "HostStats")
    assert (stats.statuses[Status.HALTED], stats.steps, stats.turns, stats.cpu_left) == (1, 4, 1, None)


@each("Status")
def test_a_status_and_the_plain_errors(release):
    assert load(release, "Status") is Status.HALTED
    for name in ("BefungeError", "HostFullError", "SnapshotError", "SourceError"):
        assert str(load(release, name)) == "why"


@each("Machine")
def test_a_machine(release):
    machine = load(release, "Machine")
    for each_one in Machine.restore(machine.snapshot()), machine:
        each_one.feed("2 ")
        assert (each_one.run(50), each_one.call) == ("needs_call", ("X", (42,)))
        each_one.answer(100)
        assert (each_one.run(50), each_one.take_output(), each_one.steps) == ("halted", b"7 109 ", 14)


@each("Machine.warm")
def test_a_machine_that_has_run_for_a_while(release):
    machine, fresh = load(release, "Machine.warm"), Machine("a1+:55p", quota=Quota(steps=9000))
    assert machine.steps == 3000
    assert machine.run(10**6) == fresh.run(10**6) == "quota_exceeded"
    assert (machine.steps, machine.stack, machine.cell(5, 5)) == (9000, fresh.stack, fresh.cell(5, 5))


@each("Machine.linked")
def test_a_machine_that_has_tried_to_compile(release):
    machine = load(release, "Machine.linked")
    machine.answer(5)
    assert (machine.run(50), machine.take_output()) == ("halted", b"5 ")


@pytest.mark.parametrize("source", ["1+", "1.@", "~", "1.", "5X", "1"])
def test_a_machine_pickles_in_any_status_and_names_no_other_class(source, engine):
    machine = Machine(source, engine=engine, calls={"X": (1, 1)})
    machine.run(100_000)
    if source == "~":  # it waits at its first step
        may_decline(engine)
    data = pickle.dumps(machine, 4)
    assert re.findall(rb"asyncbef\.[a-z.]+", data) == [b"asyncbef.machine"]
    loaded = pickle.loads(data)
    assert (loaded.status, loaded.call) == (machine.status, machine.call)
    assert (loaded.run(1000), loaded.snapshot()) == (machine.run(1000), machine.snapshot())


def test_a_pickled_machine_keeps_its_ending_and_its_engine():
    machine = Machine("1", quota=Quota(stack=3), engine="interpreter")
    machine.run(1000)
    loaded = pickle.loads(pickle.dumps(machine))
    assert (loaded.status, loaded.reason, loaded.hints) == ("quota_exceeded", "stack", machine.hints)
    loaded = pickle.loads(pickle.dumps(Machine("1+", engine="compiled")))
    loaded.run(2000)
    assert loaded.steps_by_engine["compiled"] > 0


@pytest.mark.parametrize("release", RELEASED)
@pytest.mark.parametrize("name", ["Machine.warm", "Machine.linked"])
def test_a_machine_loads_in_a_process_that_has_imported_nothing(release, name):
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).steps)"
    done = subprocess.run(
        [sys.executable, "-c", script], input=RELEASED[release][name], capture_output=True, timeout=60
    )
    assert (done.stderr, int(done.stdout)) == (b"", load(release, name).steps)


def test_a_new_field_can_go_anywhere():
    @pickled_by_name("first last")
    @dataclass(frozen=True, slots=True)
    class Later:
        first: int = 0
        new: int = 5
        last: int = 0

    listed = object.__new__(Later)
    listed.__setstate__([1, 2])
    assert listed == restore(Later, {"first": 1, "last": 2}) == Later(1, 5, 2)
    assert astuple(copy.copy(Later(1, 2, 3))) == (1, 2, 3)


def test_a_pickle_from_a_later_release_is_refused():
    data = pickle.dumps(Quota()).replace(fields(Quota)[0].name.encode(), b"leaps")
    with pytest.raises(pickle.UnpicklingError, match=r"'leaps'.*upgrade"):
        pickle.loads(data)
