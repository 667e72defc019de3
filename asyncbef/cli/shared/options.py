"""The options that commands share."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial, wraps
from typing import Any

import click

from ...core.dialect import CHOICES, DIALECT_FIELDS, PRESETS, Dialect, adjust
from ...core.quota import Quota
from ...engines.choice import ENGINES, Engine, check_engine

Command = Callable[..., int]
Decorator = Callable[[Command], Command]

count_option = partial(click.option, type=click.IntRange(min=1), metavar="N")


@dataclass(frozen=True)
class Settings:
    """The values of the options that every command has."""

    dialect: Dialect
    dialect_given: bool
    engine: Engine
    seed: int | None
    yield_every: int | None
    threads: int
    quota: Quota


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

# For each field of `Dialect`.
_DIALECT_HELP = {
    "width": "The playfield's width.",
    "height": "The playfield's height.",
    "grow": "Enlarge the playfield to hold the source.",
    "cell": "What a cell of the playfield can hold.",
    "div_zero": "What dividing by zero does.",
    "underflow": "What popping an empty stack does.",
    "unicode": "Cells, input and output are characters, not bytes.",
    "keep_newlines": "Store a 10 after each line's last character.",
    "numbers": "With 'skip', & passes over whatever comes before a number.",
    "eof": "A read at the end of input gives -1, or reverses the direction, or gives 0.",
    "number_space": "Whether . writes a space after its number.",
}


def flag_for(field: str) -> str:
    return "--" + field.replace("_", "-")


def _dialect_option(field: str) -> Decorator:
    flag, text = flag_for(field), _DIALECT_HELP[field]
    if field in CHOICES:
        return click.option(flag, type=click.Choice(CHOICES[field]), help=text)
    if field in ("width", "height"):
        return count_option(flag, help=text)
    return click.option(f"{flag}/--no-{flag[2:]}", default=None, help=text)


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


def option_group(name: str, options: list[Decorator], take: Callable[[dict[str, Any]], object]) -> Decorator:
    """Add `options` to a command, which gets them as the one argument `name`.

    `take` makes that argument, and removes the values that it uses from those given.
    """

    def decorate(command: Command) -> Command:
        @wraps(command)
        def with_group(**given: Any) -> int:
            group = take(given)
            return command(**given, **{name: group})

        decorated: Command = with_group
        for option in reversed(options):
            decorated = option(decorated)
        return decorated

    return decorate


def shared_options(defaults: Quota) -> Decorator:
    """Add the options that every command has. The command gets them as `settings`."""
    options: list[Decorator] = [
        click.option(
            "--dialect",
            type=click.Choice(list(PRESETS)),
            help="The variant of the language, which the next options adjust. Large programs need 'wide'.  "
            "[default: reference]",
        ),
        *map(_dialect_option, DIALECT_FIELDS),
        click.option(
            "--engine",
            type=click.Choice(ENGINES),
            default="auto",
            show_default=True,
            callback=_check_engine,
            help="How to execute. Every engine gives the same result.",
        ),
        click.option("--seed", type=int, metavar="N", help="Seed for '?', to repeat a run."),
        count_option("--yield-every", help="Steps in a turn, in place of turns of half a millisecond."),
        count_option(
            "--threads",
            default=1,
            help="Let this many programs compute at once. It needs the 'native' extra to help.",
        ),
    ]
    for field, (flag, kind, metavar, text) in QUOTA_OPTIONS.items():
        default = getattr(defaults, field)
        text += "" if default is None else f"  [default: {default}]"
        options.append(
            click.option(flag, field, type=kind, metavar=metavar, callback=_check_limit, help=text)
        )
    return option_group("settings", options, partial(_take_settings, defaults))


def _take_settings(defaults: Quota, given: dict[str, Any]) -> Settings:
    def take(names: Iterable[str]) -> dict[str, Any]:
        return {name: value for name in names if (value := given.pop(name)) is not None}

    preset, changes, limits = given.pop("dialect"), take(DIALECT_FIELDS), take(QUOTA_OPTIONS)
    try:
        dialect = adjust(PRESETS[preset or "reference"], changes)
    except ValueError:
        raise click.UsageError("A dialect with Unicode needs --cell int64; leave out --cell.") from None
    plain = {name: given.pop(name) for name in ("engine", "seed", "yield_every", "threads")}
    if plain["threads"] > 1 and plain["yield_every"] is not None:
        raise click.UsageError(
            "--yield-every fixes the order of turns, which needs one thread; leave out --threads."
        )
    return Settings(dialect, bool(preset or changes), quota=replace(defaults, **limits), **plain)
