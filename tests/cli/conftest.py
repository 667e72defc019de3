import subprocess
import sys
from subprocess import PIPE

import pytest

from tests.support import COMMAND


@pytest.fixture
def start():
    children = []

    def start(*args, prelude=None, **options):
        """`prelude` is Python to run before the command."""
        command = (
            [sys.executable, "-c", f"{prelude}; from asyncbef.cli import main; main()"]
            if prelude
            else COMMAND
        )
        children.append(
            subprocess.Popen([*command, *map(str, args)], stdin=PIPE, stdout=PIPE, stderr=PIPE, **options)
        )
        return children[-1]

    yield start
    for child in children:
        with child:
            child.kill()
