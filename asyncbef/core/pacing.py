"""`Quota.rate`: steps are earned as time passes, and spent in small instalments."""

# A paced program wakes about this often, in seconds, or once per step if that is rarer.
_INSTALMENT = 0.01
# It can make up for this much lateness, and saves no more than that through its own waits.
_CATCH_UP = 0.05
# Waiting for a turn or a tick is not its doing, so it saves for this long then.
_CATCH_UP_IN_QUEUE = 1.0
_FASTEST = 1e15


class Pacer:
    __slots__ = ("_batch", "_earned", "_rate", "_time")

    def __init__(self, rate: float, now: float) -> None:
        self._rate = min(rate, _FASTEST)
        self._batch = max(1, int(self._rate * _INSTALMENT))
        self._earned = float(self._batch)
        self._time = now

    def available(self, now: float, *, queued: bool = False) -> int:
        """The steps earned by now, by a program that has or has not been `queued` since the last call."""
        most = self._batch + self._rate * (_CATCH_UP_IN_QUEUE if queued else _CATCH_UP)
        self._earned = min(self._earned + (now - self._time) * self._rate, most)
        self._time = now
        # The margin keeps rounding from turning one sleep into two.
        return int(self._earned + 1e-6)

    def spend(self, steps: int) -> None:
        self._earned -= steps

    def postpone(self, seconds: float) -> None:
        self._earned -= min(seconds * self._rate, self._batch)

    def delay(self, now: float) -> float:
        """The seconds until the next instalment is due."""
        return 0.0 if self.available(now) >= self._batch else (self._batch - self._earned) / self._rate
