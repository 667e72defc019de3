"""Enforces `Quota.rate` with a token bucket: steps are earned as time passes, and spent in batches."""

# A paced program wakes about this often, in seconds, or once per step if that is rarer.
_INSTALMENT = 0.01
# The bucket holds one batch and this many seconds of steps: enough to make up for a late timer, but not
# for a burst after a long wait for input.
_CATCH_UP = 0.05
# It holds this many seconds of steps after a wait for a turn or a tick, which was not the program's
# choice.
_CATCH_UP_IN_QUEUE = 1.0
_FASTEST = 1e15


class Pacer:
    """A token bucket of steps for one program."""

    __slots__ = ("_batch", "_earned", "_rate", "_time")

    def __init__(self, rate: float, now: float) -> None:
        self._rate = min(rate, _FASTEST)
        self._batch = max(1, int(self._rate * _INSTALMENT))
        self._earned = float(self._batch)
        self._time = now

    def available(self, now: float, *, queued: bool = False) -> int:
        """The steps that may run now. `queued` says that it has waited for a turn or a tick since the last
        call.
        """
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
        """The seconds until a whole batch has been earned."""
        return 0.0 if self.available(now) >= self._batch else (self._batch - self._earned) / self._rate
