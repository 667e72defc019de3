"""A bound on the total memory of a web server's programs.

If all reached their quotas at once, they would take six times the memory that a busy server needs.
"""

from __future__ import annotations

import math
from typing import Protocol

from ...core.state import State
from ...host.serving import Scheduler
from .request import Rules

# The most that a stack value takes: a large int, and its entry in a list that has grown.
_VALUE_BYTES = 57
# A cell as loaded, as written, and its flag for compiled code.
_CELL_BYTES = 17
# The budget is this share of what all the slots could hold, and enough for so many programs at their quotas.
_SHARE, _LEAST_PROGRAMS = 1 / 6, 8
# The time between checks. In it, programs can fill only about ten stacks to their quota.
_CHECK_SECONDS = 0.02


class Holder(Protocol):
    """Something that holds memory, can say how many bytes, and can be made to release it."""

    def memory(self) -> int: ...

    def evict(self) -> None: ...


def memory_of(state: State) -> int:
    cells = len(state.cells) * (1 + state.cells.itemsize * (1 + state.writable))
    return len(state.stack) * _VALUE_BYTES + cells + len(state.output) + len(state.input.buffer)


class MemoryBudget:
    """A limit on the holders' total memory. A timer checks it, and evicts the largest until they fit."""

    def __init__(self, rules: Rules, max_programs: int) -> None:
        quota = rules.quota
        stack, output = (math.inf if most is None else most for most in (quota.stack, quota.output))
        each = stack * _VALUE_BYTES + output + rules.max_cells * _CELL_BYTES + rules.max_backlog
        self.limit = each * max(max_programs * _SHARE, _LEAST_PROGRAMS)
        self._holders: set[Holder] = set()
        self._timed_by: Scheduler | None = None

    def add(self, holder: Holder, scheduler: Scheduler) -> None:
        self._holders.add(holder)
        if self._timed_by is not scheduler:
            self._check(scheduler)

    def remove(self, holder: Holder) -> None:
        self._holders.discard(holder)

    def _check(self, scheduler: Scheduler) -> None:
        sizes = {holder: holder.memory() for holder in self._holders}
        if (excess := sum(sizes.values()) - self.limit) > 0:
            for holder in sorted(sizes, key=sizes.__getitem__, reverse=True):
                holder.evict()
                if (excess := excess - sizes[holder]) <= 0:
                    break
        self._timed_by = scheduler if self._holders else None
        if self._holders:
            scheduler.call_at(scheduler.now() + _CHECK_SECONDS, lambda: self._check(scheduler))
