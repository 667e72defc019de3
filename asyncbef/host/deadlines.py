"""`wall_time` and `idle_time`, as the deadline of one cancel scope around a program's task."""

import math

import anyio

from ..core.quota import Quota


class Deadlines:
    __slots__ = ("_idle_time", "reason", "scope", "wall")

    def __init__(self, quota: Quota) -> None:
        self._idle_time = quota.idle_time
        self.wall = math.inf if quota.wall_time is None else anyio.current_time() + quota.wall_time
        self.scope = anyio.CancelScope(deadline=self.wall)
        self.reason = "wall_time"  # the quota that the scope's deadline stands for

    def set_idle(self, idle: bool) -> None:
        """Start timing a wait, or stop."""
        if self._idle_time is not None and not self.scope.cancel_called:
            deadline = anyio.current_time() + self._idle_time if idle else math.inf
            self.reason = "idle_time" if deadline < self.wall else "wall_time"
            if (deadline := min(deadline, self.wall)) != self.scope.deadline:
                self.scope.deadline = deadline
