import signal

import pytest

from tests.support import ECHO, FLOOD, SPIN, asyncbef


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


@pytest.mark.parametrize("source", ['"x",~', '"x",><', FLOOD], ids=["reading", "spinning", "writing"])
def test_ctrl_c_ends_it(start, source):
    child = start("run", "-e", source)
    assert child.stdout.read(1) == b"x"
    child.send_signal(signal.SIGINT)
    assert child.wait(30) == 130
    assert child.stderr.read().strip() == b""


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
    status, output, errors = asyncbef("run", "-e", "1.", "--max-steps", 2)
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
        "run", *sorted(tmp_path.iterdir()), "--max-steps", 99, "--dialect", "compact"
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
