"""LLVM source for a region. It holds integers and fixed templates, never a program's text."""

from __future__ import annotations

from collections.abc import Generator

from ...core.arithmetic import RANDOM_INCREMENT, RANDOM_MULTIPLIER
from ...core.instructions import ADD, DIVIDE, GREATER, MODULO, MULTIPLY, SUBTRACT
from .. import ir
from ..frontend import Frontend
from .memory import PARAMETERS, Access, Header, Shape
from .number_writer import NUMBER_WRITER, write_number_writer
from .region import MAX_CARRIED, Region
from .text import Text

FUNCTION = "run"
_ARITHMETIC = {ADD: "add", SUBTRACT: "sub", MULTIPLY: "mul"}
_UPDATED = ("pc", "fuel", "surcharge", "depth", "written", "read", "random")
_SELDOM = "!prof !0"

# One unit of fuel stands for at most about 0.4 ns. A block that may take longer than its steps
# allow pays the difference, so that no mix of instructions can stretch a stride. In those units:
_BLOCK_COST = 2
_OP_COSTS = {ir.Pop: 3, ir.Get: 5, ir.Put: 6, ir.Random: 25, ir.WriteNumber: 150, ir.Read: 4}
_DIVISION_COST, _CONSTANT_DIVISION_COST = 25, 6
# In a playfield beyond the processor's nearer caches, a computed place may be a trip to memory.
_LARGE_FIELD, _CACHE_MISS_COST = 65_536, 150


