import os
import signal
import subprocess

import pytest

from asyncbef import Machine
from tests.support import COMMAND, ECHO, FLOOD, SPIN, asyncbef, needs_unix


def test_bytes_pass_through_unchanged(tmp_path):
    data = bytes(range(255)) * 300
    assert asyncbef("run", "-e", ECHO, input=data) == (0, data, "")
    (tmp_path / "input").write_bytes(b"from a file")
    with open(tmp_path / "input") as file:
        assert asyncbef("run", "-e", ECHO, stdin=file) == (0, b"from a file", "")


def test_a_prompt_shows_before_the_read(start):
    child = start("run", "-e", '"?",&2*.@')
    assert child.stdout.read(1) == b"?"
    child.stdin.write(b"21\n")
    child.stdin.flush()
    assert (child.stdout.read(), child.wait()) == (b"42 ", 0)


@pytest.mark.parametrize("source", ['"x",><', FLOOD], ids=["spinning", "writing"])
@needs_unix
def test_ctrl_c_ends_it(start, source):
    child = start("run", "-e", source)
    assert child.stdout.read(1) == b"x"
    child.send_signal(signal.SIGINT)
    assert child.wait(30) == 130
    [hint] = child.stderr.read().strip().splitlines()
    assert hint.startswith(b"asyncbef: hint: -e: line 1, column ")
    assert b"never halts" in hint


@needs_unix
def test_ctrl_c_at_a_prompt_brings_no_hint(start):
    child = start("run", "-e", '"x",~')
    assert child.stdout.read(1) == b"x"
    child.send_signal(signal.SIGINT)
    assert (child.wait(30), child.stderr.read()) == (130, b"")


@needs_unix
def test_stats_are_given_after_ctrl_c(start):
    child = start("run", "-e", '"x",~@', "--stats")
    assert child.stdout.read(1) == b"x"
    child.send_signal(signal.SIGINT)
    assert (child.wait(30), child.stderr.read().split()[:2]) == (130, [b"4", b"steps"])


@pytest.mark.parametrize("count", [1, 2])
def test_a_closed_reader_ends_it_quietly(start, tmp_path, count):
    (tmp_path / "0.bf").write_text(">52*,v\n^    <")
    (tmp_path / "1.bf").write_text(SPIN)
    child = start("run", *(tmp_path / f"{number}.bf" for number in range(count)))
    child.stdout.read(1)
    child.stdout.close()
    assert (child.wait(30), child.stderr.read()) == (0, b"")


def test_time_quotas_hold_while_a_stream_is_stuck(start):
    assert start("run", "-e", "~", "--idle-time", 0.05).wait(30) == 3
    assert start("run", "-e", FLOOD, "--idle-time", 0.05).wait(30) == 3


def test_exit_statuses_come_with_a_sentence():
    status, output, errors = asyncbef("run", "-e", "1.@", "--max-steps", 2)
    assert (status, output) == (3, b"1 ")
    assert "steps quota" in errors
    assert "--max-steps" in errors
    status, _, errors = asyncbef("run", "-e", "$", "--dialect", "compact")
    assert status == 1
    assert "underflow" in errors


def test_several_files(tmp_path):
    for name, source in {"a.bf": "1.52*,2.@", "b.bf": "$", "c.bf": "3.><"}.items():
        (tmp_path / name).write_text(source)
    status, output, errors = asyncbef(
        "run", *sorted(tmp_path.iterdir()), "--max-steps", 99, "--dialect", "compact", "--quiet"
    )
    assert status == 3
    assert sorted(output.splitlines()) == [b"a.bf: 1 ", b"a.bf: 2 ", b"c.bf: 3 "]
    assert [line.split()[:4:3] for line in errors.splitlines()] == [
        ["a.bf:", "halted"],
        ["b.bf:", "popped"],
        ["c.bf:", "exceeded"],
    ]


def test_stats_and_warnings_go_to_standard_error():
    status, output, errors = asyncbef("run", "-e", "1\t.@", "--stats", "--engine", "interpreter")
    assert (status, output) == (0, b"1 ")
    warning, stats = errors.splitlines()
    assert "line 1, column 2: a tab" in warning
    assert stats.startswith("4 steps in ")
    assert "interpreter 4" in stats


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["run", "missing.bf"], "missing.bf: there is no such file"),
        (["run", "."], "directory"),
        (["run"], "FILE or -e"),
        (["run", "a.bf", "-e", "@"], "FILE or -e"),
        (["run", "-e", "@", "--frobnicate"], "--frobnicate"),
        (["run", "-e", "@", "--max-steps", "-1"], "--max-steps"),
        (["run", "-e", "@", "--cpu-time", "nan"], "--cpu-time"),
        (["run", "-e", "@", "--dialect", "big"], "wide"),
        (["run", "-e", "@", "--unicode", "--cell", "int8"], "int64"),
        (["run", "-e", "@", "--width", "0"], "--width"),
        (["run", "-e", "@", "--width", "99999", "--height", "99999"], "lower --width"),
        (["run", "-", "-"], "only once"),
        (["debug", "-e", "@", "--call", "S=two"], "S=0:2"),
        (["debug", "-e", "@", "--call", "+=0:2"], "cannot bind"),
        (["walk"], "walk"),
    ],
)
def test_bad_usage_gets_one_line(args, words, tmp_path):
    status, output, errors = asyncbef(*args, cwd=tmp_path)
    assert (status, output) == (2, b"")
    [line] = errors.splitlines()
    assert words in line


