"""The command group, and the one place where errors become a line and an exit status."""

import sys
from typing import NoReturn

import click

from .console import EXIT_INTERRUPTED, EXIT_USAGE, complain
from .debug import debug
from .run import run
from .serve import serve
from .web import web


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="asyncbef", message="asyncbef %(version)s")
def app() -> None:
    """Run Befunge-93 programs, under quotas, alone or side by side.

    \b
    Try:  asyncbef run -e '"!iH",,,52*,@'
    """


for command in run, serve, web, debug:
    app.add_command(command)


def main() -> NoReturn:
    try:
        status = app.main(prog_name="asyncbef", standalone_mode=False)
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
