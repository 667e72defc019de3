"""Ending a served program that does nothing but read at the end of its input.

Many programs never test for that end, so each client that left, such as a health check, would cost a
whole `cpu_time`.
"""

from __future__ import annotations

from ...host.serving import ServedProgram
from ..policy import logger

# A program is spinning after this many seconds of CPU time and this many reads, with no output.
SPIN_TIME, SPIN_READS = 0.25, 10_000
# A program that takes more steps than this for each read is computing.
_STEPS_PER_READ = 1000


class SpinWatch:
    """A callback for `watch_end_reads`, which says whether the program spins at the end of its input."""

    def __init__(self, program: ServedProgram) -> None:
        self._program = program
        self._first_reads, self._first_time = 0, 0.0  # at the start of what may be a spin
        self._reads = self._steps = 0  # after the latest turn that read
        self._written = -1  # differs from any count, so the first call starts measuring

    def __call__(self) -> bool:
        state, process = self._program.state, self._program.process
        reads, steps = state.all_end_reads - self._reads, state.steps - self._steps
        if state.written != self._written or steps > (reads + 1) * _STEPS_PER_READ:
            self._first_reads, self._first_time = state.all_end_reads, process.cpu_time
            self._written = state.written
        if not reads:
            return False
        self._reads, self._steps = state.all_end_reads, state.steps
        is_long = process.cpu_time - self._first_time >= SPIN_TIME
        if is_long and self._reads - self._first_reads >= SPIN_READS:
            logger.info("%s: ending it, as it only goes on reading at the end of its input", process.name)
            return True
        return False