def test_version():
    status, output, _ = asyncbef("--version")
    assert (status, output.split()[0]) == (0, b"asyncbef")


@pytest.mark.parametrize(
    ("source", "data", "wrong", "options", "right"),
    [
        ("&00p00g.@", b"200", b"-56 ", "--dialect wide", b"200 "),
        ("7099*p099*g.@", b"", b"0 ", "--height 82", b"7 "),
        ("&.&.@", b"3,4", b"3 -1 ", "--numbers skip", b"3 4 "),
        ("#@&.@", b"", b"-1 ", "--eof reflect", b""),
    ],
)
def test_a_hint_names_the_option_that_mends_it(source, data, wrong, options, right):
    status, output, errors = asyncbef("run", "-e", source, input=data)
    assert (status, output, options in errors) == (0, wrong, True)
    assert asyncbef("run", "-e", source, *options.split(), input=data)[:2] == (0, right)


def test_a_loop_is_not_told_to_raise_its_quota():
    status, _, errors = asyncbef("run", "-e", '"ih",,\n@', "--max-steps", 500)
    assert (status, "never halts" in errors, "--max-steps" in errors) == (3, True, False)


def test_quiet_hides_warnings_and_hints():
    assert asyncbef("run", "-q", "-e", "a\t.@") == (0, b"0 ", "")


def test_source_on_standard_input():
    assert asyncbef("run", "-", input=b"```befunge\n12+.@\n```\n") == (0, b"3 ", "")


def test_the_trace_has_a_line_for_each_step():
    status, output, errors = asyncbef("run", "-e", '&"a"v\n  @.<', "--trace", input=b"7")
    assert (status, output) == (0, b"97 ")
    lines = [" ".join(line.split()) for line in errors.splitlines()]
    assert (len(lines), lines[2], lines[-1]) == (8, "3 (2, 0) right a [7] in a string", "8 (2, 1) left @ [7]")


def test_input_for_several_files_gets_a_warning(tmp_path):
    (path := tmp_path / "a.bf").write_text("@")
    with open(path) as file:
        assert "standard input is not read" in asyncbef("run", path, path, stdin=file)[2]
    assert "standard input" not in asyncbef("run", path, path)[2]


def test_a_snapshot_is_carried_on(tmp_path):
    machine = Machine("1.&.@")
    machine.run(2)
    (path := tmp_path / "saved").write_bytes(machine.snapshot())
    assert asyncbef("run", path, input=b"5") == (0, b"1 5 ", "")
    assert "own dialect" in asyncbef("run", path, "--dialect", "wide")[2]
    path.write_bytes(machine.snapshot()[:-1])
    status, _, errors = asyncbef("run", path)
    assert (status, "truncated" in errors) == (2, True)


def test_a_script_needs_no_command(tmp_path):
    """That is how the system starts a file that begins with a shebang line."""
    (path := tmp_path / "script").write_text("#!/usr/bin/env asyncbef\n7.@\n")
    assert asyncbef(path) == (0, b"7 ", "")


@needs_unix
def test_a_silent_run_shows_a_status_line_on_a_terminal():
    ours, theirs = os.openpty()
    with subprocess.Popen(
        [*COMMAND, "run", "-e", "1.><"],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=theirs,
        env={**os.environ, "TERM": "xterm"},
    ) as child:
        os.close(theirs)
        shown = b""
        while b"never" not in shown and b"..." not in shown:
            shown += os.read(ours, 1000)
        child.send_signal(signal.SIGINT)
        assert (child.stdout.read(), b" steps, " in shown, b"hint" in shown) == (b"1 ", True, True)
    os.close(ours)


def test_several_files_run_with_threads_unless_their_turns_are_counted(tmp_path):
    for name in "ab":
        (tmp_path / name).write_text("1.@")
    _, output, _ = asyncbef("run", tmp_path / "a", tmp_path / "b", "--threads", 2)
    assert sorted(output.splitlines()) == [b"a: 1 ", b"b: 1 "]
    status, _, log = asyncbef("run", "-e", "@", "--threads", 2, "--yield-every", 9)
    assert (status, "leave out --threads" in log) == (2, True)
