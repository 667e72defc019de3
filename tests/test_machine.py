import pytest

from asyncbef import HostCall, Machine, Program, Quota
from tests.named_engines import may_decline
from tests.support import ECHO, FLOOD, SPIN, finish


def test_run_executes_exactly_the_steps_given(engine):
    machine, total = Machine(">1+v\n^  <", engine=engine), 0
    for steps in (0, 1, 7, 8, 9, 319, 320, 50_000, 3):
        assert machine.run(steps) == "running"
        total += steps
        assert machine.steps == sum(machine.steps_by_engine.values()) == total


def test_the_state_can_be_inspected():
    machine = Machine('7v\n "\n a')
    machine.run(4)
    assert (machine.position, machine.direction, machine.string_mode) == ((1, 3), (0, 1), True)
    assert (machine.stack, machine.cell(1, 2), machine.cell(-1, 0)) == ((7, 97), 97, 0)
    assert (machine.width, machine.height) == (80, 25)


def test_an_ended_machine_stays_as_it_is(engine):
    machine = Machine("1@", engine=engine)
    assert machine.run(5) == machine.run(5) == "halted"
    assert (machine.steps, machine.position, machine.reason) == (2, (1, 0), None)


def test_input_comes_a_piece_at_a_time(engine):
    machine = Machine(ECHO, engine=engine)
    for piece in "a", "", "béc":
        machine.feed(piece)
        assert machine.run(10_000) == "needs_input"
        assert machine.take_output() == piece.encode()
    machine.feed_eof()
    assert machine.run(100) == "halted"
    with pytest.raises(ValueError, match="feed_eof"):
        machine.feed("late")


def test_the_division_prompt_is_written_once(engine):
    machine = Machine("70/.@", engine=engine)
    assert machine.run(9) == machine.run(9) == "needs_input"
    machine.feed("4")
    assert machine.run(9) == "needs_input"
    machine.feed("2 ")
    assert finish(machine) == b"What do you want 7/0 to be? 42 "


def test_untaken_output_stops_the_machine(engine):
    machine = Machine(FLOOD, engine=engine)
    assert machine.run(10**9) == "needs_output"
    steps = machine.steps
    assert (machine.run(10**9), machine.steps) == ("needs_output", steps)
    assert machine.take_output() == b"x" * 65536
    assert machine.run(100) == "running"


def test_pushing_forever_ends_on_the_default_quota():
    machine = Machine("1" * 80)
    assert (machine.run(10**9), machine.reason, len(machine.stack)) == ("quota_exceeded", "stack", 2**20)


def test_time_quotas_are_not_the_machines_business():
    assert Machine(SPIN, quota=Quota(cpu_time=0, wall_time=0, rate=1)).run(1000) == "running"


def test_the_seed_replays_a_run():
    source = "v>1.v\n>?2.v\n >3.v\n^   <"
    first = Machine(source, quota=Quota(steps=2000))
    assert finish(first) == finish(Machine(source, quota=Quota(steps=2000), seed=first.seed - 2**64))
    assert Machine(source).seed != first.seed


def test_a_call_waits_for_its_answer(engine):
    machine = Machine("912R..@", calls={"R": HostCall(print, pops=2, pushes=1)}, engine=engine)
    assert machine.run(100) == machine.run(100) == "needs_call"
    assert (machine.call, machine.steps, machine.stack) == (("R", (1, 2)), 3, (9, 1, 2))
    for wrong in None, (1, 2), "3", 2**63:
        with pytest.raises((TypeError, ValueError), match="'R'"):
            machine.answer(wrong)
    machine.answer(3)
    assert (machine.call, machine.steps) == (None, 4)
    with pytest.raises(ValueError, match="no call"):
        machine.answer(3)
    assert finish(machine) == b"3 9 "


def test_a_call_obeys_the_stack_rules():
    machine = Machine("5R", calls={"R": (3, 0)})
    machine.run(2)
    assert machine.call.args == (0, 0, 5)
    machine = Machine("R", calls={"R": (0, 3)}, quota=Quota(stack=2))
    assert (machine.run(1), machine.reason) == ("quota_exceeded", "stack")


