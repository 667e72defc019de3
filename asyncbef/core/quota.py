"""Limits on one run, and on a group of them, and the pacer that enforces `rate`."""

from dataclasses import dataclass, fields
from functools import lru_cache

from .checks import check_int, check_number, check_type, check_weight
from .pickling import pickled_by_name

# A paced program wakes about this often, in seconds, or once per step if that is rarer.
_INSTALMENT = 0.01
# The bucket holds one batch and this many seconds of steps: enough to make up for a late timer, but not
# for a burst after a long wait for input.
_CATCH_UP = 0.05
# It holds this many seconds of steps after a wait for a turn or a tick, which was not the program's
# choice.
_CATCH_UP_IN_QUEUE = 1.0
_FASTEST = 1e15


@pickled_by_name("steps stack output input cpu_time wall_time idle_time rate")
@dataclass(frozen=True, kw_only=True, slots=True)
class Quota:
    """Limits on one run; `None` is no limit. `rate` slows a program, and every other field ends it."""

    steps: int | None = None
    stack: int | None = 1_048_576
    """Values on the stack."""
    output: int | None = None
    """Bytes written."""
    input: int | None = None
    """Bytes read."""
    cpu_time: float | None = None
    """Seconds spent in the program's own turns, compiling included."""
    wall_time: float | None = None
    """Seconds since the program was started."""
    idle_time: float | None = None
    """Seconds in one unbroken wait for input, or for output to be taken."""
    rate: float | None = None
    """Steps a second."""

    def __post_init__(self) -> None:
        for name in ("steps", "stack", "output", "input"):
            if (count := getattr(self, name)) is not None:
                check_int(name, count)
        for name in ("cpu_time", "wall_time", "idle_time", "rate"):
            if (amount := getattr(self, name)) is not None:
                check_number(name, amount, positive=name == "rate")


@pickled_by_name("cpu_time period programs weight")
@dataclass(frozen=True, kw_only=True, slots=True)
class GroupQuota:
    """Limits on all the programs of a group together; `None` is no limit."""

    cpu_time: float | None = None
    """The seconds that the group can hold. While it has none, its programs wait."""
    period: float = 60
    """The seconds in which an empty allowance refills, evenly."""
    programs: int | None = None
    """Live programs."""
    weight: float = 1
    """Its share against other groups."""

    def __post_init__(self) -> None:
        if self.cpu_time is not None:
            check_number("cpu_time", self.cpu_time)
        check_number("period", self.period, positive=True)
        if self.programs is not None:
            check_int("programs", self.programs)
        check_weight(self.weight)


DEFAULT_QUOTA = Quota()
QUOTA_FIELDS = tuple(field.name for field in fields(Quota))


def to_quota(quota: object, default: Quota = DEFAULT_QUOTA) -> Quota:
    return default if quota is None else check_type("quota", quota, Quota)


@lru_cache(maxsize=64)  # a host with a ceiling asks at every spawn
def stricter(first: Quota, second: Quota) -> Quota:
    """The lower of the two in every field."""
    limits = {}
    for name in QUOTA_FIELDS:
        given = [limit for limit in (getattr(first, name), getattr(second, name)) if limit is not None]
        limits[name] = min(given, default=None)
    return Quota(**limits)


class Pacer:
    """A token bucket for one program: steps are earned as time passes, and spent in batches."""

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
