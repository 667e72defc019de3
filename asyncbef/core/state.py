"""Everything that one run of a program has changed. The engines work on this."""

from __future__ import annotations

from collections.abc import Mapping

from .arithmetic import HIGHEST, MASK, RANDOM_INCREMENT, RANDOM_MULTIPLIER
from .calls import Signatures
from .input import Input
from .instructions import EFFECTS
from .program import Program
from .quota import Quota
from .status import RUNNING, Status

PIPE_SIZE = 64 * 1024
# What a call that gathers output in memory allows where the quota sets no limit.
COLLECTED_OUTPUT = 64 * 1024 * 1024
_NO_CALLS: Signatures = {}


class State:
    __slots__ = (
        "calls",
        "cells",
        "dialect",
        "effects",
        "height",
        "input",
        "live",
        "output",
        "output_end",
        "output_limit",
        "output_mark",
        "output_taken",
        "pc",
        "program",
        "prompted",
        "random",
        "reason",
        "rewritten",
        "seed",
        "stack",
        "stack_limit",
        "status",
        "step_limit",
        "steps",
        "width",
    )

    def __init__(self, program: Program, seed: int) -> None:
        self.program = program
        self.dialect = program.dialect
        # `cells` is the program's own array until `make_writable` copies it.
        self.width, self.height, self.cells, _ = program._layout
        self.pc = 0
        self.stack: list[int] = []
        self.steps = 0
        self.status = RUNNING
        self.reason: str | None = None
        self.seed = seed
        self.random = seed & MASK

        self.input = Input()
        self.output = bytearray()
        self.output_taken = 0
        self.output_mark = PIPE_SIZE
        self.output_end = PIPE_SIZE  # the length that `output` can reach with no wait, within the quota
        self.prompted = False  # the `/` under the counter has asked its question
        self.step_limit = self.stack_limit = self.output_limit = HIGHEST

        self.calls = _NO_CALLS
        self.effects: Mapping[int, tuple[int, int]] = EFFECTS

        # A flag for each cell that this run's compiled code takes for granted; only a run that
        # writes needs them. `p` reports to the linker its first cell, and each flagged one.
        self.live: bytearray | None = None
        self.rewritten: tuple[int, ...] = ()

    def set_quota(self, quota: Quota) -> None:
        self.step_limit = _limit(quota.steps)
        self.stack_limit = _limit(quota.stack)
        self.limit_output(_limit(quota.output), PIPE_SIZE)
        self.input.limit = _limit(quota.input)

    def set_calls(self, calls: Signatures) -> None:
        self.calls = calls
        self.effects = {**EFFECTS, **calls} if calls else EFFECTS

    @property
    def writable(self) -> bool:
        return self.cells is not self.program._layout.cells

    def make_writable(self) -> None:
        if not self.writable:
            self.cells = self.cells[:]

    @property
    def position(self) -> tuple[int, int]:
        y, x = divmod(self.pc >> 3, self.width)
        return x, y

    def limit_output(self, limit: int, mark: int) -> None:
        """End the run past `limit` bytes in all, and make a write wait while `mark` are untaken."""
        self.output_limit, self.output_mark = limit, mark
        self.output_end = min(mark, limit - self.output_taken)

    def collect_output(self) -> None:
        """Let output gather with no waiting, but within a limit."""
        unlimited = self.output_limit == HIGHEST
        self.limit_output(self.output_taken + COLLECTED_OUTPUT if unlimited else self.output_limit, HIGHEST)

    def take_output(self, most: int = HIGHEST) -> bytes:
        data = bytes(self.output if most >= len(self.output) else self.output[:most])
        self.drop_output(len(data))
        return data

    def drop_output(self, count: int) -> None:
        del self.output[:count]
        self.output_taken += count
        if (room := self.output_limit - self.output_taken) < self.output_end:
            self.output_end = room

    def draw_direction(self) -> int:
        self.random = (self.random * RANDOM_MULTIPLIER + RANDOM_INCREMENT) & MASK
        return self.random >> 62

    def stop(self, status: Status, reason: str | None = None) -> None:
        self.status, self.reason = status, reason


def _limit(count: int | None) -> int:
    return HIGHEST if count is None or count > HIGHEST else count
