import subprocess
from subprocess import PIPE

import pytest

from tests.support import COMMAND


@pytest.fixture
def start():
    children = []

    def start(*args, **options):
        children.append(
            subprocess.Popen([*COMMAND, *map(str, args)], stdin=PIPE, stdout=PIPE, stderr=PIPE, **options)
        )
        return children[-1]

    yield start
    for child in children:
        with child:
            child.kill()
