"""Where a run stands."""

from enum import StrEnum
from typing import Literal

# The quota or the fault that ended a run.
Reason = Literal[
    "steps",
    "stack",
    "output",
    "input",
    "cpu_time",
    "wall_time",
    "idle_time",
    "underflow",
    "div_zero",
    "io",
    "call",
]


class Status(StrEnum):
    """Where a run stands. The last four are final."""

    RUNNING = "running"
    NEEDS_INPUT = "needs_input"
    NEEDS_OUTPUT = "needs_output"
    NEEDS_CALL = "needs_call"
    PAUSED = "paused"
    HALTED = "halted"
    QUOTA_EXCEEDED = "quota_exceeded"
    FAULTED = "faulted"
    CANCELLED = "cancelled"

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self in FINAL


FINAL = frozenset({Status.HALTED, Status.QUOTA_EXCEEDED, Status.FAULTED, Status.CANCELLED})
CUT_SHORT = frozenset({Status.QUOTA_EXCEEDED, Status.CANCELLED})

# Reading a member off an enum class is slow before Python 3.12, and every turn asks for these.
RUNNING, NEEDS_INPUT, NEEDS_OUTPUT = Status.RUNNING, Status.NEEDS_INPUT, Status.NEEDS_OUTPUT
NEEDS_CALL = Status.NEEDS_CALL
