"""Every load, store and division that native code makes, and the call that lends it memory.

Programs are untrusted, so safety rests on this file alone and not on any analysis being right:

- The stack, the output, the input, the stops and the slips are rings in a frame. Each index is masked to
  its ring's size, a power of two. A wrong count elsewhere could give a wrong result, but no stray access.
- A computed position is compared, unsigned, with the width and the height. A constant one is
  checked as the code is written. `Frame` checks that the arrays have the size and type assumed, and it
  alone writes the width and the height that the native interpreter reads.
- The native interpreter's own index into the playfield is compared, unsigned, with the number of cells.
- A computed jump goes through a constant table of the function's own labels, with its index masked or
  clamped.
- A divisor of 0 or -1, the two that can trap, is replaced by 1 before dividing. Only a positive constant
  needs no test.
- A frame has one user at a time. The playfield, its flags and `keep_going` are exported while they are
  lent, so Python can neither resize nor free them. The caller holds the code.
- The code never recurses. It calls nothing outside its module, except the stack probe that Windows needs.
"""

from __future__ import annotations

import ctypes
import math
import struct
from array import array
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple, Protocol

from ...core.dialect import CELL_CODES
from .text import Text

STACK_SLOTS = 4096
OUTPUT_BYTES = 16384
INPUT_BYTES = 16384
STOP_SLOTS = 512
_SLIP_SLOTS = 32
_JUMP_SLOTS = 256


class Header(NamedTuple):
    """The frame's first words, which native code reads on entry and updates on leaving."""

    pc: int
    """Inverted on leaving, if the code has declined the next step."""
    fuel: int
    stride: int
    """The most fuel that the code burns between two looks at the flag `keep_going`."""
    surcharge: int
    """Fuel that slow blocks used beyond their steps."""
    halted: int
    written: int
    read: int
    depth: int
    random: int
    noted: int
    """The kinds of slip so far. Native code puts the facts of a new one in the ring of slips."""
    end_reads: int
    """How many more reads at the end of the input can do without the Python interpreter."""
    floor: int
    """The least depth that pops may reach: 0 if the stack goes on below the ring, or must not underflow."""
    ceiling: int
    output_room: int
    input_size: int
    input_ended: int
    """Whether the input ends where the ring's does."""
    seeking: int
    """Whether the interpreter is to leave at the counters in the table of stops."""
    writable: int
    rules: int
    """The `Rule`s that hold."""
    low_calls: int
    high_calls: int
    """A bit for each character that is a host call."""


_SIZE_FIELDS = ("width", "height")
# Variables that most steps of the native interpreter do not use. Here they leave the registers to the others.
COLD_FIELDS = ("end_x", "dx", "direction", "quoting")
_FIELDS = Header._fields + _SIZE_FIELDS + COLD_FIELDS
_HEADER = struct.Struct("=56xqQ10q2Q2q")  # the fields before `depth` start as zeros
_STACK = 256
_OUTPUT = _STACK + 8 * STACK_SLOTS
_INPUT = _OUTPUT + OUTPUT_BYTES
_STOPS = _INPUT + INPUT_BYTES
_SLIPS = _STOPS + 8 * STOP_SLOTS
_FRAME_SIZE = _SLIPS + 8 * _SLIP_SLOTS
_RINGS = {
    "stack": (_STACK, "i64", STACK_SLOTS),
    "output": (_OUTPUT, "i8", OUTPUT_BYTES),
    "input": (_INPUT, "i8", INPUT_BYTES),
    "stops": (_STOPS, "i64", STOP_SLOTS),
    "slips": (_SLIPS, "i64", _SLIP_SLOTS),
}

FUNCTION, ENTRY = "run", "enter"
PARAMETERS = "ptr noalias %frame, ptr noalias %cells, ptr noalias %live"
Prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 4)