class Emitter:
    def __init__(self, frontend: Frontend, region: Region) -> None:
        self.shape = Shape(frontend.width, frontend.height, frontend.dialect.cell)
        self._unicode = frontend.dialect.unicode
        self._region = region
        self._text = Text()
        self._access = Access(self._text, self.shape)
        self._names = {label: f"b{number}" for number, label in enumerate(region.blocks)}
        self._values: dict[ir.Temp, str] = {}
        self._held: list[str] = []  # the top of the stack, which is not in memory
        self._writes_numbers = False

    def source(self) -> Generator[None, None, str]:
        """Write the module, pausing after each block."""
        text = self._text
        text.line(f"define void @{FUNCTION}({PARAMETERS}) nounwind {{")
        self._prologue()
        for label, block in self._region.blocks.items():
            self._block(label, block)
            yield
        self._epilogue()
        text.line("}")
        if self._writes_numbers:
            write_number_writer(text, self._access)
        text.line('!0 = !{!"branch_weights", i32 1, i32 2000}')
        return "\n".join(text.lines)

    def _prologue(self) -> None:
        text, region = self._text, self._region
        for variable in *Header._fields, *(f"r{number}" for number in range(MAX_CARRIED)):
            text.line(f"%{variable} = alloca i64")
        for field in Header._fields:
            text.set(field, self._access.load_field(field))
        entries = region.checkpoints
        cases = " ".join(f"i64 {label.pc:d}, label %enter_{self._names[label]}" for label in entries)
        text.line(f"switch i64 {text.get('pc')}, label %leave0 [{cases}]")
        for label in entries:
            text.start(f"enter_{self._names[label]}")
            for number in range(region.carried[label]):
                text.set(f"r{number}", self._pop_memory())
            text.jump(self._names[label])

    def _epilogue(self) -> None:
        """Register 0 is the top of the stack. `leaveN` pushes N registers, deepest first."""
        text = self._text
        for count in range(MAX_CARRIED, 0, -1):
            text.start(f"leave{count}")
            self._push_memory(text.get(f"r{count - 1}"))
            text.jump(f"leave{count - 1}")
        text.start("leave0")
        for field in _UPDATED:
            self._access.store_field(field, text.get(field))
        text.line("ret void")

    def _block(self, label: ir.Label, block: ir.Block) -> None:
        text = self._text
        text.start(self._names[label])
        self._held = [text.get(f"r{number}") for number in reversed(range(self._region.carried[label]))]
        self._check_room(label, block)
        for op in block.ops:
            self._op(op)
        self._held += map(self._value, block.stack)

        surcharge = max(_BLOCK_COST + sum(map(self._cost, block.ops)) - block.steps, 0)
        text.add("fuel", -block.steps - surcharge)
        if surcharge:
            text.add("surcharge", surcharge)
        edges = {target: text.new_name() for target in block.targets}
        cases = " ".join(
            f"i64 {value:d}, label %{edges[to]}" for values, to in block.cases for value in values
        )
        text.line(f"switch i64 {self._value(block.selector)}, label %{edges[block.default]} [{cases}]")
        for target, edge in edges.items():
            text.start(edge)
            if target in self._names:
                self._hand_over(self._held, self._region.carried[target])
                text.jump(self._names[target])
            else:
                self._leave(self._held, ~target.pc if target.kind == ir.INTERPRET else target.pc)

    def _check_room(self, label: ir.Label, block: ir.Block) -> None:
        """Leave before the block if it might pass the budget, a quota, or the end of a ring."""
        text, region = self._text, self._region
        tests = []
        if label in region.checkpoints:
            tests.append(f"icmp slt i64 {text.get('fuel')}, {region.checkpoints[label]:d}")
        if region.spills(label):
            tests.append(f"icmp sgt i64 {text.get('depth')}, {text.get('ceiling')}")
        if (pops := block.pops - len(self._held)) > 0:
            lowest = text.value(f"sub i64 {text.get('depth')}, {pops:d}")
            tests.append(f"icmp slt i64 {lowest}, {text.get('floor')}")
        if block.output:
            most = text.value(f"add i64 {text.get('written')}, {block.output:d}")
            tests.append(f"icmp sgt i64 {most}, {text.get('output_room')}")
        self._leave_if([text.value(test) for test in tests], self._held, label.pc, 0)

    def _leave_if(self, conditions: list[str], held: list[str], pc: int, steps: int) -> None:
        text = self._text
        if not conditions:
            return
        away, onward = text.new_name(), ""
        for condition in conditions:
            if onward:
                text.start(onward)
            onward = text.new_name()
            text.line(f"br i1 {condition}, label %{away}, label %{onward}, {_SELDOM}")
        text.start(away)
        if steps:
            text.add("fuel", -steps)
        self._leave(held, pc)
        text.start(onward)

    def _exit_if(self, condition: str, exit: ir.Exit) -> None:
        self._leave_if([condition], [*self._held, *map(self._value, exit.stack)], ~exit.pc, exit.steps)

    def _leave(self, held: list[str], pc: int) -> None:
        count = min(len(held), MAX_CARRIED)
        self._hand_over(held, count)
        self._text.set("pc", f"{pc:d}")
        self._text.jump(f"leave{count}")

    def _hand_over(self, held: list[str], count: int) -> None:
        """Put the top `count` values in registers, and the rest in memory."""
        for value in held[: len(held) - count]:
            self._push_memory(value)
        for number in range(count):
            self._text.set(f"r{number}", held[-1 - number])

    def _push_memory(self, value: str) -> None:
        self._access.store_ring("stack", self._text.add("depth", 1), value)

    def _pop_memory(self) -> str:
        text = self._text
        depth = text.get("depth")
        empty, below = text.value(f"icmp eq i64 {depth}, 0"), text.value(f"sub i64 {depth}, 1")
        text.set("depth", text.value(f"select i1 {empty}, i64 0, i64 {below}"))
        return text.value(f"select i1 {empty}, i64 0, i64 {self._access.load_ring('stack', below)}")

    def _value(self, value: ir.Value) -> str:
        return f"{value:d}" if isinstance(value, int) else self._values[value]

    def _flag(self, comparison: str) -> str:
        return self._text.value(f"zext i1 {self._text.value(comparison)} to i64")

    def _op(self, op: ir.Op) -> None:
        text, access, value, results = self._text, self._access, self._value, self._values
        match op:
            case ir.Pop(result):
                results[result] = self._held.pop() if self._held else self._pop_memory()
            case ir.Binary(result, symbol, left, right):
                results[result] = self._binary(symbol, value(left), value(right))
            case ir.Not(result, operand):
                results[result] = self._flag(f"icmp eq i64 {value(operand)}, 0")
            case ir.Load(result, cell):
                results[result] = access.load_cell(access.constant_place(cell))
            case ir.Store(cell, operand):
                access.store_cell(access.constant_place(cell), value(operand))
            case ir.Get(result, x, y):
                place = access.computed_place(value(x), value(y))
                results[result] = text.value(
                    f"select i1 {place.inside}, i64 {access.load_cell(place)}, i64 0"
                )
            case ir.Put():
                self._put(op)
            case ir.Read():
                self._read(op)
            case ir.WriteByte(operand):
                access.store_ring(
                    "output", text.add("written", 1), text.value(f"trunc i64 {value(operand)} to i8")
                )
            case ir.WriteNumber(operand):
                self._writes_numbers = True
                arguments = f"ptr %frame, i64 {text.get('written')}, i64 {value(operand)}"
                text.set("written", text.value(f"call i64 @{NUMBER_WRITER}({arguments})"))
            case ir.Random(result):
                product = text.value(f"mul i64 {text.get('random')}, {RANDOM_MULTIPLIER}")
                text.set("random", state := text.value(f"add i64 {product}, {RANDOM_INCREMENT}"))
                results[result] = text.value(f"lshr i64 {state}, 62")
            case ir.RequireDepth(values, exit):
                if (missing := values - len(self._held)) > 0:
                    self._exit_if(text.value(f"icmp slt i64 {text.get('depth')}, {missing:d}"), exit)
            case ir.RequireNonZero(operand, exit):
                self._exit_if(text.value(f"icmp eq i64 {value(operand)}, 0"), exit)
            case ir.RequireAscii(operand, exit):
                self._exit_if(text.value(f"icmp ugt i64 {value(operand)}, 127"), exit)

    def _binary(self, op: int, left: str, right: str) -> str:
        if op == GREATER:
            return self._flag(f"icmp sgt i64 {left}, {right}")
        if op in (DIVIDE, MODULO):
            return self._access.divide(left, right, remainder=op == MODULO)
        return self._text.value(f"{_ARITHMETIC[op]} i64 {left}, {right}")

    def _put(self, op: ir.Put) -> None:
        text, access = self._text, self._access
        place = access.computed_place(self._value(op.x), self._value(op.y))
        inside, done = text.new_name(), text.new_name()
        text.line(f"br i1 {place.inside}, label %{inside}, label %{done}")
        text.start(inside)
        self._exit_if(access.is_live(place), op.exit)
        access.store_cell(place, self._value(op.value))
        text.jump(done)
        text.start(done)

    def _read(self, op: ir.Read) -> None:
        text, access = self._text, self._access
        index = text.get("read")
        byte = access.load_ring("input", index)
        unready = text.value(f"icmp sge i64 {index}, {text.get('input_size')}")
        if self._unicode:
            unready = text.value(f"or i1 {unready}, {text.value(f'icmp ugt i8 {byte}, 127')}")
        self._exit_if(unready, op.exit)
        text.add("read", 1)
        self._values[op.result] = access.widen(byte, "i8")

    def _cost(self, op: ir.Op) -> int:
        if isinstance(op, ir.Binary) and op.op in (DIVIDE, MODULO):
            return _CONSTANT_DIVISION_COST if isinstance(op.right, int) else _DIVISION_COST
        if isinstance(op, ir.Get | ir.Put) and self.shape.width * self.shape.height > _LARGE_FIELD:
            return _CACHE_MISS_COST
        return _OP_COSTS.get(type(op), 1)
