"""Limits on one run, and on a group of them."""

from dataclasses import dataclass, fields
from functools import lru_cache

from .checks import check_int, check_number, check_type, check_weight
from .pickling import pickled_by_name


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