@cache
def entry_source() -> str:
    """The function at which Python enters a module. It leaves in `fuel` the steps that were not taken.

    It calls `FUNCTION` for one stride. Given a flag, it goes on from stride to stride without the GIL, for as
    long as the flag is set and each stride ends for want of fuel.
    """
    text = Text()
    access, value = Access(text, Shape(None, "int8")), text.value
    text.line(f"define void @{ENTRY}({PARAMETERS}, ptr %keep_going) nounwind {{")
    text.jump("stride")
    text.start("stride")
    left = access.load_field("fuel")
    given = value(f"call i64 @llvm.smin.i64(i64 {left}, i64 {access.load_field('stride')})")
    access.store_field("fuel", given)
    access.store_field("surcharge", "0")
    text.line(f"call void @{FUNCTION}(ptr %frame, ptr %cells, ptr %live)")
    burnt = value(f"sub i64 {given}, {access.load_field('fuel')}")
    steps = value(f"sub i64 {burnt}, {access.load_field('surcharge')}")
    access.store_field("fuel", value(f"sub i64 {left}, {steps}"))
    for test in (
        "icmp ne ptr %keep_going, null",
        f"icmp sgt i64 {burnt}, {value(f'lshr i64 {given}, 1')}",
        f"icmp sge i64 {access.load_field('pc')}, 0",
        f"icmp eq i64 {access.load_field('halted')}, 0",
    ):
        text.branch(value(test), onward := text.new_name(), "leave")
        text.start(onward)
    text.branch(value(f"icmp eq i8 {value('load volatile i8, ptr %keep_going')}, 0"), "leave", "stride")
    text.start("leave")
    return "\n".join(["", *text.lines, "ret void", "}"])


@dataclass(slots=True)
class Shape:
    """What a piece of code assumes of the playfield."""

    size: tuple[int, int] | None
    """The width and the height; or None, for code that takes them from the frame."""
    cell: str
    needs_flags: bool = False