@pytest.mark.parametrize("other_calls", [None, {"S": (0, 0)}])
def test_code_compiled_without_a_call_is_not_used_with_it(engine, other_calls):
    program = Program(">1$ v\n^ R <")
    assert Machine(program, engine=engine, calls=other_calls).run(100_000) == "running"
    machine = Machine(program, engine=engine, calls={"R": (0, 0)})
    for lap in range(50):
        assert (machine.run(100_000), machine.steps) == ("needs_call", 10 * lap + 7)
        machine.answer()


@pytest.mark.parametrize("half", ["12", "-", "-12"])
def test_a_half_read_number_is_forgotten_when_its_instruction_is_replaced(engine, half):
    machine = Machine("&&.@", engine=engine)
    machine.feed(half)
    assert machine.run(100) == "needs_input"
    machine.set_cell(0, 0, ord(" "))
    machine.feed("34 ")
    assert finish(machine) == b"34 "


def test_a_half_read_number_survives_other_writes(engine):
    machine = Machine("&$&.@", engine=engine)
    machine.feed("0 -12")
    machine.run(100)
    machine.set_cell(2, 0, ord("&"))
    machine.set_cell(5, 5, ord("x"))
    machine.feed("34 ")
    assert finish(machine) == b"-1234 "


def test_a_division_that_is_replaced_does_not_use_up_the_next_ones_prompt(engine):
    machine = Machine("70//.@", engine=engine)
    machine.run(100)
    machine.take_output()
    machine.set_cell(2, 0, ord(" "))
    machine.feed("4 ")
    assert finish(machine) == b"What do you want 7/0 to be? 4 "


@pytest.mark.parametrize(
    ("source", "dialect", "pops", "args"),
    [
        ('70"ih"T@', "reference", (int, str), (7, "hi")),
        ('"ih"T@', "reference", str, ("hi",)),
        ('0"a"0"b"5T@', "reference", (str, str, int), ("a", "b", 5)),
        ("1$T@", "reference", (int, str), (0, "")),
        ('0"\u20acé"T@', "unicode", str, ("é\u20ac",)),
        (b'0"\xa9\xc3"T@', "reference", str, ("é",)),
    ],
)
def test_a_call_pops_strings(engine, source, dialect, pops, args):
    machine = Machine(Program(source, dialect), engine=engine, calls={"T": (pops, 0)})
    assert (machine.run(99), machine.call.args) == ("needs_call", args)
    steps = machine.steps
    machine.answer()
    assert (machine.steps, machine.stack) == (steps + 1, ())


@pytest.mark.parametrize(("dialect", "stack"), [("reference", (0, -87, -61, 97)), ("unicode", (0, 233, 97))])
def test_a_call_pushes_strings_within_the_stack_quota(dialect, stack):
    for room, expected in (len(stack), (None, stack)), (len(stack) - 1, ("stack", ())):
        machine = Machine(Program("T", dialect), quota=Quota(stack=room), calls={"T": (0, str)})
        machine.run(1)
        machine.answer("aé")
        assert (machine.reason, machine.stack) == expected


@pytest.mark.parametrize(
    ("answer", "error", "words"),
    [(5, TypeError, "a str"), ("a\0", ValueError, "NUL"), ("x" * 70_000, ValueError, "65,535")],
    ids=["type", "nul", "length"],
)
def test_a_string_that_cannot_be_pushed_changes_nothing(answer, error, words):
    machine = Machine("1T", calls={"T": (1, str)})
    machine.run(2)
    with pytest.raises(error, match=words):
        machine.answer(answer)
    assert (machine.status, machine.stack) == ("needs_call", (1,))


def test_a_machine_restored_past_its_stack_quota_takes_no_step(engine):
    may_decline(engine)
    machine = Machine("123   @")
    machine.run(3)
    machine = Machine.restore(machine.snapshot(), quota=Quota(stack=2), engine=engine)
    assert (machine.run(100), machine.reason, machine.steps) == ("quota_exceeded", "stack", 3)


def test_a_number_that_comes_in_pieces_is_read_whole_by_hot_code(engine):
    machine = Machine(">&.v\n^  <", engine=engine)
    for _ in range(20):
        for piece in "-1", "2 " + "5 " * 100:
            machine.feed(piece)
            machine.run(10_000)
        assert machine.take_output() == b"-12 " + b"5 " * 100


def test_a_write_that_would_just_reach_the_quota_waits_for_room():
    machine = Machine(FLOOD, quota=Quota(output=65_537))
    assert machine.run(10**7) == "needs_output"
    assert len(machine.take_output() + finish(machine)) == 65_537
