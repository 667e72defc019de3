"""Limits on one run."""

from dataclasses import dataclass, fields

from .checks import check_int, check_number, check_type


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


DEFAULT_QUOTA = Quota()
QUOTA_FIELDS = tuple(field.name for field in fields(Quota))


def to_quota(quota: object, default: Quota = DEFAULT_QUOTA) -> Quota:
    return default if quota is None else check_type("quota", quota, Quota)


def stricter(first: Quota, second: Quota) -> Quota:
    """The lower of the two in every field."""
    limits = {}
    for name in QUOTA_FIELDS:
        given = [limit for limit in (getattr(first, name), getattr(second, name)) if limit is not None]
        limits[name] = min(given, default=None)
    return Quota(**limits)
