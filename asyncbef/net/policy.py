"""What the servers allow when they are not told otherwise."""

import logging

from ..core.quota import Quota
from ..host.process import Process

logger = logging.getLogger("asyncbef.net")

# For the operator's program, driven by a stranger. `wall_time` bounds a client that drips bytes.
SOCKET_QUOTA = Quota(stack=65_536, cpu_time=10, idle_time=60, wall_time=3600)
# For a stranger's program.
WEB_QUOTA = Quota(stack=65_536, output=2**20, input=2**20, cpu_time=2, idle_time=30, wall_time=300)
WEB_MAX_PROGRAMS = 100
WEB_MAX_BODY = 256 * 1024
WEB_MAX_CELLS = 100_000
# The seconds that a client has to send its request, and to take its last message.
WEB_CLIENT_TIME = 10.0


def client_group(address: str) -> str:
    """A group for all connections from one address, apart from any group of the application's."""
    return f"asyncbef.net:{address}"


def log_ending(process: Process) -> None:
    if logger.isEnabledFor(logging.INFO):
        hints = "".join(f" Hint: {hint}." for hint in process.hints)
        logger.info("%s: %s%s", process.name, process.result, hints)
