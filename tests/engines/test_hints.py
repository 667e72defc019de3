"""The hints, and the dialects that mend what they name."""

import copy
import gc
import logging
import operator
import pickle
import weakref
from dataclasses import FrozenInstanceError, asdict, replace
from unittest.mock import Mock

import pytest

from asyncbef import Dialect, Host, HostCall, Machine, Program, Quota, Status, run_sync
from asyncbef.core.hints import hints_of
from asyncbef.core.result import result_of, with_output
from asyncbef.machine import state_of
from asyncbef.net.policy import log_ending
from tests.support import finish, until

ASKED = "What do you want 6/0 to be? "
CASES = [
    ("&00p00g.@", "reference", "200", "-56 ", "cell_cut", (3, 0), "'wide'"),
    ("7099*p099*g.@", "reference", "", "0 ", "put_outside", (5, 0), "height=82"),
    ("799*:p@", "reference", "", "", "put_outside", (5, 0), "; use width=82 and height=82"),
    ("701-0p@", "reference", "", "", "put_outside", (5, 0), "no playfield has that cell"),
    ("a.f.@", "reference", "", "0 0 ", "not_an_instruction", (0, 0), "pushes 10"),
    ("52\u2013.@", "unicode", "", "2 ", "not_an_instruction", (2, 0), "looks like -"),
    ("&.&.@", "reference", "3,4", "3 -1 ", "not_a_number", (2, 0), 'numbers="skip"'),
    ("&&+.@", "reference", "", "-2 ", "input_ended", (0, 0), "no input"),
    (">~:52*-!#@_$", "reference", "abc", "", "input_ended", (1, 0), "newline"),
    (
        "&&/.&.@",
        "reference",
        "6 0 9",
        ASKED + "9 -1 ",
        "div_zero",
        (2, 0),
        'div_zero="zero" or div_zero="fault"',
    ),
    ("60/$70/$@", "reference", "", ASKED + ASKED.replace("6", "7"), "div_zero", (2, 0), "divided 6 by zero"),
    ("v\n/\n@", "reference", "", ASKED.replace("6", "0"), "div_zero", (0, 1), "divided 0 by zero"),
    ('"ih"$$\n@', "reference", "", "", "no_halt", (0, 0), "wrapping"),
    ('"olleH>:#$_@', "reference", "", "", "not_an_instruction", (1, 0), "was not closed"),
    ('v\n"\nk\n@', "reference", "", "", "not_an_instruction", (0, 2), "was not closed"),
    ('<@k"', "reference", "", "", "not_an_instruction", (2, 0), "was not closed"),
    ('"ih"$$"eyb$$$@', "reference", "", "", "not_an_instruction", (1, 0), "a string on its path was not"),
    ('"olleH$$"dlroW"$$@', "reference", "", "", "not_an_instruction", (9, 0), 'add the missing "'),
    ('0olleH">:#$_@', "reference", "", "", "not_an_instruction", (1, 0), 'add the missing "'),
    ('<@$$$"Hello', "reference", "", "", "not_an_instruction", (10, 0), 'add the missing "'),
    ('"k@' + " " * 80 + '"', "reference", "", "", "not_an_instruction", (1, 0), "a quote was cut off"),
    ("1$" + " " * 80 + "note", "reference", "", "", "no_halt", (0, 0), "steer it to an @"),
    ("\n1.@", "reference", "", "", "no_halt", (0, 0), "that line is blank, so delete it"),
    ('>"a"k@"', "reference", "", "", "not_an_instruction", (4, 0), "Funge-98"),
    ('#"k@', "reference", "", "", "not_an_instruction", (2, 0), "Funge-98"),
    ('k@"', "reference", "", "", "not_an_instruction", (0, 0), "Funge-98"),
    (" " * 80 + "@", "reference", "", "", "no_halt", (0, 0), "was cut off, so use the 'wide' dialect"),
    ("0>~#v_.@\n ^+1<", "reference", "abc", "", "input_ended", (2, 0), 'eof="zero"'),
    ("v\n>v\n^<@", "reference", "", "", "no_halt", (0, 1), "lines 2 to 3, columns 1 to 2"),
]


