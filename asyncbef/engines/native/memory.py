"""Every load, store and division that native code makes, and the call that lends it memory.

Programs are untrusted, so safety rests on this file alone and not on any analysis being right:

- The stack, the output and the input are rings in a frame. Each index is masked to its ring's size,
  a power of two. A wrong count elsewhere could give a wrong result, but no stray access.
- A computed playfield place is compared, unsigned, with the width and the height. A constant one is
  checked as the code is written. `call` checks that the arrays have the size and type assumed.
- A divisor of 0 or -1, the two that can trap, is replaced by 1 before dividing.
- The frame belongs to the calling thread. The playfield and its flags are exported for the length
  of the call, so Python can neither resize nor free them. The caller holds the code.
- The code calls nothing outside its module and never recurses.
"""

from __future__ import annotations

import ctypes
import struct
import threading
from array import array
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from ...core.dialect import CELL_CODES
from .text import Text

STACK_SLOTS = 4096
OUTPUT_BYTES = 16384
INPUT_BYTES = 4096


class Header(NamedTuple):
    """The frame's first words, which native code reads on entry and updates on leaving."""

    pc: int
    """Inverted on leaving, if the next step is the interpreter's."""
    fuel: int
    surcharge: int
    """Fuel that slow blocks used beyond their steps."""
    depth: int
    floor: int
    """The least depth that pops may reach: 0 if the stack goes on below the ring."""
    ceiling: int
    written: int
    output_room: int
    read: int
    input_size: int
    random: int


_HEADER = struct.Struct("=10qQ")
_STACK = 128
_OUTPUT = _STACK + 8 * STACK_SLOTS
_INPUT = _OUTPUT + OUTPUT_BYTES
_FRAME_SIZE = _INPUT + INPUT_BYTES
_RINGS = {
    "stack": (_STACK, "i64", STACK_SLOTS),
    "output": (_OUTPUT, "i8", OUTPUT_BYTES),
    "input": (_INPUT, "i8", INPUT_BYTES),
}

PARAMETERS = "ptr noalias %frame, ptr noalias %cells, ptr noalias %live"
Prototype = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_void_p)


@dataclass(slots=True)
class Shape:
    """What a piece of code assumes of the playfield."""

    width: int
    height: int
    cell: str
    reads_flags: bool = False


class Access:
    """Writes the instructions that touch memory or divide."""

    def __init__(self, text: Text, shape: Shape) -> None:
        self._text = text
        self._shape = shape
        self._cell_type = "i64" if shape.cell == "int64" else "i8"

    def load_field(self, name: str) -> str:
        return self._text.value(f"load i64, ptr {self._field(name)}")

    def store_field(self, name: str, value: str) -> None:
        self._text.line(f"store i64 {value}, ptr {self._field(name)}")

    def _field(self, name: str) -> str:
        return self._text.value(f"getelementptr i64, ptr %frame, i64 {Header._fields.index(name)}")

    def load_ring(self, ring: str, index: str) -> str:
        return self._text.value(f"load {_RINGS[ring][1]}, ptr {self._slot(ring, index)}")

    def store_ring(self, ring: str, index: str, value: str) -> None:
        self._text.line(f"store {_RINGS[ring][1]} {value}, ptr {self._slot(ring, index)}")

    def _slot(self, ring: str, index: str) -> str:
        offset, kind, size = _RINGS[ring]
        start = self._text.value(f"getelementptr i8, ptr %frame, i64 {offset}")
        masked = self._text.value(f"and i64 {index}, {size - 1}")
        return self._text.value(f"getelementptr {kind}, ptr {start}, i64 {masked}")

    def constant_place(self, cell: int) -> Place:
        if not 0 <= cell < self._shape.width * self._shape.height:
            raise IndexError(f"cell {cell} is outside the playfield")
        return Place(f"{cell:d}", "true")

    def computed_place(self, x: str, y: str) -> Place:
        value, width, height = self._text.value, self._shape.width, self._shape.height
        across, down = value(f"icmp ult i64 {x}, {width:d}"), value(f"icmp ult i64 {y}, {height:d}")
        inside = value(f"and i1 {across}, {down}")
        index = value(f"add i64 {value(f'mul i64 {y}, {width:d}')}, {x}")
        return Place(value(f"select i1 {inside}, i64 {index}, i64 0"), inside)

    def load_cell(self, place: Place) -> str:
        return self.widen(
            self._text.value(f"load {self._cell_type}, ptr {self._cell(place)}"), self._cell_type
        )

    def store_cell(self, place: Place, value: str) -> None:
        if self._cell_type == "i8":
            value = self._text.value(f"trunc i64 {value} to i8")
        self._text.line(f"store {self._cell_type} {value}, ptr {self._cell(place)}")

    def is_live(self, place: Place) -> str:
        self._shape.reads_flags = True
        value = self._text.value
        flag = value(f"load i8, ptr {value(f'getelementptr i8, ptr %live, i64 {place.safe_index}')}")
        return value(f"icmp ne i8 {flag}, 0")

    def _cell(self, place: Place) -> str:
        return self._text.value(f"getelementptr {self._cell_type}, ptr %cells, i64 {place.safe_index}")

    def widen(self, value: str, kind: str) -> str:
        """A byte as a value of the cell type."""
        if kind == "i64":
            return value
        return self._text.value(f"{'sext' if self._shape.cell == 'int8' else 'zext'} i8 {value} to i64")

    def divide(self, b: str, a: str, *, remainder: bool) -> str:
        value = self._text.value
        zero, minus_one = value(f"icmp eq i64 {a}, 0"), value(f"icmp eq i64 {a}, -1")
        safe = value(f"select i1 {value(f'or i1 {zero}, {minus_one}')}, i64 1, i64 {a}")
        if remainder:
            return value(f"srem i64 {b}, {safe}")
        quotient = value(f"sdiv i64 {b}, {safe}")
        quotient = value(f"select i1 {minus_one}, i64 {value(f'sub i64 0, {b}')}, i64 {quotient}")
        return value(f"select i1 {zero}, i64 0, i64 {quotient}")


class Place(NamedTuple):
    """Made by `Access` alone. A place outside the playfield has index 0, and `inside` false."""

    safe_index: str
    inside: str


class Frame(threading.local):
    def __init__(self) -> None:
        self._bytes = memoryview(bytearray(_FRAME_SIZE))
        self._address = ctypes.addressof(ctypes.c_char.from_buffer(self._bytes))
        self.stack = self._bytes[_STACK:_OUTPUT].cast("q")
        self.output = self._bytes[_OUTPUT:_INPUT]
        self.input = self._bytes[_INPUT:]

    def call(
        self,
        function: Callable[[int, int, int], None],
        shape: Shape,
        header: tuple[int, ...],
        cells: array[int],
        live: bytearray | None,
    ) -> tuple[int, ...]:
        """Run native code that was written for `shape`, and return the header that it leaves."""
        size = shape.width * shape.height
        flags_fit = not shape.reads_flags or (live is not None and len(live) == size)
        if len(cells) != size or cells.typecode != CELL_CODES[shape.cell] or not flags_fit:
            raise ValueError("the playfield is not the one that the code was compiled for")
        exported_cells = ctypes.c_char.from_buffer(cells)
        exported_live = None if live is None else ctypes.c_char.from_buffer(live)
        _HEADER.pack_into(self._bytes, 0, *header)
        function(
            self._address,
            ctypes.addressof(exported_cells),
            0 if exported_live is None else ctypes.addressof(exported_live),
        )
        return _HEADER.unpack_from(self._bytes)


frame = Frame()