class Access:
    """The writer of every LLVM instruction that touches memory or divides, each with its safety check."""

    def __init__(self, text: Text, shape: Shape) -> None:
        self._text = text
        self._shape = shape
        self._cell_type = "i64" if shape.cell == "int64" else "i8"

    @property
    def width(self) -> str:
        return str(self._shape.size[0]) if self._shape.size else self.load_field("width")

    @property
    def height(self) -> str:
        return str(self._shape.size[1]) if self._shape.size else self.load_field("height")

    def count_cells(self) -> str:
        """For code that uses `index_or_jump`, at its start."""
        self._text.line(f"%cell_count = mul i64 {self.width}, {self.height}")
        return "%cell_count"

    def alias_field(self, name: str) -> None:
        """Make a variable of this name that lives in the frame."""
        assert name not in _SIZE_FIELDS
        self._text.line(f"%{name} = getelementptr i64, ptr %frame, i64 {_FIELDS.index(name)}")

    def load_field(self, name: str) -> str:
        return self._text.value(f"load i64, ptr {self._field(name)}")

    def is_set(self, name: str, bits: int = -1) -> str:
        masked = self._text.value(f"and i64 {self.load_field(name)}, {bits:d}")
        return self._text.value(f"icmp ne i64 {masked}, 0")

    def store_field(self, name: str, value: str) -> None:
        assert name not in _SIZE_FIELDS
        self._text.line(f"store i64 {value}, ptr {self._field(name)}")

    def _field(self, name: str) -> str:
        return self._text.value(f"getelementptr i64, ptr %frame, i64 {_FIELDS.index(name)}")

    def load_ring(self, ring: str, index: str) -> str:
        return self._text.value(f"load {_RINGS[ring][1]}, ptr {self._slot(ring, index)}")

    def store_ring(self, ring: str, index: str, value: str) -> None:
        self._store(_RINGS[ring][1], value, self._slot(ring, index))

    def _store(self, kind: str, value: str, pointer: str) -> None:
        """A byte takes the value's lowest bits."""
        narrowed = value if kind == "i64" else self._text.value(f"trunc i64 {value} to i8")
        self._text.line(f"store {kind} {narrowed}, ptr {pointer}")

    def _slot(self, ring: str, index: str) -> str:
        offset, kind, size = _RINGS[ring]
        start = self._text.value(f"getelementptr i8, ptr %frame, i64 {offset}")
        masked = self._text.value(f"and i64 {index}, {size - 1}")
        return self._text.value(f"getelementptr {kind}, ptr {start}, i64 {masked}")

    def constant_address(self, cell: int) -> CellAddress:
        if self._shape.size is None or not 0 <= cell < math.prod(self._shape.size):
            raise IndexError(f"cell {cell} is outside the playfield")
        return CellAddress(f"{cell:d}", "true")

    def computed_address(self, x: str, y: str) -> CellAddress:
        value = self._text.value
        across, down = value(f"icmp ult i64 {x}, {self.width}"), value(f"icmp ult i64 {y}, {self.height}")
        inside = value(f"and i1 {across}, {down}")
        return CellAddress(self._text.select(inside, self._index(x, y), 0), inside)

    def address_or_jump(self, x: str, y: str, outside: str) -> CellAddress:
        """LLVM's verifier sees to it that the address is used only where both tests have passed."""
        self._text.seldom(self._text.value(f"icmp uge i64 {x}, {self.width}"), outside)
        self._text.seldom(self._text.value(f"icmp uge i64 {y}, {self.height}"), outside)
        return CellAddress(self._index(x, y), "true")

    def index_or_jump(self, index: str, outside: str) -> CellAddress:
        """The same for an index."""
        self._text.seldom(self._text.value(f"icmp uge i64 {index}, %cell_count"), outside)
        return CellAddress(index, "true")

    def _index(self, x: str, y: str) -> str:
        return self._text.value(f"add i64 {self._text.value(f'mul i64 {y}, {self.width}')}, {x}")

    def load_cell(self, address: CellAddress) -> str:
        kind = self._cell_type
        return self.widen(self._text.value(f"load {kind}, ptr {self._cell(address)}"), kind)

    def store_cell(self, address: CellAddress, value: str) -> None:
        self._store(self._cell_type, value, self._cell(address))

    def if_live(self, address: CellAddress, then: Callable[[str], None]) -> None:
        """Give `then` the condition that the cell is flagged. Code with no fixed size may have no flags."""
        text = self._text
        self._shape.needs_flags = self._shape.size is not None
        with nullcontext() if self._shape.needs_flags else text.when(text.value("icmp ne ptr %live, null")):
            flag = text.value(
                f"load i8, ptr {text.value(f'getelementptr i8, ptr %live, i64 {address.safe_index}')}"
            )
            then(text.value(f"icmp ne i8 {flag}, 0"))

    def _cell(self, address: CellAddress) -> str:
        return self._text.value(f"getelementptr {self._cell_type}, ptr %cells, i64 {address.safe_index}")

    def widen(self, value: str, kind: str) -> str:
        """A byte as a value of the cell type."""
        if kind == "i64":
            return value
        return self._text.value(f"{'sext' if self._shape.cell == 'int8' else 'zext'} i8 {value} to i64")

    def as_cell(self, value: str) -> str:
        """What a cell would hold of a value."""
        if self._cell_type == "i64":
            return value
        return self.widen(self._text.value(f"trunc i64 {value} to i8"), "i8")

    def jump_table(self, labels: Mapping[int, str], otherwise: str) -> JumpTable:
        slots = [labels.get(index, otherwise) for index in range(_JUMP_SLOTS)]
        entries = ", ".join(f"ptr blockaddress(@{FUNCTION}, %{label})" for label in slots)
        name = self._text.constant(f"[{_JUMP_SLOTS} x ptr] [{entries}]")
        return JumpTable(name, frozenset(slots))

    def select_table(self, condition: str, then: JumpTable, otherwise: JumpTable) -> JumpTable:
        pointer = self._text.value(f"select i1 {condition}, ptr {then.pointer}, ptr {otherwise.pointer}")
        return JumpTable(pointer, then.labels | otherwise.labels)

    def jump_by_cell(self, table: JumpTable, cell: str) -> None:
        """A cell that is negative or above 255 selects one of the slots beyond ASCII."""
        value = self._text.value
        if self._cell_type == "i8":
            index = value(f"and i64 {cell}, {_JUMP_SLOTS - 1}")
        else:
            index = value(f"call i64 @llvm.umin.i64(i64 {cell}, i64 {_JUMP_SLOTS - 1})")
        entry = value(f"getelementptr ptr, ptr {table.pointer}, i64 {index}")
        labels = ", ".join(f"label %{label}" for label in sorted(table.labels))
        self._text.line(f"indirectbr ptr {value(f'load ptr, ptr {entry}')}, [{labels}]")

    def divide(self, b: str, a: str, *, remainder: bool) -> str:
        value = self._text.value
        if a.isdigit() and int(a) > 0:
            return value(f"{'srem' if remainder else 'sdiv'} i64 {b}, {a}")
        zero, minus_one = value(f"icmp eq i64 {a}, 0"), value(f"icmp eq i64 {a}, -1")
        safe = value(f"select i1 {value(f'or i1 {zero}, {minus_one}')}, i64 1, i64 {a}")
        if remainder:
            return value(f"srem i64 {b}, {safe}")
        quotient = value(f"sdiv i64 {b}, {safe}")
        quotient = value(f"select i1 {minus_one}, i64 {value(f'sub i64 0, {b}')}, i64 {quotient}")
        return value(f"select i1 {zero}, i64 0, i64 {quotient}")


