"""The run queue, which tells the scheduler who runs next; and the one for a host that is not ticked."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable

from ...core.arithmetic import HIGHEST
from .fairness import FairQueue, Member

# The length of a time-based turn, in seconds.
TURN = 0.0006
# The timed turns for which a woken program goes first. With only one, a reply that met a compile or a
# garbage collection would wait behind the whole crowd.
_HEAD_START = 4
# The passes for which others wait on an async host call. Without that, a program that makes quick ones
# could never have two turns in a row, whatever its share.
_CALL_PASSES = 3
# About what the event loop spends on those passes, in seconds.
_CALL_COST = 50e-6


class Schedulable(Member, ABC):
    """An item in a run queue: a job, or a chore."""

    __slots__ = ("runnable",)
    runnable: bool

    @abstractmethod
    def take_turn(self, steps: int, seconds: float, started: float) -> float:
        """Run within both limits. `started` and the value returned are readings of the stopwatch."""

    def is_parallel(self) -> bool:
        """Whether its next turn is likely to need no GIL, and touches nothing but its own machine."""
        return False

    def split_turn(
        self, seconds: float, keep_going: bytearray | None
    ) -> tuple[Callable[[], object], Callable[[float], object]]:
        """For one that `is_parallel`, a turn in two halves.

        Any thread can call the first, which does the work. The second is then given the seconds that it took.
        The work may run past its time while the byte in `keep_going` is set.
        """
        raise NotImplementedError


class RunQueue(ABC):
    """Decides whose turn is next, and how long it is. A subclass overrides the notices that it needs."""

    steps = HIGHEST
    seconds = TURN
    """The limits on the turn of the item that `pick` has just given."""
    burst = TURN * 0.8
    """Turns follow one another for this many seconds, as a pass of the loop for each would cost more."""
    keeps_time = True
    """Whether it needs `end_turn`. A tick does not, and its turns are many and short."""

    @abstractmethod
    def has_work(self) -> bool:
        """Whether `pick` should be called in the next pass."""

    @abstractmethod
    def pick(self) -> Schedulable | None:
        """The item whose turn it is. `None` gives the event loop a pass."""

    def peek(self) -> Schedulable | None:
        """The item that `pick` would give, if that is known."""
        return None

    def end_turn(self, item: Schedulable, seconds: float) -> None:
        return

    def enrol(self, item: Schedulable, group: Hashable) -> None:
        return

    def retire(self, item: Schedulable) -> None:
        return

    def adjust_group(self, group: Hashable, weight: float, suspended: bool) -> None:
        return

    def charge_group(self, group: Hashable, seconds: float) -> None:
        """Count work that was done outside any turn against a group's share."""
        return

    def reschedule(self, item: Schedulable, woken: bool) -> None:
        """The item's phase may have changed. It is `woken` if what it waited for has just come."""
        return

    def expect(self, item: Schedulable) -> None:
        """The item has gone to await a host call, which may well answer at once."""
        return


class FairRunQueue(RunQueue):
    """The run queue outside ticks. It shares out time, or with `yield_every` turns in a repeatable order."""

    def __init__(self, timed: bool) -> None:
        self._timed = timed
        self._queue: FairQueue[Schedulable] = FairQueue(_HEAD_START if timed else 1)
        self._running: Schedulable | None = None  # it is out of the queue for the length of its turn
        self._expected: Schedulable | None = None
        self._passes_left = 0
        if not timed:
            self.seconds, self.burst = math.inf, 0.0

    def has_work(self) -> bool:
        return self._queue.has_ready()

    def pick(self) -> Schedulable | None:
        if self._expected is not None:
            self._passes_left -= 1
            if self._passes_left >= 0:
                return None
            self._expected = None
        self._running = item = self._queue.start_turn()
        return item

    def peek(self) -> Schedulable | None:
        return self._queue.peek() if self._expected is None else None

    def end_turn(self, item: Schedulable, seconds: float) -> None:
        self._running = None
        seconds += item.take_overhead()  # it is negative after a parallel turn that was charged too much
        self._queue.end_turn(item, 1.0 if not self._timed else seconds / TURN if seconds > 0 else 0.0)
        if item.runnable:
            self._queue.add(item, woken=False)

    def enrol(self, item: Schedulable, group: Hashable) -> None:
        self._queue.enrol(item, group)

    def retire(self, item: Schedulable) -> None:
        if item.group is not None:
            self.charge_group(item.group.key, item.take_overhead())
        self._queue.retire(item)

    def charge_group(self, group: Hashable, seconds: float) -> None:
        if self._timed and seconds > 0:
            self._queue.charge(group, seconds / TURN)

    def adjust_group(self, group: Hashable, weight: float, suspended: bool) -> None:
        self._queue.adjust(group, weight, suspended)

    def expect(self, item: Schedulable) -> None:
        self._expected, self._passes_left = item, _CALL_PASSES
        item.add_overhead(_CALL_COST)

    def reschedule(self, item: Schedulable, woken: bool) -> None:
        if item is self._expected:
            self._expected, woken = None, False
        if item is self._running:
            return
        if item.runnable:
            self._queue.add(item, woken=woken)
        else:
            self._queue.remove(item)
