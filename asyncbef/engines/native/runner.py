"""Copies a machine's state into native code and out again.

The state is copied into a frame once in a round. Regions and the native interpreter then alternate on it.
"""

from __future__ import annotations

from array import array
from collections.abc import Callable, Mapping

from ...core.arithmetic import HIGHEST, LOWEST, MASK
from ...core.state import INPUT_ENDED, KINDS, MANY_END_READS, State
from ...core.status import Status
from .interpreter import LEAST_CEILING, MAX_DEPTH
from .memory import INPUT_BYTES, OUTPUT_BYTES, Executable, Frame, Header
from .operations import slip_slot
from .routines import rules_of
from .unit import NativeUnit

# The most steps in one call to native code: half a millisecond at the slowest, and usually a fifth of
# that. A region that is yet to be optimized can take a whole one.
REGION_STRIDE, INTERPRETER_STRIDE = 1_200_000, 40_000
# In a playfield too large for the processor's caches, any step may be a cache miss, so calls are shorter.
_LARGE_FIELD, _LARGE_FIELD_STRIDE = 2**19, 10_000
_MOST_CALLS = 32
# With a flag, strides are so many times shorter, so that the code stops soon after the flag is cleared. A
# call is at most so many times longer, in case the thread that would clear the flag is held up.
_SHORTER, _LONGER = 8, 128
# Native code works on a copy of so many values from the top of the stack. The wide window is for a program
# that is popping its way down a deep stack.
_WINDOW, _WIDE_WINDOW = 64, 1024

_PC, _FUEL, _STRIDE, _HALTED, _DEPTH, _WRITTEN, _READ, _RANDOM = map(
    Header._fields.index, ("pc", "fuel", "stride", "halted", "depth", "written", "read", "random")
)
_NOTED, _END_READS = map(Header._fields.index, ("noted", "end_reads"))
_spare_frames: list[Frame] = []


class NativeRunner:
    """The caller of native code for one run. After `run`, its fields say how that round went."""

    __slots__ = ("_window", "declined", "keep_going", "region_calls", "region_steps", "region_stop")

    def __init__(self) -> None:
        self._window = _WINDOW
        self.keep_going: bytearray | None = None  # see `Driver`
        self.declined = False  # the next step is the Python interpreter's
        self.region_calls = self.region_steps = 0
        self.region_stop = -1  # the cell at which a region last declined a step

    def run(
        self,
        state: State,
        interpreter: Executable | None,
        regions: Mapping[int, NativeUnit],
        stops: array[int] | None,
        budget: int,
        deadline: float,
        stopwatch: Callable[[], float],
    ) -> None:
        """Run up to `budget` steps in the linked `regions`, and in the native `interpreter` between them.

        `stops` has the entries of all the program's regions. It returns at one that is not linked, so that
        the caller can link it.
        """
        stack, source, dialect = state.stack, state.input, state.dialect
        self.declined, self.region_calls, self.region_steps, self.region_stop = True, 0, 0, -1
        if state.stack_limit < LEAST_CEILING:
            return
        try:
            frame = _spare_frames.pop()
        except IndexError:
            frame = Frame()

        given = len(stack)
        below = given - self._window if given > self._window else 0
        if given := given - below:
            frame.stack[:given] = array("q", stack[below:])
        cursor, input_size = source.cursor, 0
        if unread := len(source.buffer) - cursor:
            input_size = max(min(source.end - cursor, INPUT_BYTES), 0)
            frame.input[:input_size] = source.buffer[cursor : cursor + input_size]
        if stops is not None:
            frame.stops[:] = stops
        ceiling, output_room = state.stack_limit - below, state.output_end - len(state.output)
        end_noted = state.noted & INPUT_ENDED
        end_reads = (
            0 if dialect.eof == "reflect" else HIGHEST if end_noted else MANY_END_READS - 1 - state.end_reads
        )
        settings = (  # the fields of `Header` from `depth` on
            given,
            state.random,
            state.noted,
            end_reads,
            0 if below or dialect.underflow == "fault" else LOWEST,
            ceiling if ceiling < MAX_DEPTH else MAX_DEPTH,
            output_room if output_room < OUTPUT_BYTES else OUTPUT_BYTES,
            input_size,
            input_size == unread and source.ended,
            stops is not None,
            state.cells is not state.layout.cells,
            rules_of(
                dialect.unicode,
                dialect.div_zero,
                dialect.numbers,
                dialect.eof,
                dialect.number_space,
                bool(end_noted or unread or source.consumed),
            ),
            state.call_bits & MASK,
            state.call_bits >> 64,
        )
        frame.lend(settings, state.cells, state.live, state.width, state.height, self.keep_going)
        self._take_steps(frame, state, interpreter, regions, budget, deadline, stopwatch)
        frame.take_back()

        left = frame.header
        depth, state.random = left[_DEPTH], left[_RANDOM] & MASK
        stack[below:] = frame.stack[:depth].tolist() if depth else ()
        if written := left[_WRITTEN]:
            state.output += frame.output[:written]
        source.cursor += left[_READ]
        if below:
            self._window = _WIDE_WINDOW if depth < given // 2 else _WINDOW
        if end_reads := end_reads - left[_END_READS]:
            state.all_end_reads += end_reads
            state.end_reads = min(state.end_reads + end_reads, MANY_END_READS)
        if new := left[_NOTED] & ~state.noted:
            for kind in KINDS:
                if new & kind:
                    state.note(kind, *frame.slips[slip_slot(kind) : slip_slot(kind) + 3])
        if left[_HALTED]:
            state.stop(Status.HALTED)
        _spare_frames.append(frame)

    def _take_steps(
        self,
        frame: Frame,
        state: State,
        interpreter: Executable | None,
        regions: Mapping[int, NativeUnit],
        budget: int,
        deadline: float,
        stopwatch: Callable[[], float],
    ) -> None:
        header, pc, may_enter = frame.header, state.pc, True
        stride = INTERPRETER_STRIDE if len(state.cells) <= _LARGE_FIELD else _LARGE_FIELD_STRIDE
        for _ in range(_MOST_CALLS):
            region = regions[pc].code if may_enter and pc in regions else None
            if (code := region or interpreter) is None:
                break
            header[_STRIDE] = fuel = stride if region is None else REGION_STRIDE
            if self.keep_going is not None and self.keep_going[0]:
                header[_STRIDE], fuel = fuel // _SHORTER, fuel * _LONGER
            if fuel > budget:
                fuel = budget
            header[_PC], header[_FUEL] = pc, fuel
            frame.call(code)
            pc, ran = header[_PC], fuel - header[_FUEL]
            state.steps += ran
            budget -= ran
            may_enter = pc >= 0 and ran > 0
            self.declined = pc < 0 or not ran
            if pc < 0:
                pc = ~pc
            if region is not None:
                self.region_calls += 1
                self.region_steps += ran
                if self.declined:
                    self.region_stop = pc >> 3
            elif self.declined or (ran < fuel and pc not in regions) or header[_HALTED]:
                break
            if not budget or (may_enter and stopwatch() >= deadline):
                break
        state.pc = pc
