"""`asyncbef debug`."""

from __future__ import annotations

import os
from importlib.util import find_spec
from typing import Any

import click

from ..core.errors import install_hint
from ..core.quota import DEFAULT_QUOTA
from .console import complain
from .options import QUOTA_OPTIONS, build_quota, load_file, shared_options


@click.command()
@click.argument("file")
@shared_options(DEFAULT_QUOTA)
def debug(
    file: str, dialect: str, engine: str, seed: int | None, yield_every: int | None, **limits: Any
) -> int:
    """Watch a program run, and step it forward and back.

    The keys are shown on the screen. The arrow keys or a click pick the cell for a breakpoint.
    --rate sets the first speed; --yield-every and the limits on time have no effect here.
    """
    if not find_spec("textual"):
        raise click.ClickException(install_hint("the debugger", "debug"))
    program = load_file(file, dialect)
    if not (os.isatty(0) and os.isatty(2)):
        raise click.ClickException(
            "the debugger needs a terminal; to pipe input or output, use 'asyncbef run'"
        )
    for field in "cpu_time", "wall_time", "idle_time":
        if limits[field] is not None:
            complain(f"warning: {QUOTA_OPTIONS[field][0]} has no effect in the debugger")

    from ..debugger.app import Debugger
    from ..debugger.session import Session

    quota = build_quota(DEFAULT_QUOTA, limits)
    session = Session(program, quota=quota, seed=seed, engine=engine)
    app = Debugger(session, program, os.path.basename(file), quota.rate)
    app.run()
    return app.return_code or 0
