"""What `run` does differently on Windows. On other systems, the modules concerned are told that it is."""

import os
import subprocess
import sys

import pytest

from tests.support import ECHO, FLOOD, needs_unix

AS_ON_WINDOWS = """
import errno, os, sys
from asyncbef.cli import app
from asyncbef.cli.shared import console, loading

class Windows:
    platform = "win32"

    def __getattr__(self, name):
        return getattr(sys, name)

def write(descriptor, data, write=os.write):
    try:
        return write(descriptor, data)
    except BrokenPipeError:
        raise OSError(errno.EINVAL, "Invalid argument") from None

app.sys = console.sys = loading.sys = Windows()
os.write = write"""


@pytest.fixture
def run(start, tmp_path):
    return lambda *args: start("run", *args, prelude=AS_ON_WINDOWS, cwd=tmp_path)


@pytest.mark.parametrize("source", ["~", FLOOD], ids=["reading", "writing"])
def test_it_exits_while_a_thread_is_blocked(run, source):
    child = run("-e", source, "--idle-time", 0.05)
    assert (child.wait(30), b"idle_time" in child.stderr.read()) == (3, True)


@pytest.mark.parametrize("limit", [["--max-steps", 99], ["--cpu-time", 0.2], ["--wall-time", 1]], ids=str)
def test_output_from_before_a_quota_is_kept(run, limit):
    assert run("-e", "1.><", *limit).communicate(timeout=30)[0] == b"1 "


def test_pipes_carry_exact_bytes(run):
    data = (bytes(range(255)) + b"\r\n") * 300
    assert run("-e", ECHO).communicate(data, timeout=30) == (data, b"")


def test_a_closed_reader_ends_it_quietly(run):
    child = run("-e", "1.")
    child.stdout.read(1)
    child.stdout.close()
    assert (child.wait(30), child.stderr.read()) == (0, b"")


@needs_unix
def test_a_console_gets_whole_characters_and_enter_is_a_newline():
    import tty

    ours, theirs = os.openpty()
    tty.setraw(theirs)
    code = f"{AS_ON_WINDOWS}; app.main()"
    with open(ours, "r+b", 0) as keyboard, open(theirs, "r+b", 0) as terminal:
        keyboard.write("☺".encode() + b"\xff\r\n")
        # At this rate, the program writes one byte at a time.
        command = [sys.executable, "-c", code, "run", "--rate", "50", "-e", "~,~,~,~,~.@"]
        subprocess.run(command, stdin=terminal, stdout=terminal, stderr=subprocess.DEVNULL, timeout=60)
        terminal.write(b"\n")
        assert keyboard.readline().decode() == "☺\N{REPLACEMENT CHARACTER}10 \n"


def test_patterns_are_expanded_in_files_and_not_in_source(run, tmp_path):
    for name, source in {"a.bf": "1.@", "b.bf": "2.@", "[a].bf": "3.@", "23+.@": "4.@"}.items():
        (tmp_path / name).write_text(source)

    def lines(*args):
        return sorted(run(*args).communicate(timeout=30)[0].splitlines())

    assert lines("?.bf") == [b"a.bf: 1 ", b"b.bf: 2 "]
    assert lines("[a].bf") == [b"3 "]
    assert lines("-e", "23*.@") == [b"6 "]
    assert b"c*.bf: there is no such file" in run("c*.bf").communicate(timeout=30)[1]
