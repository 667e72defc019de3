"""One job's `wall_time`, `idle_time` and `rate`, which share one entry in the scheduler's deadlines.

A program starts and ends a wait for every message, and moving an entry each time would cost more than
its turn. So the entry is only ever moved earlier. When it comes due, the job looks at what is due by now.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal, NamedTuple

from ...core.quota import Pacer, Quota
from ..scheduling.heap import Entry
from ..scheduling.scheduler import Scheduler

Timer = Literal["wall_time", "idle_time", "rate"]


class Elapsed(NamedTuple):
    """What a saved program has used, in seconds."""

    wall: float = 0.0
    idle: float = 0.0
    rest: float = 0.0
    """What is left of its wait for its `rate`."""


class Timers:
    """The deadlines of one job's quotas on time."""

    def __init__(
        self, quota: Quota, steps: int, scheduler: Scheduler, on_due: Callable[[Timer], None]
    ) -> None:
        """`steps` is the program's count so far. `on_due` is given the name of the quota."""
        self._scheduler, self._on_due = scheduler, on_due
        self._rate: float | None = None
        self._pacer: Pacer | None = None
        self._idle_end = self._rest_end = math.inf
        self._entry: Entry | None = None
        self._paid = steps  # the steps that its `rate` has been charged for
        self.restart(quota, steps)

    def restart(self, quota: Quota, steps: int) -> None:
        """An unchanged `rate` keeps its pace, or each restart would hand out steps."""
        self._started = now = self._scheduler.now()
        self._idle_time = math.inf if quota.idle_time is None else quota.idle_time
        self._wall_end = math.inf if quota.wall_time is None else now + quota.wall_time
        if quota.rate != self._rate:
            self._rate, self._pacer = quota.rate, None if quota.rate is None else Pacer(quota.rate, now)
            self._paid = steps
            self._rest_end = math.inf if self._rest_end == math.inf else now
        self._arm(min(self._wall_end, self._rest_end))

    def limit_turn(self, steps: int, seconds: float) -> tuple[int, float]:
        now = self._scheduler.now()
        if self._pacer is not None:
            steps = min(steps, self._pacer.available(now, queued=True))
        return steps, min(seconds, self._wall_end - now)

    def pay_up_to(self, steps: int) -> None:
        if self._pacer is not None:
            self._pacer.spend(steps - self._paid)
            self._paid = steps

    def start_rest(self) -> bool:
        """Return whether the program must wait for its `rate`, and if so time that wait."""
        if self._pacer is None or not (delay := self._pacer.delay(now := self._scheduler.now())):
            return False
        self._rest_end = now + delay
        self._arm(self._rest_end)
        return True

    def drop_savings(self) -> None:
        """Forget most of the steps that its `rate` has earned, so that no burst follows a pause."""
        if self._pacer is not None:
            self._pacer.available(self._scheduler.now())

    def set_idle(self, idle: bool) -> None:
        """Start timing a wait afresh, or stop."""
        self._idle_end = self._scheduler.now() + self._idle_time if idle else math.inf
        self._arm(self._idle_end)

    def elapsed(self) -> Elapsed:
        now = self._scheduler.now()
        idle = 0.0 if self._idle_end == math.inf else max(now + self._idle_time - self._idle_end, 0.0)
        return Elapsed(now - self._started, idle, 0.0 if self._pacer is None else self._pacer.delay(now))

    def backdate(self, elapsed: Elapsed) -> None:
        """Carry on from where a saved program's timers were."""
        self._started -= elapsed.wall
        self._wall_end -= elapsed.wall
        self._idle_end -= elapsed.idle
        if self._pacer is not None:
            self._pacer.postpone(elapsed.rest)
        self._arm(min(self._wall_end, self._idle_end))

    def cancel(self) -> None:
        self._wall_end = self._idle_end = self._rest_end = math.inf
        if self._entry is not None:
            self._scheduler.cancel_call(self._entry)
            self._entry = None

    def _arm(self, when: float) -> None:
        if when < (math.inf if self._entry is None else self._entry[0]):
            if self._entry is not None:
                self._scheduler.cancel_call(self._entry)
            self._entry = self._scheduler.call_at(when, self._expire)

    def _expire(self) -> None:
        now, self._entry = self._scheduler.now(), None
        if now >= self._wall_end:
            self._on_due("wall_time")
        elif now >= self._rest_end:
            self._rest_end = math.inf
            self._on_due("rate")
        idle_end = self._idle_end
        if now >= idle_end:
            # If the event loop was held up, a message that came in time may not have been read yet. So look
            # again in a few passes.
            self._scheduler.call_when_settled(
                lambda: self._idle_end == idle_end and self._on_due("idle_time")
            )
        self._arm(min(self._wall_end, self._rest_end, idle_end if now < idle_end else math.inf))
