"""`asyncbef debug`."""

from __future__ import annotations

import os
from collections import Counter
from importlib.util import find_spec

import click

from ... import recording, snapshot
from ...core.calls import KINDS_BY_NAME, Signature, Values, to_signatures
from ...core.errors import install_hint
from ...core.framing import HOST, RECORDING, format_of
from ...core.quota import DEFAULT_QUOTA
from ...core.state import State
from ...host import saved
from ...machine import Machine
from ..shared.console import report
from ..shared.loading import (
    STDIN,
    load_machine,
    name_inputs,
    opening,
    warn_of_unused_limits,
)
from ..shared.messages import printable, with_options
from ..shared.options import Settings, shared_options


def _read_calls(
    context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]
) -> dict[str, Signature]:
    def values(text: str) -> Values:
        return int(text) if text.isdecimal() else tuple(KINDS_BY_NAME[kind] for kind in text.split(","))

    calls = {}
    for text in texts:
        try:
            pops, pushes = map(values, text[1:].removeprefix("=").split(":") if text[1:2] == "=" else ())
        except (KeyError, ValueError):
            raise click.BadParameter(f"{text!r} is not like S=0:2 or T=int,str:str.") from None
        try:
            [calls[text[0]]] = to_signatures({text[0]: (pops, pushes)}).values()
        except ValueError as error:
            raise click.BadParameter(f"{str(error).removeprefix('calls ')}.") from None
    return calls


def _programs_of(data: bytes) -> dict[str, State]:
    """The programs of a saved host, each under a name that can be shown and typed, and that no other has."""
    programs = [(printable(one.name), one.state) for one in saved.load(data).programs]
    counts, numbers = Counter(name for name, _ in programs), Counter[str]()
    states = {}
    for name, state in programs:
        label = name
        while counts[name] > 1 and label in counts:
            numbers[name] += 1
            label = f"{name}#{numbers[name]}"
        states[label] = state
    return states


def _list_programs(name: str, states: dict[str, State]) -> None:
    for label, state in states.items():
        click.echo(f"{label:20} step {state.steps:,}, at {state.position}")
    report(
        f"{name} is a saved host"
        + (". Open a program with --program NAME." if states else " with no programs.")
    )


@click.command()
@click.argument("file", required=False)
@click.option("-e", "sources", multiple=True, metavar="SOURCE", help="Debug this source instead of a file.")
@click.option(
    "--call",
    "calls",
    multiple=True,
    metavar="S=POPS:PUSHES",
    callback=_read_calls,
    help="Make S a host call, which you answer. Each side is a count, or a list such as int,str. Repeatable.",
)
@click.option(
    "--program", metavar="NAME", help="Open this program of a saved host. Without it, they are listed."
)
@shared_options(DEFAULT_QUOTA)
def debug(
    file: str | None,
    sources: tuple[str, ...],
    calls: dict[str, Signature],
    program: str | None,
    settings: Settings,
) -> int:
    """Watch a program run, and step it forward and back.

    FILE is source, a snapshot, a recording or a saved host. The keys are shown on the screen. The arrow keys
    or a click pick the cell for a breakpoint. --rate sets the first speed; --yield-every, --threads and the
    limits on time have no effect here.
    """
    if not find_spec("textual"):
        raise click.ClickException(install_hint("the debugger", "debug"))
    if file == STDIN:
        raise click.UsageError("The debugger reads its keys from standard input; give a FILE or -e SOURCE.")
    [(name, data)] = name_inputs(() if file is None else (file,), sources)
    title, kind = os.path.basename(name), format_of(data)
    if kind is HOST:
        with opening(name, kind, settings):
            states = _programs_of(data)
        if program is None:
            _list_programs(name, states)
            return 0
        if (title := printable(program)) not in states:
            cause = "more than one program" if f"{title}#2" in states else "no program"
            raise click.ClickException(f"{name} has {cause} named {title!r}; leave out --program for a list")
        data = snapshot.dump(states[title])
    elif program is not None:
        raise click.ClickException(f"{name} is not a saved host; leave out --program")
    start: Machine | recording.Recording
    if kind is not RECORDING:
        start = load_machine(name, data, settings, calls)
    elif calls:
        raise click.ClickException(f"{name} is a recording, with its own calls and answers; leave out --call")
    else:
        with opening(name, kind, settings):
            start = recording.load(data)
        title = printable(start.name)
    if not (os.isatty(0) and os.isatty(2)):
        raise click.ClickException(
            "the debugger needs a terminal; to pipe input or output, use 'asyncbef run'"
        )
    warn_of_unused_limits(settings, "the debugger")

    from ...debugger.app import Debugger
    from ...debugger.session import Session

    session = Session(start, quota=settings.quota, engine=settings.engine)
    app = Debugger(session, title, settings.quota.rate, with_options)
    app.run()
    return app.return_code or 0
