"""A host's figures. Users' pickles of `HostStats` name this module, so it cannot move."""

from bisect import bisect_left
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass

from ..core.pickling import pickled_by_name
from ..core.status import Reason, Status


@pickled_by_name("statuses steps turns cpu_time cpu_left")
@dataclass(frozen=True, kw_only=True, slots=True)
class HostStats:
    """The totals of a host since it was made, or of one of its groups."""

    statuses: Mapping[Status, int]
    """For every status, the programs that are in it or have ended with it."""
    steps: int
    turns: int
    cpu_time: float
    cpu_left: float | None = None
    """The seconds in a group's allowance, if it has one."""


# Each bucket's upper bound, in seconds. One more takes the rest.
BOUNDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0)


class Histogram:
    """Durations: the count in each bucket, and their sum."""

    __slots__ = ("counts", "total")

    def __init__(self) -> None:
        self.counts = [0] * (len(BOUNDS) + 1)
        self.total = 0.0

    def add(self, seconds: float) -> None:
        self.counts[bisect_left(BOUNDS, seconds)] += 1
        self.total += seconds


class Totals:
    """Steps, turns, CPU time and outcomes, summed over programs."""

    __slots__ = ("cpu_time", "outcomes", "steps", "turns")

    def __init__(self) -> None:
        self.outcomes: dict[tuple[Status, Reason | None], int] = {}
        self.steps = self.turns = 0
        self.cpu_time = 0.0

    def copy(self) -> "Totals":
        totals = copy(self)
        totals.outcomes = self.outcomes.copy()
        return totals

    def statuses(self) -> dict[Status, int]:
        statuses = dict.fromkeys(Status, 0)
        for (status, _), count in self.outcomes.items():
            statuses[status] += count
        return statuses
