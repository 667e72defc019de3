"""The commands, given a recording or a saved host."""

import os
import subprocess

import anyio
import pytest
from click.testing import CliRunner

from asyncbef import Host
from asyncbef.cli.commands.debug import debug
from asyncbef.debugger.app import Debugger
from tests.debugger.recordings import HOSTILE, altered, damaged_half_way, record
from tests.support import COMMAND, asyncbef, needs_unix


@pytest.fixture
def path(tmp_path):
    (path := tmp_path / "bot").write_bytes(anyio.run(record))
    return path


def test_a_trace_shows_every_step_and_all_that_reached_the_program(path):
    status, output, errors = asyncbef("run", "--trace", path)
    *lines, ending = errors.splitlines()
    assert (status, output, "ZeroDivisionError" in ending) == (1, b"\x1b5 ", True)
    assert [int(line[:6]) for line in lines if line[:6].strip()] == list(range(1, 40))
    assert [line[7:] for line in lines if not line[:6].strip()] == [
        f"S(7) -> {HOSTILE!r}",
        "set_cell(5, 0, 52)",
        r"input '\x1b'",
        "M(4)",
        "the program is replaced",
    ]


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ({"status": "halted"}, (0, "")),
        ({"status": "running", "ending": None}, (0, "asyncbef: The recording stops here, at step 39.\n")),
        ({"status": "quota_exceeded", "ending": HOSTILE}, (3, "asyncbef: [red]?[2J??[/x]\n")),
    ],
)
def test_the_exit_status_is_that_of_the_recorded_ending(path, fields, expected):
    path.write_bytes(altered(path.read_bytes(), **fields))
    assert asyncbef("run", path)[::2] == expected


def test_a_replay_keeps_to_the_limits_of_the_command(path):
    status, output, errors = asyncbef("run", path, "--max-steps", "6")
    assert (status, output, "raise --max-steps" in errors) == (3, b"\x1b", True)


@needs_unix
def test_recorded_output_cannot_control_a_terminal(path):
    ours, theirs = os.openpty()
    with open(ours, "rb", 0) as screen, open(theirs, "wb") as terminal:
        subprocess.run([*COMMAND, "run", path], stdout=terminal, stderr=subprocess.DEVNULL, timeout=60)
        assert screen.read(99) == b"?5 "


@pytest.mark.parametrize(("damage", "output"), [(lambda data: data[:-9], b""), (damaged_half_way, b"\x1b")])
def test_damage_is_one_line(path, damage, output):
    path.write_bytes(damage(path.read_bytes()))
    status, printed, errors = asyncbef("run", path)
    assert (status, printed, errors.count("\n"), "the recording is damaged" in errors) == (2, output, 1, True)


@pytest.mark.parametrize(
    ("args", "words"),
    [
        (["serve"], "it is a recording"),
        (["run", os.devnull], "run it alone"),
        (["debug", "--call", "S=0:1"], "leave out --call"),
        (["debug", "--program", "red"], "not a saved host"),
    ],
)
def test_what_a_recording_cannot_do(path, args, words):
    status, _, errors = asyncbef(*args, path)
    assert (status, words in errors) == (2, True)


def test_the_programs_of_a_saved_host_are_listed_and_opened(tmp_path, monkeypatch):
    async def save():
        async with Host(ticked=True) as host:
            for digit, name in enumerate(["red", "red#1", "red", "\x1b"]):
                host.spawn(f"{digit}~", name=name)
            await host.tick(1)
            return host.snapshot()

    (path := tmp_path / "host").write_bytes(anyio.run(save))
    status, output, _ = asyncbef("debug", path)
    names = [line.split()[0] for line in output.decode().splitlines()]
    assert (status, names) == (0, ["red#2", "red#1", "red#3", "?"])
    assert "more than one program" in asyncbef("debug", path, "--program", "red")[2]
    assert "no program named 'blue'" in asyncbef("debug", path, "--program", "blue")[2]

    stacks = []
    monkeypatch.setattr(os, "isatty", lambda descriptor: True)
    monkeypatch.setattr(Debugger, "run", lambda app: stacks.append(app.session.machine.stack))
    for name in names:
        CliRunner().invoke(debug, [str(path), "--program", name], catch_exceptions=False)
    assert stacks == [(0,), (1,), (2,), (3,)]