class CellAddress(NamedTuple):
    """A checked index into the playfield, made only by `Access`. Outside it, `inside` is false and the
    index 0.
    """

    safe_index: str
    inside: str


class JumpTable(NamedTuple):
    """A constant array of labels, made only by `Access`."""

    pointer: str
    labels: frozenset[str]


class Executable(Protocol):
    """Compiled machine code, as `Frame` calls it. `llvm.Code` is one; this spares callers importing LLVM."""

    shape: Shape
    function: Callable[[int, int, int, int], None]


class Frame:
    """The memory that native code works in: a header, and ring buffers for the stack, output and input.

    Between `lend` and `take_back`, any number of calls work on the same contents.
    """

    __slots__ = (
        "_addresses",
        "_bytes",
        "_exports",
        "_lent",
        "_start",
        "header",
        "input",
        "output",
        "slips",
        "stack",
        "stops",
    )

    def __init__(self) -> None:
        self._bytes = memoryview(bytearray(_FRAME_SIZE))
        self._start = ctypes.addressof(ctypes.c_char.from_buffer(self._bytes))
        self._exports: object = None
        self._lent: tuple[tuple[int, int], str] = ((0, 0), "")
        self._addresses = (0, 0, 0, 0)
        self.header = self._bytes[: 8 * len(Header._fields)].cast("q")
        self.stack = self._bytes[_STACK:_OUTPUT].cast("q")
        self.output = self._bytes[_OUTPUT:_INPUT]
        self.input = self._bytes[_INPUT:_STOPS]
        self.stops = self._bytes[_STOPS:_SLIPS].cast("q")
        self.slips = self._bytes[_SLIPS:].cast("q")

    def lend(
        self,
        settings: tuple[int, ...],
        cells: array[int],
        live: bytearray | None,
        width: int,
        height: int,
        keep_going: bytearray | None,
    ) -> None:
        size = len(cells)
        if width <= 0 or height <= 0 or size != width * height or (live is not None and len(live) != size):
            raise ValueError("the playfield is not of the size that it claims")
        _HEADER.pack_into(self._bytes, 0, *settings, width, height)
        flags = None if live is None else ctypes.c_char.from_buffer(live)
        signal = None if keep_going is None else ctypes.c_char.from_buffer(keep_going)
        self._exports = memoryview(cells), flags, signal
        self._addresses = (
            self._start,
            cells.buffer_info()[0],
            0 if flags is None else ctypes.addressof(flags),
            0 if signal is None else ctypes.addressof(signal),
        )
        self._lent = (width, height), cells.typecode

    def call(self, code: Executable) -> None:
        shape, (size, typecode), (frame, cells, live, keep_going) = code.shape, self._lent, self._addresses
        if (
            CELL_CODES[shape.cell] != typecode
            or (shape.size or size) != size
            or (shape.needs_flags and not live)
        ):
            raise ValueError("the playfield is not the one that the code was compiled for")
        code.function(frame, cells, live, keep_going)

    def take_back(self) -> None:
        self._lent, self._exports = ((0, 0), ""), None