@pytest.mark.parametrize(("source", "dialect", "data", "output", "code", "position", "words"), CASES)
def test_a_hint_names_the_cause_the_place_and_the_remedy(
    engine, source, dialect, data, output, code, position, words
):
    result = run_sync(Program(source, dialect), input=data, quota=Quota(steps=20_000), engine=engine)
    [hint] = result.hints
    assert (result.text, hint.code, hint.position) == (output, code, position)
    assert str(hint) == hint.message
    assert words in hint.message


@pytest.mark.parametrize(("source", "dialect", "data"), [case[:3] for case in CASES])
def test_hints_survive_slicing_and_snapshots(source, dialect, data):
    program, quota = Program(source, dialect), Quota(steps=9_000)
    machine = Machine(program, quota=quota)
    machine.feed(data)
    machine.feed_eof()
    while not machine.run(499 if machine.steps > 20 else 1).done:
        machine = Machine.restore(machine.snapshot(), quota=quota)
    expected = run_sync(program, input=data, quota=quota).hints
    assert machine.hints == Machine.restore(machine.snapshot()).hints == expected


@pytest.mark.parametrize(
    ("source", "eof", "data", "ending"),
    [
        ("~$", "minus_one", "abc\n", "100 times; no input would end it"),
        ("~$", "reflect", "abc", "100 times; no input would end it"),
        ("v\n>#@~v\n^  $<", "minus_one", "abc", 'use eof="reflect", which turns it back there'),
        ("&.@", "zero", "", "give the program some input"),
    ],
)
def test_an_endless_path_or_a_chosen_rule_narrows_the_remedies(source, eof, data, ending):
    result = run_sync(Program(source, Dialect(eof=eof)), input=data, quota=Quota(steps=20_000))
    assert result.hints[0].message.endswith(ending)


def test_a_quit_that_is_not_one_gets_two_hints(engine):
    hints = run_sync('"ih",,q', quota=Quota(steps=500), engine=engine).hints
    assert [hint.code for hint in hints] == ["not_an_instruction", "no_halt"]
    assert "use @" in hints[0].message


@pytest.mark.parametrize(
    ("body", "code", "words"),
    [
        ('"d"/"d"/9/"~"+09p', "cell_cut", "128 as -128"),
        ('"d"/"d"/9/"N"+1\\9p', "put_outside", "(80, 9)"),
    ],
)
def test_a_cause_that_first_arises_in_a_hot_loop(engine, body, code, words):
    """Each counts up, and goes wrong on reaching 180,000."""
    source = f">1+:{body}v\n^{' ' * (len(body) + 3)}<"
    lap = 2 * (len(body) + 5)
    machine = Machine(source, engine=engine)
    if engine == "interpreter":
        machine = Machine.restore(fast_forward(source, lap * 179_000), engine=engine)
    machine.run(lap * 179_999 - machine.steps)
    assert machine.hints == ()
    machine.run(lap * 1_000)
    [hint] = machine.hints
    assert (hint.code, hint.position, words in hint.message) == (code, (len(body) + 3, 0), True)


def fast_forward(source, steps):
    machine = Machine(source)
    machine.run(steps)
    return machine.snapshot()


@pytest.mark.parametrize(
    ("source", "data"),
    [('"a"$#a@', ""), ("\t1.@", ""), ("&.&.@", "3"), ("1~~~@", ""), ("><@", "")],
    ids=["a string and a jump", "a tab", "the end after some input", "a few reads", "not cut short"],
)
def test_what_is_ordinary_gets_no_hint(engine, source, data):
    machine = Machine(source, engine=engine)
    machine.feed(data)
    machine.feed_eof()
    machine.run(100)
    assert machine.hints == ()


