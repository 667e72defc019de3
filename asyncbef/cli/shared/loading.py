"""Reading the program, or the snapshot, that a command names."""

from __future__ import annotations

import sys
from contextlib import nullcontext

import click

from ...core.checks import to_bytes
from ...core.errors import SnapshotError, SourceError
from ...core.framing import HOST, MACHINE
from ...core.loader import MAX_SOURCE
from ...core.program import Program
from ...machine import Calls, Machine, state_of
from .messages import advise
from .options import Settings

STDIN = "-"


def is_snapshot(data: bytes) -> bool:
    return MACHINE.marks(data) or HOST.marks(data)


def read_file(path: str) -> bytes:
    if path == STDIN and sys.stdin is None:
        raise click.ClickException("cannot read -: standard input is closed; name a file")
    try:
        with nullcontext(sys.stdin.buffer) if path == STDIN else open(path, "rb") as file:
            data = file.read(MAX_SOURCE + 1)
            return data + file.read() if is_snapshot(data) else data
    except FileNotFoundError:
        problem = "there is no such file; check the path"
    except IsADirectoryError:
        problem = "it is a directory; name the program files inside it"
    except OSError as error:
        problem = f"{error.strerror}; check the path and its permissions"
    raise click.ClickException(f"cannot read {path}: {problem}")


def load_program(path: str, settings: Settings) -> Program:
    if is_snapshot(data := read_file(path)):
        raise click.ClickException(f"cannot load {path}: it is a snapshot; give the program's source")
    program = _to_program(path, data, settings)
    for warning in program.warnings:
        advise("warning", path, warning)
    return program


def load_machine(name: str, data: bytes, settings: Settings, calls: Calls | None = None) -> Machine:
    """A new run of source, or the run in a snapshot."""
    if not is_snapshot(data):
        return Machine(
            _to_program(name, data, settings), seed=settings.seed, engine=settings.engine, calls=calls
        )
    if settings.dialect_given or settings.seed is not None:
        raise click.ClickException(
            f"{name} is a snapshot, with its own dialect and seed; leave out those options"
        )
    try:
        machine = Machine.restore(data, engine=settings.engine)
        if calls:  # they add to the snapshot's own
            own = {call.name: call for call in state_of(machine).calls.values()}
            machine = Machine.restore(data, engine=settings.engine, calls={**own, **calls})
    except SnapshotError as error:
        raise click.ClickException(f"cannot load {name}: {error}") from None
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
