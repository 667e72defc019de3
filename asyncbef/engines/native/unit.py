"""A compiled region."""

from __future__ import annotations

from array import array
from collections.abc import Generator

from ..frontend import Frontend
from ..unit import Unit
from .emitter import Emitter
from .memory import Executable, Shape
from .region import Region, discover

# About the memory that LLVM keeps for a function, beside its machine code.
_BYTES_PER_REGION = 40_000

Plan = Generator[None, None, "tuple[NativeUnit, str, Shape] | None"]


class NativeUnit(Unit):
    def __init__(self, region: Region, loaded: array[int]) -> None:
        super().__init__(region.blocks.values(), loaded)
        self.code: Executable | None = None  # None until it is compiled, and once it is evicted
        self.entries = tuple(label.pc for label in region.checkpoints)

    def install(self, code: Executable, size: int) -> None:
        self.code = code
        self.size += _BYTES_PER_REGION + size

    def evict(self) -> None:
        self.code = None


def plan(frontend: Frontend, entry: int, depth: int) -> Plan:
    """Make a unit and its LLVM source, with a pause after each small piece of the work."""
    region = yield from discover(frontend, entry, depth)
    if region is None:
        return None
    yield
    emitter = Emitter(frontend, region)
    return NativeUnit(region, frontend.loaded), (yield from emitter.source()), emitter.shape