@pytest.mark.parametrize("source", ["1_@", "199p><"], ids=["an @ within reach", "a changed playfield"])
def test_no_halt_is_given_only_where_it_is_certain(source):
    assert run_sync(source, quota=Quota(steps=1 if "@" in source else 50)).hints == ()


def test_results_compare_without_hints_and_pickle_with_them():
    result = run_sync("a@", seed=1)
    assert result == replace(result, hints=())
    assert pickle.loads(pickle.dumps(result)).hints == result.hints != ()


def cancelled(machine, do_work=operator.call):
    return result_of(state_of(machine), Status.CANCELLED, None, b"", 0.0, do_work=do_work)


def test_hints_are_computed_once_when_first_read():
    result = cancelled(Machine("><"), do_work := Mock(wraps=operator.call))
    other = with_output(result, b"more")
    assert (other.output, result == other, hash(result) == hash(other)) == (b"more", False, False)
    assert (with_output(other, b""), do_work.call_count) == (result, 0)
    assert [hint.code for hint in other.hints] == ["no_halt"]
    assert result.hints is other.hints
    assert do_work.call_count == 1


def test_a_server_logs_a_remedy_as_an_option(caplog):
    operating = pytest.importorskip("asyncbef.cli.servers.operating")
    result = run_sync("&.@")
    with caplog.at_level(logging.INFO, "asyncbef"):
        log_ending(Mock(result=result, hints=result.hints))
    assert operating._Formatter().format(caplog.records[0]).endswith("or use --eof zero or --eof reflect.")


def test_unread_hints_behave_as_a_field():
    expected = cancelled(Machine("><")).hints
    for clone in replace, copy.copy, copy.deepcopy, lambda result: pickle.loads(pickle.dumps(result)):
        assert clone(cancelled(Machine("><"))).hints == expected
    assert asdict(cancelled(Machine("><")))["hints"] == (asdict(expected[0]),)
    with pytest.raises(FrozenInstanceError):
        cancelled(Machine("><")).hints = ()


def test_hints_are_those_of_the_moment_of_the_result():
    machine = Machine("a><")
    result = cancelled(machine)
    machine.run(5)
    machine.set_cell(1, 0, ord("@"))
    assert [(hint.code, hint.position) for hint in result.hints] == [("no_halt", (0, 0))]


def test_a_result_keeps_no_playfield_of_the_run_and_its_program_only_until_read():
    program = Program("a155p><")
    machine = Machine(program, engine="interpreter")
    machine.run(9)
    result, playfield, shared = cancelled(machine), weakref.ref(state_of(machine).cells), weakref.ref(program)
    del machine, program
    gc.collect()
    assert (playfield(), shared() is None) == (None, False)
    assert (len(result.hints), shared()) == (1, None)


@pytest.mark.parametrize(
    ("source", "fields", "words"),
    [
        ("", {"width": 8_000, "height": 1}, "line 1, columns 1 to 8000, wrapping"),
        ("", {"width": 8_001, "height": 1}, None),
        ("v", {"width": 2, "height": 3_000}, "lines 1 to 3000, column 1, wrapping"),
        ("><", {"width": 1_000, "height": 1_000}, "line 1, columns 1 to 2;"),
        (("?" * 80 + "\n") * 25, {}, None),
        ('>"@p"#@v\n^      <', {}, "lines 1 to 2, columns 1 to 8;"),
        (" \u0140\u0176>  <", {"unicode": True, "cell": "int64"}, "line 1, columns 1 to 7;"),
        ("#@ ~><", {}, "line 1, columns 1 to 6;"),
        ("#@ ~><", {"eof": "reflect"}, None),
    ],
    ids=lambda value: str(value)[:20],
)
def test_the_search_for_an_endless_path_and_its_bound(source, fields, words):
    hints = cancelled(Machine(Program(source, Dialect(**fields)))).hints
    assert [words in hint.message for hint in hints] == [True] * (words is not None)


