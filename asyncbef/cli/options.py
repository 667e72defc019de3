"""The options that commands share, and loading the program that they name."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import click

from ..core.dialect import PRESETS
from ..core.errors import SourceError
from ..core.program import Program
from ..core.quota import Quota
from ..engines.choice import ENGINES, check_engine
from .console import complain

F = TypeVar("F", bound=Callable[..., Any])

# For each field of `Quota`: its flag, type, placeholder and help.
QUOTA_OPTIONS = {
    "steps": ("--max-steps", int, "N", "End a program after this many steps."),
    "stack": ("--max-stack", int, "N", "End a program whose stack passes this many values."),
    "output": ("--max-output", int, "BYTES", "End a program that writes more than this."),
    "input": ("--max-input", int, "BYTES", "End a program that reads more than this."),
    "cpu_time": ("--cpu-time", float, "SECONDS", "End a program that computes for this long."),
    "wall_time": ("--wall-time", float, "SECONDS", "End a program this long after its start."),
    "idle_time": ("--idle-time", float, "SECONDS", "End a program that waits this long at a stretch."),
    "rate": ("--rate", float, "N", "Slow a program to this many steps a second."),
}


def _check_engine(context: click.Context, parameter: click.Parameter, engine: str) -> str:
    try:
        return check_engine(engine)
    except ValueError as error:
        raise click.ClickException(str(error)) from None


def _check_limit(context: click.Context, parameter: click.Parameter, limit: Any) -> Any:
    try:
        Quota(**{str(parameter.name): limit})
    except ValueError as error:
        raise click.BadParameter(f"{str(error).partition(' ')[2]}.") from None
    return limit


def shared_options(defaults: Quota) -> Callable[[F], F]:
    """Add `dialect`, `engine`, `seed`, `yield_every`, and an option for each field of `Quota`."""
    options = [
        click.option(
            "--dialect",
            type=click.Choice(list(PRESETS)),
            default="reference",
            show_default=True,
            help="The variant of the language. Large programs need 'wide'.",
        ),
        click.option(
            "--engine",
            type=click.Choice(ENGINES),
            default="auto",
            show_default=True,
            callback=_check_engine,
            help="How to execute. Every engine gives the same result.",
        ),
        click.option("--seed", type=int, metavar="N", help="Seed for '?', to repeat a run."),
        click.option(
            "--yield-every",
            type=click.IntRange(min=1),
            metavar="N",
            help="Steps in a turn, in place of turns of half a millisecond.",
        ),
    ]
    for field, (flag, kind, metavar, text) in QUOTA_OPTIONS.items():
        default = getattr(defaults, field)
        text += "" if default is None else f"  [default: {default}]"
        options.append(
            click.option(flag, field, type=kind, metavar=metavar, callback=_check_limit, help=text)
        )

    def decorate(command: F) -> F:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def build_quota(defaults: Quota, limits: dict[str, Any]) -> Quota:
    return replace(defaults, **{field: limit for field, limit in limits.items() if limit is not None})


def load_file(path: str, dialect: str) -> Program:
    try:
        return _load(path, lambda: Program.from_file(path, dialect))
    except FileNotFoundError:
        problem = "there is no such file; check the path"
    except IsADirectoryError:
        problem = "it is a directory; name the program files inside it"
    except OSError as error:
        problem = f"{error.strerror}; check the path and its permissions"
    raise click.ClickException(f"cannot read {path}: {problem}")


def load_source(source: str, dialect: str) -> Program:
    return _load("-e", lambda: Program(source, dialect))


def _load(name: str, loader: Callable[[], Program]) -> Program:
    try:
        program = loader()
    except SourceError as error:
        raise click.ClickException(f"cannot load {name}: {error}") from None
    for warning in program.warnings:
        complain(f"warning: {name}: {warning}")
    return program
