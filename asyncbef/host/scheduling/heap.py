"""A priority queue from which any entry can be removed."""

from heapq import heapify, heappop, heappush
from itertools import count
from typing import Any, Generic, TypeVar

T = TypeVar("T")
# The key, two tie-breakers, and the item, which is None once the entry has been removed.
Entry = list[Any]

_serial = count()


class Heap(Generic[T]):
    """A min-heap with O(log n) operations. Ties go to the lower `rank`, and then to the older entry."""

    __slots__ = ("_entries", "size")

    def __init__(self) -> None:
        self._entries: list[Entry] = []
        self.size = 0

    def push(self, key: float, item: T, rank: int = 0) -> Entry:
        entry = [key, rank, next(_serial), item]
        heappush(self._entries, entry)
        self.size += 1
        return entry

    def remove(self, entry: Entry) -> None:
        self.size -= 1
        entries = self._entries
        if entries[0] is entry:
            heappop(entries)
        entry[-1] = None
        if len(entries) > 2 * self.size + 32:
            entries[:] = [entry for entry in entries if entry[-1] is not None]
            heapify(entries)
        while entries and entries[0][-1] is None:
            heappop(entries)

    def first(self) -> T:
        item: T = self._entries[0][-1]
        return item

    def first_key(self) -> float:
        key: float = self._entries[0][0]
        return key

    def pop(self) -> T:
        item = self.first()
        self.remove(self._entries[0])
        return item
