"""Counting the places that a server's clients hold."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager


class Places:
    """A client that holds none is forgotten."""

    def __init__(self) -> None:
        self.taken = 0
        self._by_client: Counter[str] = Counter()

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
