"""`asyncbef debug`."""

from __future__ import annotations

import os
from importlib.util import find_spec

import click

from ...core.calls import KINDS_BY_NAME, Signature, Values, to_signatures
from ...core.errors import install_hint
from ...core.quota import DEFAULT_QUOTA
from ..shared.console import complain
from ..shared.loading import STDIN, load_machine, name_inputs
from ..shared.messages import with_options
from ..shared.options import QUOTA_OPTIONS, Settings, shared_options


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
@shared_options(DEFAULT_QUOTA)
def debug(file: str | None, sources: tuple[str, ...], calls: dict[str, Signature], settings: Settings) -> int:
    """Watch a program run, and step it forward and back.

    FILE is source or a snapshot. The keys are shown on the screen. The arrow keys or a click pick the cell
    for a breakpoint. --rate sets the first speed; --yield-every, --threads and the limits on time have no
    effect here.
    """
    if not find_spec("textual"):
        raise click.ClickException(install_hint("the debugger", "debug"))
    if file == STDIN:
        raise click.UsageError("The debugger reads its keys from standard input; give a FILE or -e SOURCE.")
    [(name, data)] = name_inputs(() if file is None else (file,), sources)
    machine = load_machine(name, data, settings, calls)
    if not (os.isatty(0) and os.isatty(2)):
        raise click.ClickException(
            "the debugger needs a terminal; to pipe input or output, use 'asyncbef run'"
        )
    for field in "cpu_time", "wall_time", "idle_time":
        if getattr(settings.quota, field) is not None:
            complain(f"warning: {QUOTA_OPTIONS[field][0]} has no effect in the debugger")

    from ...debugger.app import Debugger
    from ...debugger.session import Session

    session = Session(machine, quota=settings.quota, engine=settings.engine)
    app = Debugger(session, os.path.basename(name), settings.quota.rate, with_options)
    app.run()
    return app.return_code or 0
