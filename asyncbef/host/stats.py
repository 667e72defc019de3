"""What a host has done."""

from collections.abc import Iterable, Mapping
from copy import copy
from dataclasses import dataclass

from ..core.status import Status
from .job import Job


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


class Totals:
    """Figures added up over programs."""

    __slots__ = ("_cpu_time", "_statuses", "_steps", "_turns")

    def __init__(self) -> None:
        self._statuses: dict[Status, int] = {}
        self._steps = self._turns = 0
        self._cpu_time = 0.0

    def add(self, job: Job) -> None:
        status = job.status
        self._statuses[status] = self._statuses.get(status, 0) + 1
        self._steps += job.steps_run
        self._turns += job.turns
        self._cpu_time += job.cpu_time_run

    def report(self, live: Iterable[Job], cpu_left: float | None = None) -> HostStats:
        """These figures, and those of the `live` programs."""
        totals = copy(self)
        totals._statuses = dict.fromkeys(Status, 0) | self._statuses
        for job in live:
            totals.add(job)
        return HostStats(
            statuses=totals._statuses,
            steps=totals._steps,
            turns=totals._turns,
            cpu_time=totals._cpu_time,
            cpu_left=cpu_left,
        )
