"""Admitting clients to a server, which has a limited number of slots for them."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from ..host.host_core import HostCore, RefusalCause


class Slots:
    """A count of the slots that clients hold, in all and for each client's group.

    A client holds a slot before its program starts, such as during a TLS handshake, so the host's own count
    of programs is not enough. With a `core`, a client may hold as many slots as its group may have programs.
    """

    def __init__(self, limit: int, core: HostCore | None = None) -> None:
        self._limit, self._core = limit, core
        self.taken = 0
        self._by_client: Counter[str] = Counter()

    @property
    def is_full(self) -> bool:
        return self.taken >= self._limit

    def limit_of(self, group: str) -> int | None:
        return None if self._core is None else self._core.groups.quota_of(group).programs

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
