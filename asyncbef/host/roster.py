"""A host's live jobs and their tasks."""

from __future__ import annotations

from collections import Counter
from contextvars import Context, copy_context

from anyio.abc import TaskGroup

from ..core.result import Result
from ..core.status import Status
from .idle import IdleWatch
from .job import Job
from .signal import Signal


class Roster:
    def __init__(self, tasks: TaskGroup, endings: Counter[Status]) -> None:
        self.tasks = tasks
        # Until its task starts, one that runs code of the application's has its spawner's context variables.
        self.jobs: dict[Job, Context | None] = {}
        self._endings = endings
        self._emptied = Signal()
        self.idle_watch = IdleWatch(tasks)

    def add(self, job: Job) -> None:
        self.jobs[job] = copy_context() if job.source or job.sink or job.functions else None
        job.launch(self)

    async def run(self, job: Job) -> Result:
        self.jobs[job] = None
        return await job.run(self)

    def start(self, job: Job) -> None:
        context, self.jobs[job] = self.jobs[job], None
        (context or Context()).run(lambda: self.tasks.start_soon(job.main, name=job.name))

    def ended(self, job: Job, result: Result) -> None:
        if job.quota.idle_time is not None:
            self.idle_watch.forget(job, job.quota.idle_time)
        del self.jobs[job]
        self._endings[result.status] += 1
        if not self.jobs:
            self._emptied.notify()
            self.idle_watch.dismiss()

    def cancel(self) -> None:
        # Last first, or each one's going would call the next to the gate and start its task.
        for job in reversed(list(self.jobs)):
            job.cancel()

    async def wait_until_empty(self) -> None:
        while self.jobs:
            await self._emptied.next().wait()
