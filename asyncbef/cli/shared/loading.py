"""Reading the program, snapshot, saved host or recording that a command names."""

from __future__ import annotations

import errno
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from glob import glob

import click

from ...core.checks import to_bytes
from ...core.errors import SnapshotError, SourceError
from ...core.framing import MACHINE, RECORDING, Format, format_of
from ...core.loader import MAX_SOURCE
from ...core.program import Program, layout_of
from ...machine import Calls, Machine, state_of
from .console import complain
from .messages import advise, printable
from .options import QUOTA_OPTIONS, Settings

STDIN = "-"


@contextmanager
def opening(name: str, kind: Format, settings: Settings) -> Iterator[None]:
    """A context for using a file that is not source, which reports damage in one line."""
    if settings.dialect_given or settings.seed is not None:
        raise click.ClickException(
            f"{name} is a {kind.noun}, with its own dialect and seed; leave out those options"
        )
    try:
        yield
    except SnapshotError as error:
        raise click.ClickException(f"cannot load {name}: {printable(str(error))}") from None


def warn_of_unused_limits(settings: Settings, where: str, *others: str) -> None:
    """For a program that runs in no host, and so has no limits on time."""
    for field in "cpu_time", "wall_time", "idle_time", *others:
        if getattr(settings.quota, field) is not None:
            complain(f"warning: {QUOTA_OPTIONS[field][0]} has no effect in {where}")


def expand_patterns(paths: tuple[str, ...]) -> tuple[str, ...]:
    """On Windows, the shell leaves patterns such as `*.bf` to the command. A file's own name comes first."""
    if sys.platform != "win32":
        return paths
    found = ([path] if os.path.exists(path) else sorted(glob(path)) or [path] for path in paths)
    return tuple(path for matches in found for path in matches)


def read_file(path: str) -> bytes:
    if path == STDIN and sys.stdin is None:
        raise click.ClickException("cannot read -: standard input is closed; name a file")
    try:
        with nullcontext(sys.stdin.buffer) if path == STDIN else open(path, "rb") as file:
            data = file.read(MAX_SOURCE + 1)
            return data + file.read() if format_of(data) else data
    except OSError as error:
        if error.errno in (errno.ENOENT, errno.EINVAL):  # Windows gives the second for a name with * or ?
            problem = "there is no such file; check the path"
        elif os.path.isdir(path):
            problem = "it is a directory; name the program files inside it"
        else:
            problem = f"{error.strerror}; check the path and its permissions"
    raise click.ClickException(f"cannot read {path}: {problem}")


def load_program(path: str, settings: Settings) -> Program:
    if kind := format_of(data := read_file(path)):
        raise click.ClickException(f"cannot load {path}: it is a {kind.noun}; give the program's source")
    program = _to_program(path, data, settings)
    for doubt in layout_of(program).doubts:
        advise("warning", path, doubt.advice)
    return program


def load_machine(name: str, data: bytes, settings: Settings, calls: Calls | None = None) -> Machine:
    """A new run of source, or the run in a snapshot."""
    if (kind := format_of(data)) is None:
        return Machine(
            _to_program(name, data, settings), seed=settings.seed, engine=settings.engine, calls=calls
        )
    if kind is not MACHINE:
        remedy = "run it alone" if kind is RECORDING else "open one of its programs with 'asyncbef debug'"
        raise click.ClickException(f"cannot load {name}: it is a {kind.noun}; {remedy}")
    with opening(name, kind, settings):
        machine = Machine.restore(data, engine=settings.engine)
        if calls:  # they add to the snapshot's own
            own = {call.name: call for call in state_of(machine).calls.values()}
            machine = Machine.restore(data, engine=settings.engine, calls={**own, **calls})
    return machine


def name_inputs(files: tuple[str, ...], sources: tuple[str, ...]) -> list[tuple[str, bytes]]:
    if len(sources) != (0 if files else 1):
        raise click.UsageError("Give either a FILE or -e SOURCE, and -e only once.")
    if files.count(STDIN) > 1:
        raise click.UsageError("Give - only once.")
    return [("-e", to_bytes("-e", source)) for source in sources] + [
        (path, read_file(path)) for path in files
    ]


def _to_program(name: str, data: bytes, settings: Settings) -> Program:
    try:
        return Program(data, settings.dialect)
    except SourceError as error:
        cause = str(error).replace("raise max_cells", "lower --width and --height")
        raise click.ClickException(f"cannot load {name}: {cause}") from None
