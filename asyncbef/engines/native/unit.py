"""A compiled region, and how a machine's state gets into it and out again."""

from __future__ import annotations

from array import array
from collections.abc import Callable, Generator
from typing import TYPE_CHECKING
from weakref import WeakMethod

from ...core.arithmetic import LOWEST
from ...core.state import State
from .. import ir
from ..frontend import Frontend
from ..unit import Unit
from .emitter import Emitter
from .memory import INPUT_BYTES, OUTPUT_BYTES, STACK_SLOTS, Shape, frame
from .region import Region, discover

if TYPE_CHECKING:
    from .llvm import Code

# Fuel for one call: half a millisecond at the slowest, and usually a fifth of that.
STRIDE = 1_200_000
# Native code works on a copy of the top of the stack. A deep stack's is small, unless it is draining.
_WINDOW, _WIDE_WINDOW = 64, 1024


class NativeUnit(Unit):
    def __init__(self, region: Region, loaded: array[int], shape: Shape) -> None:
        super().__init__(region.blocks.values(), loaded)
        self.code: Code | None = None  # None until it is compiled, and once it is evicted
        self.on_evict: WeakMethod[Callable[[NativeUnit], None]] | None = None
        self.covered = frozenset(label.pc for label in region.blocks)
        # For each entry: the fuel and the stack depth that it needs.
        self.entries = {
            label.pc: (reach, region.carried[label]) for label, reach in region.checkpoints.items()
        }
        self._shape = shape
        self._margin = 2 * region.peak
        self._reads = any(isinstance(op, ir.Read) for block in region.blocks.values() for op in block.ops)
        self._window = _WINDOW

    def evict(self) -> None:
        self.code = None
        if self.on_evict is not None and (notify := self.on_evict()) is not None:
            notify(self)

    def run(self, code: Code, state: State, budget: int) -> bool:
        """Run from the counter, which is at an entry. Return False if the next step is the interpreter's."""
        stack, source = state.stack, state.input
        least_fuel, least_depth = self.entries[state.pc]
        if budget < least_fuel or not least_depth <= len(stack) <= state.stack_limit - self._margin:
            return False

        below = max(len(stack) - self._window, 0)
        given = len(stack) - below
        frame.stack[:given] = array("q", stack[below:])
        input_size = 0
        if self._reads and (input_size := min(source.end - source.cursor, INPUT_BYTES)) > 0:
            frame.input[:input_size] = source.buffer[source.cursor : source.cursor + input_size]
        allowed = min(budget, STRIDE)
        floor = 0 if below else LOWEST
        ceiling = min(state.stack_limit - below, STACK_SLOTS) - self._margin
        output_room = min(state.output_end - len(state.output), OUTPUT_BYTES)

        header = state.pc, allowed, 0, given, floor, ceiling, 0, output_room, 0, input_size, state.random
        left = frame.call(code.function, self._shape, header, state.cells, state.live)
        pc, fuel, surcharge, depth, _, _, written, _, read, _, state.random = left

        stack[below:] = frame.stack[:depth].tolist()
        if written:
            state.output += frame.output[:written]
        source.cursor += read
        if below:
            self._window = _WIDE_WINDOW if depth < given // 2 else _WINDOW
        ran = allowed - fuel - surcharge
        state.steps += ran
        state.pc = pc if pc >= 0 else ~pc
        return pc >= 0 and ran > 0


def plan(frontend: Frontend, entry: int, depth: int) -> Generator[None, None, tuple[NativeUnit, str] | None]:
    """Make a unit and its LLVM source, with a pause after each small piece of the work."""
    region = yield from discover(frontend, entry, depth)
    if region is None:
        return None
    yield
    emitter = Emitter(frontend, region)
    unit = NativeUnit(region, frontend.loaded, emitter.shape)
    return unit, (yield from emitter.source())