@pytest.mark.parametrize(("last", "count"), [(" ", 1), ("x", 0)])
def test_a_playfield_that_is_as_it_was_loaded_counts_as_unchanged(last, count):
    machine = Machine(Program("><", Dialect(width=128, height=500)))
    machine.set_cell(5, 5, 0)
    machine.set_cell(5, 5, ord(last))
    assert len(cancelled(machine).hints) == count


@pytest.mark.anyio
async def test_a_process_has_its_hints_so_far():
    async with Host() as host:
        process = host.spawn("Sa~><", calls={"S": HostCall(lambda process: None)})
        await until(lambda: process.status == "needs_input")
        assert [hint.position for hint in process.hints] == [(1, 0)]
        process.cancel()
        assert [hint.code for hint in process.hints] == ["not_an_instruction"]


@pytest.mark.parametrize(
    ("source", "fields", "data", "output"),
    [
        ("&.&.&.&.@", {"numbers": "skip"}, "a3,-4 - 5+", "3 -4 5 -1 "),
        ("&.@", {"numbers": "skip"}, "--+-7", "-7 "),
        ("#@~,", {"eof": "reflect"}, "abc", "abc"),
        ("#@&.", {"eof": "reflect"}, "1 2 ", "1 2 "),
        ("#@&.@", {"eof": "reflect"}, "x", "-1 "),
        ("#@&.", {"eof": "reflect", "numbers": "skip"}, "1,2,x", "1 2 "),
    ],
)
def test_numbers_and_eof(engine, source, fields, data, output):
    machine = Machine(Program(source, Dialect(**fields)), engine=engine)
    machine.feed(data)
    machine.feed_eof()
    assert (finish(machine), machine.status) == (output.encode(), "halted")


def test_a_call_in_the_other_letter_case_is_suggested():
    machine = Machine("1m@", calls={"M": (1, 0)})
    machine.run(9)
    assert "it may mean the host call M" in machine.hints[0].message


AT_ZERO = 'if it stops at a 0, use eof="zero"'
AT_NEWLINE = "if it stops at a newline, end the input with one"
TURNING = 'if it expects to turn back there, use eof="reflect"'


@pytest.mark.parametrize(
    ("data", "eof", "remedies"),
    [
        ("abc", "minus_one", [AT_ZERO, AT_NEWLINE, TURNING]),
        ("abc\n", "minus_one", [AT_ZERO, TURNING]),
        ("abc\n", "zero", [TURNING]),
    ],
)
def test_each_remedy_not_yet_tried_is_named_with_its_condition(engine, data, eof, remedies):
    program = Program("~:*2-!#@_", Dialect(eof=eof))  # it has a way to its @, which no character takes
    result = run_sync(program, input=data, quota=Quota(steps=20_000), engine=engine)
    assert result.hints[0].message.split("; ")[1:] == [*remedies, "otherwise give it more input"]


@pytest.mark.parametrize(
    ("source", "remedy", "eof", "data"),
    [
        ("~:!#@_$", AT_ZERO, "zero", "abc"),
        ("~52*-!#@_", AT_NEWLINE, "minus_one", "abc\n"),
        ("#@~$", TURNING, "reflect", "abc"),
    ],
)
def test_a_remedy_for_the_end_of_input_works_where_its_condition_holds(source, remedy, eof, data):
    quota = Quota(steps=20_000)
    assert remedy.partition(", ")[2] in run_sync(source, input="abc", quota=quota).hints[0].message
    assert run_sync(Program(source, Dialect(eof=eof)), input=data, quota=quota).ok


