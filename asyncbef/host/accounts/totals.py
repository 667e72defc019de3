"""Adding up what the programs of a host, or of a group, have done."""

from collections.abc import Iterable

from ...core.status import Reason, Status
from ..jobs.job import Job


class Totals:
    """Steps, turns, CPU time and outcomes, summed over programs."""

    __slots__ = ("cpu_time", "outcomes", "steps", "turns")

    def __init__(self) -> None:
        self.outcomes: dict[tuple[Status, Reason | None], int] = {}
        self.steps = self.turns = 0
        self.cpu_time = 0.0

    def add(self, job: Job) -> None:
        outcome = job.status, None if job.ending is None else job.ending.reason
        self.outcomes[outcome] = self.outcomes.get(outcome, 0) + 1
        self.steps += job.steps - job.first_step
        self.turns += job.turns
        self.cpu_time += job.cpu_time - job.first_cpu_time

    def plus(self, jobs: Iterable[Job]) -> "Totals":
        """A copy with these jobs added. It copies first, so another thread never counts a job twice."""
        totals = Totals()
        totals.outcomes, totals.steps = self.outcomes.copy(), self.steps
        totals.turns, totals.cpu_time = self.turns, self.cpu_time
        for job in jobs:
            totals.add(job)
        return totals

    def statuses(self) -> dict[Status, int]:
        statuses = dict.fromkeys(Status, 0)
        for (status, _), count in self.outcomes.items():
            statuses[status] += count
        return statuses
