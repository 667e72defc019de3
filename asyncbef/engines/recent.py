"""A bound on a cache whose entries are owned elsewhere."""

from __future__ import annotations

import weakref
from collections import OrderedDict
from contextlib import suppress
from typing import Protocol


class Evictable(Protocol):
    def evict(self) -> None: ...


class Recent:
    """Evicts the least recently used of its members past `capacity`, and keeps none of them alive.

    Each operation on the table is one atomic call, so threads need no lock.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._members: OrderedDict[int, weakref.ref[Evictable]] = OrderedDict()

    def add(self, member: Evictable) -> None:
        key, members = id(member), self._members
        members[key] = weakref.ref(member, lambda _: members.pop(key, None))
        self.touch(member)
        with suppress(KeyError):
            while len(members) > self.capacity:
                if (oldest := members.popitem(last=False)[1]()) is not None:
                    oldest.evict()

    def touch(self, member: Evictable) -> None:
        try:  # noqa: SIM105 (`suppress` is several times slower, and native code is touched on every call)
            self._members.move_to_end(id(member))
        except KeyError:
            pass
