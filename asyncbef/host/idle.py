"""`Quota.idle_time`, for all of a host's programs.

A program starts and ends a wait for every message, and a timer for each would cost more than its
turn. Waits with the same limit expire in the order they began, so a queue for each limit and one
sleeping task do instead. The end of a wait is not recorded: a job that is not idle when its entry
comes due is passed over.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from typing import TYPE_CHECKING

import anyio
from anyio.abc import TaskGroup
from anyio.lowlevel import checkpoint

if TYPE_CHECKING:
    from .job import Job

# If the loop was held up, what came in time needs this many passes to reach its program.
_DELIVERY_PASSES = 3


class IdleWatch:
    def __init__(self, tasks: TaskGroup) -> None:
        self._tasks = tasks
        self._waits: dict[float, OrderedDict[Job, float]] = {}
        self._due = math.inf
        self._alarm: anyio.CancelScope | None = None  # None while there is no task

    def start(self, job: Job, limit: float, now: float) -> None:
        """Time a wait, in place of the job's last one."""
        if (waits := self._waits.get(limit)) is None:
            waits = self._waits[limit] = OrderedDict()
        waits[job] = deadline = now + limit
        waits.move_to_end(job)
        if deadline < self._due:
            self._due = deadline
            if self._alarm is None:
                self._alarm = anyio.CancelScope()
                self._tasks.start_soon(self._watch, name="asyncbef idle watch")
            self._alarm.deadline = deadline

    def forget(self, job: Job, limit: float) -> None:
        if (waits := self._waits.get(limit)) is not None:
            waits.pop(job, None)
            if not waits:
                del self._waits[limit]

    def dismiss(self) -> None:
        """Let the task end now, if nothing waits."""
        if self._alarm is not None:
            self._alarm.cancel()

    async def _watch(self) -> None:
        while self._alarm is not None:
            with self._alarm:
                await anyio.sleep_forever()
            now = anyio.current_time()
            for _ in range(_DELIVERY_PASSES if self._waits else 0):
                await checkpoint()
            for limit in list(self._waits):
                while job := self._pop_expired(limit, now):
                    job.end_if_idle()
                    await checkpoint()
            self._due = min((next(iter(waits.values())) for waits in self._waits.values()), default=math.inf)
            self._alarm = None if self._due == math.inf else anyio.CancelScope(deadline=self._due)

    def _pop_expired(self, limit: float, now: float) -> Job | None:
        job, deadline = next(iter(self._waits.get(limit, {}).items()), (None, math.inf))
        if job is None or deadline > now:
            return None
        self.forget(job, limit)
        return job
