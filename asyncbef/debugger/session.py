"""One program under the debugger: going forward, going back, and breakpoints. It draws nothing."""

from __future__ import annotations

import time
from typing import NamedTuple

from ..core.program import Program
from ..core.quota import Quota
from ..core.status import Status
from ..machine import Machine

# Only so much of the output is kept, from its end.
KEPT_OUTPUT = 32 * 1024
_FIRST_SPACING = 2_000
_MAX_MARKS, _MAX_MARK_BYTES = 64, 64 * 2**20
_CHUNK = 10_000


class _Mark(NamedTuple):
    """A moment to replay from."""

    steps: int
    snapshot: bytes
    output: bytes
    lines_fed: int


class Session:
    """Input is remembered and given only when asked for, so a replay reads the same things."""

    def __init__(self, program: Program, *, quota: Quota, seed: int | None, engine: str) -> None:
        self._quota, self._engine = quota, engine
        self.loaded = Machine(program, quota=quota, seed=seed, engine=engine)  # it never runs
        self.breakpoints: set[tuple[int, int]] = set()
        self.restart()

    def restart(self) -> None:
        """Go back to the start with the same seed, and forget the input."""
        self._typed: list[bytes | None] = []  # None is the end of input
        self._marks = [_Mark(0, self.loaded.snapshot(), b"", 0)]
        self._spacing = _FIRST_SPACING
        self._restore(self._marks[0])

    def _restore(self, mark: _Mark) -> None:
        self.machine = Machine.restore(mark.snapshot, quota=self._quota, engine=self._engine)
        self.output, self._lines_fed = mark.output, mark.lines_fed

    @property
    def input_ended(self) -> bool:
        return self._typed[-1:] == [None]

    def type(self, data: bytes | None) -> None:
        """Add input, or end it with None."""
        if not self.input_ended:
            self._typed.append(data)

    @property
    def waiting(self) -> bool:
        return self.machine.status is Status.NEEDS_INPUT and self._lines_fed == len(self._typed)

    def changed(self, x: int, y: int) -> bool:
        return self.machine.cell(x, y) != self.loaded.cell(x, y)

    def step(self, count: int = 1) -> None:
        """Go forward `count` steps, or until the program ends or waits."""
        machine = self.machine
        goal = machine.steps + count
        while machine.steps < goal and not machine.status.done and not self.waiting:
            if machine.status is Status.NEEDS_INPUT:
                data = self._typed[self._lines_fed]
                self._lines_fed += 1
                if data is None:
                    machine.feed_eof()
                else:
                    machine.feed(data)
            machine.run(goal - machine.steps)
            if written := machine.take_output():
                self.output = (self.output + written)[-KEPT_OUTPUT:]
        # A large state is marked less often, so that marking never outweighs running.
        last = self._marks[-1]
        if (
            machine.steps >= last.steps + max(self._spacing, len(last.snapshot) // 2)
            and not machine.status.done
        ):
            self._mark()

    def run(self, steps: int | None, seconds: float) -> bool:
        """Go forward within both limits. Return True on reaching a breakpoint."""
        machine, deadline = self.machine, time.perf_counter() + seconds
        goal = float("inf") if steps is None else machine.steps + steps
        while machine.steps < goal and not machine.status.done and not self.waiting:
            before = machine.steps
            # Compiled code cannot stop at a cell, so breakpoints mean going a step at a time.
            self.step(1 if self.breakpoints else int(min(goal - before, _CHUNK)))
            if machine.position in self.breakpoints and machine.steps > before and not machine.status.done:
                return True
            if time.perf_counter() > deadline:
                break
        return False

    def step_back(self) -> None:
        """Undo one step; or, after a quota or a fault, the attempt that ended the run."""
        machine = self.machine
        goal = machine.steps if machine.reason else max(machine.steps - 1, 0)
        while len(self._marks) > 1 and self._marks[-1].steps > goal:
            self._marks.pop()
        self._restore(self._marks[-1])
        # A mark just behind the goal makes the next steps back quick.
        if (far := goal - _FIRST_SPACING - self.machine.steps) > 0:
            self.step(far)
            self._mark()
        self.step(goal - self.machine.steps)

    def _mark(self) -> None:
        marks = self._marks
        if marks[-1].steps == self.machine.steps:
            return
        marks.append(_Mark(self.machine.steps, self.machine.snapshot(), self.output, self._lines_fed))
        if len(marks) > _MAX_MARKS or (
            len(marks) > 3 and sum(len(m.snapshot) for m in marks) > _MAX_MARK_BYTES
        ):
            del marks[1:-1:2]
            self._spacing = max(self._spacing, self.machine.steps // len(marks))
