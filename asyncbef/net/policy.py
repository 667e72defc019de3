"""What the servers allow when they are not told otherwise, and how they admit clients."""

import logging
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from ipaddress import IPv6Address, IPv6Network

from ..core.quota import Quota
from ..host.serving import Process, RefusalCause, ServedHost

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


class Slots:
    """A count of the slots that clients hold, in all and for each client's group.

    A client holds a slot before its program starts, such as during a TLS handshake, so the host's own count
    of programs is not enough. With a `host`, a client may hold as many slots as its group may have programs.
    """

    def __init__(self, limit: int, host: ServedHost | None = None) -> None:
        self._limit, self._host = limit, host
        self.taken = 0
        self._by_client: Counter[str] = Counter()

    @property
    def is_full(self) -> bool:
        return self.taken >= self._limit

    def limit_of(self, group: str) -> int | None:
        return None if self._host is None else self._host.quota_of(group).programs

    def refusal_cause(self, group: str) -> RefusalCause | None:
        """Why this client cannot have another slot, or `None` if it can."""
        if (limit := self.limit_of(group)) is not None and self.held_by(group) >= limit:
            return "client_limit"
        return "busy" if self.is_full else None

    def held_by(self, group: str) -> int:
        return self._by_client[group]

    @contextmanager
    def hold(self, group: str) -> Iterator[None]:
        self.taken += 1
        self._by_client[group] += 1
        try:
            yield
        finally:
            self.taken -= 1
            self._by_client[group] -= 1
            if not self._by_client[group]:
                del self._by_client[group]
