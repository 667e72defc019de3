"""A compiled region, and the plan that leads to one."""

from __future__ import annotations

from array import array
from collections.abc import Generator
from time import perf_counter

from ...core.state import State
from ..compiler.frontend import Frontend
from ..compiler.ir import Unit
from ..compiler.volatility import Volatility
from .emitter import Emitter
from .memory import Executable, Shape
from .region import Region, discover

# About the memory that LLVM keeps for a function, beside its machine code.
_BYTES_PER_REGION = 40_000
# And that of a plan: to begin with, for each step of the front end's effort, and for each line of source.
_BYTES_PER_PLAN, _BYTES_PER_EFFORT, _BYTES_PER_LINE = 4_000, 120, 110


class NativeUnit(Unit):
    """A region: its entries and its machine code."""

    def __init__(self, region: Region, loaded: array[int], source: str, shape: Shape) -> None:
        super().__init__(region.blocks.values(), loaded)
        self.source, self.shape = source, shape  # the source is kept until it is optimized or evicted
        self.size += _BYTES_PER_REGION
        self.code: Executable | None = None  # None until it is compiled, and once it is evicted
        self.entries = tuple(label.pc for label in region.checkpoints)

    def evict(self) -> None:
        self.code, self.source = None, ""


class Plan:
    """A region whose LLVM source is being written, a piece at a time. Any run of the program may continue
    it.

    Between pieces it holds no playfield, so it costs only its `size` if no run ever comes back to it.
    """

    def __init__(self, state: State, volatility: Volatility) -> None:
        """The region is to start at the counter."""
        self.size = _BYTES_PER_PLAN  # roughly, in bytes
        self.result: NativeUnit | None = None  # also None if there is nothing to compile
        self._frontend = Frontend(state, volatility)
        self._frontend.detach()
        self._pieces = _make(self._frontend, state.pc, len(state.stack))

    def advance(self, state: State, seconds: float) -> bool:
        """Work for `seconds`, but on one piece at least. Return whether the plan is finished."""
        deadline = perf_counter() + seconds
        self._frontend.attach(state)
        try:
            lines = next(self._pieces)
            while perf_counter() < deadline:
                lines = next(self._pieces)
        except StopIteration as end:
            self.result = end.value
            return True
        finally:
            self._frontend.detach()
        self.size = _BYTES_PER_PLAN + _BYTES_PER_EFFORT * self._frontend.effort
        self.size += _BYTES_PER_LINE * (lines or 0)
        return False


def _make(frontend: Frontend, entry: int, depth: int) -> Generator[int | None, None, NativeUnit | None]:
    """It pauses after each small piece. Once there is source, it yields the number of lines so far."""
    region = yield from discover(frontend, entry, depth)
    if region is None:
        return None
    yield None
    emitter = Emitter(frontend, region)
    source = yield from emitter.source()
    return NativeUnit(region, frontend.loaded, source, emitter.shape)
