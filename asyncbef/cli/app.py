"""The command group, and the one place where errors become a line and an exit status."""

import gc
import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from importlib import import_module
from typing import Any, NoReturn, cast

import click

from .. import __version__
from ..engines.native.thread import compiler_thread
from .shared.console import EXIT_INTERRUPTED, EXIT_USAGE, complain


class _Commands(Mapping[str, click.Command]):
    """The commands by name. Each is imported only when it is asked for."""

    _NAMES = ("run", "serve", "web", "debug")

    def __getitem__(self, name: str) -> click.Command:
        if name not in self._NAMES:
            raise KeyError(name)
        # What an import makes lives until exit. Collecting among it, now or at exit, would be a tenth of a
        # short run.
        gc.disable()
        try:
            return cast(click.Command, getattr(import_module(f".commands.{name}", __package__), name))
        finally:
            gc.freeze()
            gc.enable()

    def __iter__(self) -> Iterator[str]:
        return iter(self._NAMES)

    def __len__(self) -> int:
        return len(self._NAMES)


@click.group(
    commands=cast(Any, _Commands()),
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="asyncbef %(version)s")
def app() -> None:
    """Run Befunge-93 programs, under quotas, alone or side by side.

    \b
    Try:  asyncbef run -e '"!iH",,,52*,@'
    """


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
    _exit(status)


def _exit(status: int) -> NoReturn:
    """An ordinary exit would wait for threads whose work nothing needs now.

    One may be compiling. On Windows, one may be blocked on standard input or output, and cannot be woken.
    """
    if compiler_thread.is_busy or sys.platform == "win32":
        for stream in sys.stdout, sys.stderr:
            with suppress(AttributeError, OSError, ValueError):  # it may be absent, broken or closed
                stream.flush()
        os._exit(status or 0)
    gc.freeze()  # the collections at exit would free only memory that the system is about to take back
    sys.exit(status)
