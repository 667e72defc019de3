"""`HostStats`. Users' pickles name this module, so it cannot move."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..core.pickling import pickled_by_name
from ..core.status import Status


@pickled_by_name("statuses steps turns cpu_time cpu_left")
@dataclass(frozen=True, kw_only=True, slots=True)
class HostStats:
    """The totals of a host since it was made, or of one of its groups."""

    statuses: Mapping[Status, int]
    """For every status, the programs that are in it or have ended with it."""
    steps: int
    turns: int
    cpu_time: float
    cpu_left: float | None = None
    """The seconds in a group's allowance, if it has one."""
