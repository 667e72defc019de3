"""Programs and helpers that several test modules use."""

import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import anyio
import pytest
from anyio.lowlevel import checkpoint

ROOT = Path(__file__).parent.parent
COMMAND = [sys.executable, "-m", "asyncbef"]
ENGINES = ["interpreter", "compiled", "auto"] + ["native"] * bool(find_spec("llvmlite"))
needs_native = pytest.mark.skipif("native" not in ENGINES, reason="the native extra is not installed")
needs_unix = pytest.mark.skipif(sys.platform == "win32", reason="it needs Unix")
# For /proc, `prlimit`, `POLLRDHUP`, or a loopback address other than 127.0.0.1.
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux")
# The long random tests multiply their counts of examples by this.
EFFORT = int(os.environ.get("ASYNCBEF_EFFORT", 1))

ECHO = "~:1+!#@_,"
SPIN = "><"
FLOOD = '>"x",v\n^    <'
HELLO = '"olleh",,,,,@'


def require_unix():
    """Skip a whole module. Call it before any line that would fail on Windows."""
    if sys.platform == "win32":
        pytest.skip("it needs Unix", allow_module_level=True)


def finish(machine, slice=100_000):
    """Run a machine that needs no more input to its end, and return its output."""
    output = b""
    while True:
        status = machine.run(slice)
        output += machine.take_output()
        assert status not in ("needs_input", "needs_call")
        assert len(output) < 2**26, "the program prints without end"
        if status.done:
            return output


def observe(machine):
    """All that a machine shows of itself. The snapshot covers the playfield, the input and `?`."""
    return (
        machine.status,
        machine.reason,
        machine.steps,
        machine.stack,
        machine.position,
        machine.direction,
        machine.string_mode,
        machine.hints,
        machine.snapshot(),
    )


async def until(condition):
    """Let the loop run until `condition()` holds. The time limit only turns a hang into a failure."""
    with anyio.fail_after(30):
        while not condition():
            await checkpoint()


async def passes(count):
    for _ in range(count):
        await checkpoint()


def task_count():
    return len(anyio.get_running_tasks())


def asyncbef(*args, **options):
    options.setdefault("input", None if "stdin" in options else b"")
    done = subprocess.run([*COMMAND, *map(str, args)], capture_output=True, timeout=60, **options)
    return done.returncode, done.stdout, done.stderr.decode().replace(os.linesep, "\n")


def overwriter(tenfold=False):
    """A `wide` program that runs through rows of 300 blanks until they are compiled, then writes to each."""
    rows, count = 1000 if tenfold else 100, '"d"3*"d"*' + "55+*" * tenfold
    lines = [
        '099p"d"2*v',
        ">        >1-:v",
        f' v           _>:"A"\\:"d"3*%2+\\"d"3*/4+p1+:{count} -#v_@',
        " " * 14 + "^" + " " * (30 + len(count)) + "<",
    ]
    lines += [" >" + " " * 300 + "v", " v" + " " * 300 + "<"] * (rows // 2)
    return "\n".join([*lines, "^<"])


def address_of(server, kind="listening"):
    """From the next line that a server's process logs."""
    line = server.stderr.readline().decode()
    assert line.startswith(f"{kind} on 127.0.0.1:")
    return "127.0.0.1", int(line.rpartition(":")[2])


class Endless:
    """An async iterator of one chunk, more often than any test should read it.

    It is a class, since Trio would warn of a generator that is never finished.
    """

    def __init__(self, chunk):
        self.chunk, self.left = chunk, 1_000_000

    def __aiter__(self):
        return self

    async def __anext__(self):
        self.left -= 1
        assert self.left > 0, "the input is read without end"
        return self.chunk
