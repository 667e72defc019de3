"""The command group, and the one place where errors become a line and an exit status."""

import os
import sys
from typing import NoReturn

import click

from .. import __version__
from .commands.debug import debug
from .commands.run import run
from .commands.serve import serve
from .commands.web import web
from .shared.console import EXIT_INTERRUPTED, EXIT_USAGE, complain


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, message="asyncbef %(version)s")
def app() -> None:
    """Run Befunge-93 programs, under quotas, alone or side by side.

    \b
    Try:  asyncbef run -e '"!iH",,,52*,@'
    """


for command in run, serve, web, debug:
    app.add_command(command)


def _arguments() -> list[str]:
    """A script that starts `#!/usr/bin/env asyncbef` is passed as the first argument, with no command."""
    args = sys.argv[1:]
    return ["run", *args] if args and args[0] not in app.commands and os.path.isfile(args[0]) else args


def main() -> NoReturn:
    try:
        # On Windows, click would expand the `$` and `*` of a program given with -e.
        status = app.main(_arguments(), "asyncbef", standalone_mode=False, windows_expand_args=False)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        status = EXIT_USAGE
    except click.ClickException as error:
        context = getattr(error, "ctx", None)
        hint = f" See '{context.command_path} --help'." if context else ""
        complain(" ".join(error.format_message().split("\n")) + hint)
        status = EXIT_USAGE
    except (click.Abort, KeyboardInterrupt):
        status = EXIT_INTERRUPTED
    sys.exit(status)
