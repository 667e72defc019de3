"""Everything that one run of a program has changed. The engines work on this."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from .arithmetic import HIGHEST, LOWEST, MASK, RANDOM_INCREMENT, RANDOM_MULTIPLIER, to_cell
from .calls import Signatures
from .checks import check_int
from .counter import unpack
from .input import Input
from .instructions import EFFECTS, VECTORS
from .program import Program, layout_of
from .quota import DEFAULT_QUOTA, Quota
from .status import CUT_SHORT, NEEDS_CALL, NEEDS_INPUT, NEEDS_OUTPUT, RUNNING, Reason, Status

PIPE_SIZE = 64 * 1024
# What a call that gathers output in memory allows where the quota sets no limit.
COLLECTED_OUTPUT = 64 * 1024 * 1024
# The most that a stack value takes: a large int, and its entry in a list that has grown.
VALUE_BYTES = 57
_NO_CALLS: Signatures = {}


# Slips are likely mistakes that the engines record as a program runs, and `hints` puts into words. Each
# kind is a bit in `State.noted`.
_NAMES = "cell_cut", "put_outside", "not_an_instruction", "not_a_number", "input_ended", "div_zero"
CODES = {1 << bit: name for bit, name in enumerate(_NAMES)}
CELL_CUT, PUT_OUTSIDE, NOT_AN_INSTRUCTION, NOT_A_NUMBER, INPUT_ENDED, DIV_ZERO = KINDS = tuple(CODES)

# So many reads at the end of the input suggest that the program has not noticed it.
MANY_END_READS = 100


class Slip(NamedTuple):
    """The record of the first time that a run made one kind of likely mistake."""

    kind: int
    cell: int
    first: int
    """The value stored or divided, the `x` written to, the character run or found, or the reads so far."""
    second: int
    """The `y` written to, or 1 if the input ended in a newline."""


class State:
    """The mutable state of one run: its playfield, stack, counter, input, output and limits."""

    __slots__ = (
        "all_end_reads",
        "call",
        "call_bits",
        "call_step",
        "calls",
        "cells",
        "cut_short_at",
        "dialect",
        "effects",
        "end_reads",
        "error",
        "height",
        "input",
        "layout",
        "live",
        "noted",
        "output",
        "output_capacity",
        "output_end",
        "output_limit",
        "output_taken",
        "pc",
        "program",
        "prompted",
        "quota",
        "quota_since",
        "random",
        "reason",
        "rewritten",
        "seed",
        "slips",
        "stack",
        "stack_limit",
        "status",
        "step_limit",
        "steps",
        "width",
    )

    def __init__(self, program: Program, seed: int) -> None:
        self.steps = 0
        self.seed = seed
        self.random = seed & MASK

        self.input = Input()
        self.output = bytearray()
        self.output_taken = 0
        self.output_capacity = PIPE_SIZE  # a write waits while this many bytes are untaken
        self.output_end = PIPE_SIZE  # the length that `output` can reach with no wait, within the quota
        self.quota, self.quota_since = DEFAULT_QUOTA, (0, 0, 0)
        self.step_limit = self.stack_limit = self.output_limit = HIGHEST

        self.calls = _NO_CALLS
        self.call = 0  # the character of the latest call, whose cell may be overwritten before it answers
        self.call_bits = 0  # one for each character that is a call
        self.effects: Mapping[int, tuple[int, int]] = EFFECTS
        self.start_over(program)

    def start_over(self, program: Program) -> None:
        """Begin a program from the top. The counts of steps and bytes, both buffers and the calls stay."""
        self.program = program
        self.dialect = program.dialect
        # `cells` is the program's own array until `make_writable` copies it.
        self.width, self.height, self.cells, _, _ = self.layout = layout_of(program)
        self.pc = 0
        self.stack: list[int] = []
        self.status = RUNNING
        self.reason: Reason | None = None
        self.error: BaseException | None = None  # what made a host call fail
        self.prompted = False  # the `/` under the counter has asked its question
        # While this equals `steps`, the next step is to finish `call`, whatever its cell holds by now.
        self.call_step = -1

        self.slips: tuple[Slip, ...] = ()
        # A bit for each kind of slip in `slips`.
        self.noted = 0
        self.end_reads = 0  # the reads at the end of the input, up to `MANY_END_READS`
        self.all_end_reads = 0  # the same with no limit, which no snapshot keeps
        # If it was restored from a snapshot of a run that was cut short: the step at which that happened.
        self.cut_short_at = -1

        # `live` flags each cell whose value this run's compiled code assumes; only a run that writes has
        # it. A run's first write, or one to a flagged cell, puts the cell in `rewritten`, so that the code
        # is unlinked.
        self.live: bytearray | None = None
        self.rewritten: int | None = None

    def frozen(self) -> State:
        """A copy for reading, which keeps its stack, playfield and buffers when this one runs on."""
        other = State.__new__(State)
        for name in State.__slots__:
            setattr(other, name, getattr(self, name))
        other.input = replace(self.input, buffer=self.input.buffer[:])
        other.stack, other.output = self.stack[:], self.output[:]
        other.cells = self.cells[:] if self.writable else self.cells
        return other

    def memory(self) -> int:
        """The most bytes that its stack, playfield and buffers take, as if it shared no program."""
        cells = len(self.cells) * (1 + self.cells.itemsize * (1 + self.writable))
        return len(self.stack) * VALUE_BYTES + cells + len(self.output) + len(self.input.buffer)

    def set_quota(self, quota: Quota, since: tuple[int, int, int] = (0, 0, 0)) -> None:
        """The quota counts from these numbers of steps, bytes read and bytes written."""
        self.quota, self.quota_since = quota, since
        self.step_limit = _limit(quota.steps, since[0])
        self.stack_limit = _limit(quota.stack)
        self.input.limit = _limit(quota.input, since[1])
        self.pipe_output()

    def set_calls(self, calls: Signatures) -> None:
        self.calls = calls
        if self.call not in calls:
            self.call_step = -1
        self.call_bits = sum(1 << op for op in calls)
        self.effects = EFFECTS | {op: call.effect for op, call in calls.items()} if calls else EFFECTS

    @property
    def writable(self) -> bool:
        return self.cells is not self.layout.cells

    def make_writable(self) -> None:
        if not self.writable:
            self.cells = self.cells[:]

    def has_changed(self) -> bool:
        return self.writable and self.cells != self.layout.cells

    def put(self, index: int, value: int) -> None:
        if self.cells is self.layout.cells or (self.live is not None and self.live[index]):
            self.make_writable()
            self.live, self.rewritten = None, index
        self.cells[index] = to_cell(value, self.dialect.cell)

    def cell(self, x: int, y: int) -> int:
        x, y = check_int("x", x, least=None), check_int("y", y, least=None)
        return self.cells[y * self.width + x] if 0 <= x < self.width and 0 <= y < self.height else 0

    def set_cell(self, x: int, y: int, value: int) -> None:
        """Write a cell for the application. If that replaces an instruction that is waiting, the wait
        ends.
        """
        old = self.cell(x, y)
        if not LOWEST <= check_int("value", value, least=None) <= HIGHEST:
            raise ValueError("value does not fit in a signed 64-bit integer")
        if not (0 <= x < self.width and 0 <= y < self.height):
            raise ValueError(
                f"({x}, {y}) is outside the playfield; x must be from 0 to {self.width - 1}, "
                f"and y from 0 to {self.height - 1}"
            )
        if to_cell(value, self.dialect.cell) != old:
            self.put(y * self.width + x, value)
            if (x, y) == self.position:
                self.prompted = False
                self.input.forget_number()
                if self.status is NEEDS_CALL:
                    self.call_step = self.steps
                elif self.status is NEEDS_INPUT or self.status is NEEDS_OUTPUT:
                    self.stop(RUNNING)

    def note(self, kind: int, cell: int, first: int, second: int = 0) -> None:
        """Record a slip, if it is the first of its kind."""
        if not self.noted & kind:
            self.noted |= kind
            self.slips += (Slip(kind, cell, first, second),)

    @property
    def is_cut_short(self) -> bool:
        return self.status in CUT_SHORT or (self.cut_short_at == self.steps and self.status is RUNNING)

    @property
    def position(self) -> tuple[int, int]:
        y, x = divmod(self.pc >> 3, self.width)
        return x, y

    @property
    def written(self) -> int:
        return self.output_taken + len(self.output)

    @property
    def output_full(self) -> bool:
        return len(self.output) >= self.output_capacity

    def pipe_output(self) -> None:
        """Make the program wait to write while `PIPE_SIZE` bytes of its output are untaken."""
        self.output_limit, self.output_capacity = _limit(self.quota.output, self.quota_since[2]), PIPE_SIZE
        self._fit_output()

    def collect_output(self) -> None:
        """Let output gather with no waiting, but within a limit."""
        if self.output_limit == HIGHEST:
            self.output_limit = min(self.output_taken + COLLECTED_OUTPUT, HIGHEST)
        self.output_capacity = HIGHEST
        self._fit_output()

    def set_output_capacity(self, capacity: int) -> None:
        self.output_capacity = capacity
        self._fit_output()

    def _fit_output(self) -> None:
        room = self.output_limit - self.output_taken
        self.output_end = room if room < self.output_capacity else self.output_capacity

    def take_output(self, most: int = HIGHEST) -> bytes:
        data = bytes(self.output if most >= len(self.output) else self.output[:most])
        self.drop_output(self.output_taken + len(data))
        return data

    def drop_output(self, taken: int) -> None:
        """Forget the output that is among the first `taken` bytes ever written."""
        if taken > self.output_taken:
            del self.output[: taken - self.output_taken]
            self.output_taken = taken
            self._fit_output()

    def draw_direction(self) -> int:
        self.random = (self.random * RANDOM_MULTIPLIER + RANDOM_INCREMENT) & MASK
        return self.random >> 62

    def stop(self, status: Status, reason: Reason | None = None) -> None:
        self.status, self.reason = status, reason

    def take_error(self) -> BaseException | None:
        error, self.error = self.error, None
        return error

    def fail_call(self, error: BaseException) -> None:
        self.status, self.reason, self.error = Status.FAULTED, "call", error


class View:
    """What `Machine` and `Process` both show of a run."""

    __slots__ = ()
    _state: State

    @property
    def steps(self) -> int:
        return self._state.steps

    @property
    def stack(self) -> tuple[int, ...]:
        """The stack, bottom first. During a host call, it still holds the arguments."""
        return tuple(self._state.stack)

    @property
    def position(self) -> tuple[int, int]:
        """`(x, y)` of the next cell, or of the one it ended on."""
        return self._state.position

    @property
    def direction(self) -> tuple[int, int]:
        """`(dx, dy)`: `(1, 0)` is right and `(0, 1)` is down."""
        return VECTORS[unpack(self._state.pc)[1]]

    @property
    def string_mode(self) -> bool:
        return unpack(self._state.pc)[2]

    def cell(self, x: int, y: int) -> int:
        """What `g` would read: the cell's value, or 0 outside the playfield."""
        return self._state.cell(x, y)


def _limit(count: int | None, since: int = 0) -> int:
    return HIGHEST if count is None or since + count > HIGHEST else since + count
