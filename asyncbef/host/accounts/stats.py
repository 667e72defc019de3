"""What a host has done."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

from ...core.pickling import pickled_by_name
from ...core.status import Reason, Status
from ..jobs.job import Job

RefusalCause = Literal["busy", "client_limit", "origin", "bad_request", "too_large", "timeout"]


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


class Totals:
    """Figures added up over programs."""

    __slots__ = ("cpu_time", "outcomes", "steps", "turns")

    def __init__(self) -> None:
        self.outcomes: dict[tuple[Status, Reason | None], int] = {}
        self.steps = self.turns = 0
        self.cpu_time = 0.0

    def add(self, job: Job) -> None:
        outcome = (job.status, None) if job.ending is None else job.ending[:2]
        self.outcomes[outcome] = self.outcomes.get(outcome, 0) + 1
        self.steps += job.steps_run
        self.turns += job.turns
        self.cpu_time += job.cpu_time_run

    def copy(self) -> "Totals":
        totals = Totals()
        totals.outcomes, totals.steps = self.outcomes.copy(), self.steps
        totals.turns, totals.cpu_time = self.turns, self.cpu_time
        return totals

    def report(self, live: Iterable[Job], cpu_left: float | None = None) -> HostStats:
        """These figures, and those of the `live` programs."""
        totals, statuses = self.copy(), dict.fromkeys(Status, 0)
        for job in live:
            totals.add(job)
        for (status, _), count in totals.outcomes.items():
            statuses[status] += count
        return HostStats(
            statuses=statuses,
            steps=totals.steps,
            turns=totals.turns,
            cpu_time=totals.cpu_time,
            cpu_left=cpu_left,
        )
