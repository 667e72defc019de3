"""What each instruction computes in native code. Regions and the interpreter are both built of these."""

from __future__ import annotations

from collections.abc import Callable

from ...core.arithmetic import RANDOM_INCREMENT, RANDOM_MULTIPLIER
from ...core.instructions import ADD, DIVIDE, GREATER, MODULO, MULTIPLY, SPACE, SUBTRACT
from ...core.state import CELL_CUT, NOT_AN_INSTRUCTION, PUT_OUTSIDE
from . import routines
from .memory import Access, CellAddress
from .text import Text

_ARITHMETIC = {ADD: "add", SUBTRACT: "sub", MULTIPLY: "mul"}

# A callback that writes the code to fall back to the Python interpreter if the given condition holds.
Decline = Callable[[str], None]
# A callback that writes the code for the index of the instruction's own cell, which only a slip needs.
Cell = Callable[[], str]


def slip_slot(kind: int) -> int:
    """The index in the frame of a slip's three fields: `cell`, `first` and `second`."""
    return 4 * kind.bit_length()


class Operations:
    """The writer of each instruction's LLVM code.

    The function being written must have the variables `written`, `read`, `random` and `result`.
    """

    def __init__(self, text: Text, access: Access) -> None:
        self._text, self._access = text, access
        self._routines: dict[routines.Routine, None] = {}

    def define_routines(self) -> None:
        """Write, after the function, those that it calls."""
        for routine in self._routines:
            routine(self._text, self._access)

    def binary(self, op: int, left: str, right: str) -> str:
        if op == GREATER:
            return self._text.flag(f"icmp sgt i64 {left}, {right}")
        if op in (DIVIDE, MODULO):
            return self._access.divide(left, right, remainder=op == MODULO)
        return self._text.value(f"{_ARITHMETIC[op]} i64 {left}, {right}")

    def negation(self, value: str) -> str:
        return self._text.flag(f"icmp eq i64 {value}, 0")

    def get(self, x: str, y: str) -> str:
        address = self._access.computed_address(x, y)
        return self._text.select(address.inside, self._access.load_cell(address), 0)

    def put(self, at: Cell, x: str, y: str, value: str, decline: Decline) -> None:
        text, outside, done = self._text, self._text.new_name(), self._text.new_name()
        address = self._access.address_or_jump(x, y, outside)
        self._access.if_live(address, decline)
        self.store(at, address, value)
        text.jump(done)
        text.start(outside)
        self.note(PUT_OUTSIDE, at, x, y)
        text.jump(done)
        text.start(done)

    def store(self, at: Cell, address: CellAddress, value: str) -> None:
        self._access.store_cell(address, value)
        if (kept := self._access.as_cell(value)) != value:
            self.note(CELL_CUT, at, value, only_if=self._text.value(f"icmp ne i64 {kept}, {value}"))

    def note(self, kind: int, at: Cell, first: str, second: str = "0", only_if: str = "true") -> None:
        """As `State.note` does."""
        text, access = self._text, self._access
        with text.when(text.value(f"and i1 {only_if}, {self._is_new(kind)}")):
            access.store_field("noted", text.value(f"or i64 {access.load_field('noted')}, {kind}"))
            for number, fact in enumerate((at(), first, second)):
                access.store_ring("slips", str(slip_slot(kind) + number), fact)

    def note_if_visible(self, at: Cell, value: str) -> None:
        text = self._text
        candidate = text.value(f"icmp sgt i64 {value}, {SPACE}")
        with text.when(text.value(f"and i1 {candidate}, {self._is_new(NOT_AN_INSTRUCTION)}")):
            is_visible = self._call(routines.is_visible, routines.TEST, value)
            self.note(NOT_AN_INSTRUCTION, at, value, only_if=is_visible)

    def _is_new(self, kind: int) -> str:
        return self._text.value(f"xor i1 {self._access.is_set('noted', kind)}, true")

    def draw_direction(self) -> str:
        text = self._text
        product = text.value(f"mul i64 {text.get('random')}, {RANDOM_MULTIPLIER}")
        text.set("random", state := text.value(f"add i64 {product}, {RANDOM_INCREMENT}"))
        return text.value(f"lshr i64 {state}, 62")

    def write_byte(self, value: str) -> None:
        self._access.store_ring("output", self._text.add("written", 1), value)

    def write_char(self, value: str, unicode: str) -> None:
        text, written = self._text, self._text.get("written")
        self.write_byte(value)
        with text.when(text.value(f"and i1 {unicode}, {text.value(f'icmp ugt i64 {value}, 127')}")):
            self._write(routines.write_code_point, written, value)

    def write_number(self, value: str) -> None:
        self._write(routines.write_number, self._text.get("written"), value)

    def _write(self, routine: routines.Routine, written: str, value: str) -> None:
        self._text.set("written", self._call(routine, routines.WRITER, written, value))

    def _call(self, routine: routines.Routine, signature: str, *arguments: str) -> str:
        self._routines[routine] = None
        return self._text.value(f"call {signature.format(routine.__name__, *arguments)}")

    def read_char(self, unicode: str, decline: Decline) -> str:
        text, access = self._text, self._access
        index = text.get("read")
        byte = access.load_ring("input", index)
        beyond_ascii = text.value(f"and i1 {unicode}, {text.value(f'icmp slt i8 {byte}, 0')}")
        at_end = text.value(f"icmp sge i64 {index}, {access.load_field('input_size')}")
        rare, plain, done = text.new_name(), text.new_name(), text.new_name()
        text.branch(text.value(f"or i1 {at_end}, {beyond_ascii}"), rare, plain)
        text.start(rare)
        text.set("result", self._read(routines.read_rare_char, decline))
        text.jump(done)
        text.start(plain)
        text.set("result", access.widen(byte, "i8"))
        text.add("read", 1)
        text.jump(done)
        text.start(done)
        return text.get("result")

    def read_number(self, decline: Decline) -> str:
        return self._read(routines.read_number, decline)

    def _read(self, routine: routines.Routine, decline: Decline) -> str:
        text = self._text
        pair = self._call(routine, routines.READER, text.get("read"))
        value, count = (text.value(f"extractvalue {{i64, i64}} {pair}, {index}") for index in range(2))
        decline(text.value(f"icmp slt i64 {count}, 0"))
        text.set("read", count)
        return value
