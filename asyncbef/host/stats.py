"""What a host has done."""

from collections.abc import Mapping
from dataclasses import dataclass

from ..core.status import Status


@dataclass(frozen=True, kw_only=True, slots=True)
class HostStats:
    """A host's totals since it was made."""

    statuses: Mapping[Status, int]
    """For every status, the programs that are in it or have ended with it."""
    steps: int
    turns: int
    cpu_time: float
