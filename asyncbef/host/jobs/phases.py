"""The life cycle of a hosted program. `docs/architecture.md` draws it.

A job is in exactly one phase, and only `Job._move` changes that. It gets turns while it is ready and
not paused. Its result is fixed on entering `CLOSING`. Its snapshot and its pipes can change until `ENDED`.
"""

from enum import StrEnum, auto

from ...core.status import Status


class Phase(StrEnum):
    """Where a job is in its life."""

    READY = auto()
    """It is waiting for a turn, or taking one."""
    INPUT = auto()
    """It is waiting for input."""
    OUTPUT = auto()
    """It is waiting for output to be taken: for room, or so that a prompt comes before a read or a call."""
    CALL = auto()
    """It is waiting for an async host call."""
    THROTTLED = auto()
    """It is waiting to earn steps at its `rate`."""
    DRAINING = auto()
    """Its machine has stopped, and it is waiting for its stream to take the rest of the output."""
    CLOSING = auto()
    """It has a result. A stream that is ready gets the last bytes, and its event-loop tasks unwind."""
    ENDED = auto()


READY, INPUT, OUTPUT, CALL, THROTTLED, DRAINING, CLOSING, ENDED = Phase

# A move to the same phase starts that wait afresh.
MOVES = {
    READY: {READY, INPUT, OUTPUT, CALL, THROTTLED, DRAINING, CLOSING},
    INPUT: {READY, THROTTLED, CLOSING},
    OUTPUT: {READY, INPUT, OUTPUT, CALL, THROTTLED, DRAINING, CLOSING},
    CALL: {READY, THROTTLED, DRAINING, CLOSING},
    THROTTLED: {READY, CLOSING},
    DRAINING: {DRAINING, CLOSING},
    CLOSING: {ENDED},
    ENDED: set(),
}

# The waits that `idle_time` limits.
IDLE = frozenset({INPUT, OUTPUT, DRAINING})

# What the application sees of a job that is not paused and has no result.
STATUSES = {
    READY: Status.RUNNING,
    INPUT: Status.NEEDS_INPUT,
    OUTPUT: Status.NEEDS_OUTPUT,
    CALL: Status.NEEDS_CALL,
    THROTTLED: Status.RUNNING,
    DRAINING: Status.NEEDS_OUTPUT,
}
