"""`Quota.rate`: steps are earned as time passes, and spent in small instalments."""

# A paced program wakes about this often, in seconds, or once per step if that is rarer.
_INSTALMENT = 0.01
# It can make up for this much lateness, and saves no more than that while it waits for input.
_CATCH_UP = 0.05
_FASTEST = 1e15


class Pacer:
    __slots__ = ("_batch", "_earned", "_most", "_rate", "_time")

    def __init__(self, rate: float, now: float) -> None:
        self._rate = min(rate, _FASTEST)
        self._batch = max(1, int(self._rate * _INSTALMENT))
        self._most = self._batch + self._rate * _CATCH_UP
        self._earned = float(self._batch)
        self._time = now

    def available(self, now: float) -> int:
        self._earned = min(self._earned + (now - self._time) * self._rate, self._most)
        self._time = now
        # The margin keeps rounding from turning one sleep into two.
        return int(self._earned + 1e-6)

    def spend(self, steps: int) -> None:
        self._earned -= steps

    def delay(self, now: float) -> float:
        """The seconds until the next instalment is due."""
        return 0.0 if self.available(now) >= self._batch else (self._batch - self._earned) / self._rate
