"""What the servers allow when they are not told otherwise."""

import logging
from functools import lru_cache
from ipaddress import IPv6Address, IPv6Network

from ..core.quota import Quota
from ..host.process import Process

logger = logging.getLogger("asyncbef.net")

# On a socket, the operator's program gets a stranger's input. `wall_time` ends a client that sends a byte now
# and then to avoid `idle_time`.
SOCKET_QUOTA = Quota(stack=65_536, cpu_time=10, idle_time=60, wall_time=3600)
# On the web, the program itself comes from a stranger.
WEB_QUOTA = Quota(stack=65_536, output=2**20, input=2**20, cpu_time=2, idle_time=30, wall_time=300)
WEB_MAX_PROGRAMS = 100
WEB_MAX_BODY = 256 * 1024
WEB_MAX_CELLS = 100_000
# The seconds that a client has to send its request, and to take its last message.
WEB_CLIENT_TIME = 10.0
# The connections that may be stuck in a send that the ASGI server will not cancel: in all, and one client's.
WEB_MAX_STUCK, WEB_MAX_STUCK_EACH = 1000, 100


@lru_cache(maxsize=1024)
def client_group(address: str) -> str:
    """The group key for a client's programs. An IPv6 client is a whole /64, as one user can have it all."""
    try:
        full = IPv6Address(address)
    except ValueError:
        return f"asyncbef.net:{address}"
    return f"asyncbef.net:{full.ipv4_mapped or IPv6Network((int(full), 64), strict=False)}"


def log_ending(process: Process) -> None:
    if logger.isEnabledFor(logging.INFO):
        hints = "".join(f" Hint: {hint}." for hint in process.hints)
        logger.info("%s: %s%s", process.name, process.result, hints)