def test_a_division_by_zero_in_a_hot_loop_has_its_hint_while_it_waits(engine):
    machine = Machine('"d":*>1-:6\\/$v\n     ^       <', engine=engine)
    while machine.run(50_000) == "running":
        assert machine.hints == ()
    [hint] = machine.hints
    assert (machine.status, machine.take_output()) == ("needs_input", ASKED.encode())
    assert (hint.code, hint.position) == ("div_zero", (11, 0))
    assert Machine.restore(machine.snapshot()).hints == (hint,)


@pytest.mark.parametrize(
    ("source", "rule", "output"),
    [("60%@", "ask", None), ("60/@", "zero", None), ("60/@", "fault", None), ("60/@", "ask", 5)],
)
def test_a_division_that_asks_nothing_has_no_hint(engine, source, rule, output):
    result = run_sync(Program(source, Dialect(div_zero=rule)), quota=Quota(output=output), engine=engine)
    assert (result.output, result.hints) == (b"", ())


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ('"ih"&gt;:#,_@', "see line 1, column 5: &gt; is how HTML escapes >"),
        ("try this\n```\n1.@\n```", "see line 2, column 1: the text before this code fence"),
        ("```bf 1.@``` thanks", "this code fence is run"),
        ("hello.bf", "Program.from_file"),
        pytest.param(Machine("@", seed=1).snapshot(), "open it with Machine.restore", id="snapshot"),
        ("\u201ca\u201d,@", "a typographic quote"),
        ("add two numbers@", "steer round this text"),
        ("hi@", "steer round this text"),
        ("go@", "steer round this text"),
        ("ff*.@", "Funge-98"),
        ("0ag.@", "Funge-98"),
        ("<" + " " * 77 + "@q\nuit", "Funge-98"),
    ],
)
def test_funge_98_is_blamed_only_where_nothing_is_likelier(source, words):
    message = run_sync(source, quota=Quota(steps=500)).hints[0].message
    assert (words in message, "Funge-98" in message) == (True, words == "Funge-98")


def test_a_warning_gives_the_way_to_halt():
    hint = run_sync("hello.bf", quota=Quota(steps=500)).hints[-1]
    assert (hint.code, hint.message.endswith("Program.from_file")) == ("no_halt", True)


@pytest.mark.anyio
async def test_a_program_that_loops_by_design_is_not_told_to_halt():
    async with Host(calls={"M": HostCall(lambda bot: None)}) as host:
        assert (await host.spawn("&+:.", quota=Quota(idle_time=0)).wait()).hints == ()
        assert (await host.run("M", quota=Quota(steps=99))).hints == ()
        await (waiting := host.spawn("&+:.")).ask()
        waiting.cancel()
        assert waiting.hints == ()
        assert [hint.code for hint in (await host.run('"M"$', quota=Quota(steps=99))).hints] == ["no_halt"]
    # A debugger asks before the program has ended.
    machines = Machine("M", calls={"M": (0, 0)}), Machine("&+:."), Machine("1+:.")
    assert [len(hints_of(state_of(machine), cut_short=True)) for machine in machines] == [0, 0, 1]


@pytest.mark.parametrize(
    ("source", "data", "dialect", "output"),
    [
        ("0>~#v_.@\n ^+1<", "abc", Dialect(eof="zero"), "3 "),
        ("&.&.&.~.@", "7 x", Dialect(eof="zero"), "7 -1 -1 120 "),
        ("&.&.~.@", "7 -", Dialect(eof="zero"), "7 0 0 "),
        ("70/.@", "", Dialect(eof="zero"), "What do you want 7/0 to be? 7 "),
        ("1.05-.0.@", "", Dialect(number_space=False), "1-50"),
    ],
)
def test_the_settings_for_other_interpreters(engine, source, data, dialect, output):
    assert run_sync(Program(source, dialect), input=data, engine=engine).text == output


def test_a_number_with_no_space_fits_its_quota_exactly(engine):
    result = run_sync(Program("9.", Dialect(number_space=False)), quota=Quota(output=500), engine=engine)
    assert (result.text, result.steps) == ("9" * 500, 500 * 80 + 1)
