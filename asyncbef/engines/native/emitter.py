"""LLVM source for a region. It holds integers and fixed templates, never a program's text."""

from __future__ import annotations

from collections.abc import Generator
from functools import partial

from ...core.instructions import DIVIDE, MODULO
from ..compiler import ir
from ..compiler.frontend import Frontend
from .memory import FUNCTION, PARAMETERS, Access, Shape
from .operations import Operations
from .region import MAX_CARRIED, Region
from .text import Text

_UPDATED = ("pc", "fuel", "surcharge", "depth", "written", "read", "random")
_LIMITS = ("floor", "ceiling", "output_room")

# Fuel is the budget that native code counts down: one unit for each step, standing for at most about 0.4
# ns, or twice that until the region is optimized. A block that may take longer is charged extra fuel, so
# that no mix of instructions can make a call long. These costs are in units of fuel.
_BLOCK_COST = 2
_OP_COSTS = {
    ir.Pop: 3,
    ir.Get: 5,
    ir.Put: 6,
    ir.Random: 25,
    ir.WriteNumber: 150,
    ir.ReadChar: 4,
    ir.ReadNumber: 40,
    ir.WriteChar: 10,
}
_DIVISION_COST, _CONSTANT_DIVISION_COST = 25, 6
# In a playfield too large for the processor's caches, a `g` or `p` at a computed position may be a cache
# miss.
_LARGE_FIELD, _CACHE_MISS_COST = 65_536, 150


class Emitter:
    """The writer of one region's LLVM source."""

    def __init__(self, frontend: Frontend, region: Region) -> None:
        self.shape = Shape((frontend.width, frontend.height), frontend.dialect.cell)
        self._unicode = "true" if frontend.dialect.unicode else "false"
        self._is_large = frontend.width * frontend.height > _LARGE_FIELD
        self._region = region
        self._text = Text()
        self._access = Access(self._text, self.shape)
        self._names = {label: f"b{number}" for number, label in enumerate(region.blocks)}
        self._values: dict[ir.Temp, str] = {}
        self._held: list[str] = []  # the top of the stack, which is not in memory
        self._operations = Operations(self._text, self._access)

    def source(self) -> Generator[int, None, str]:
        """Write the module, pausing after each block to yield the number of lines so far."""
        text = self._text
        text.line(f"define void @{FUNCTION}({PARAMETERS}) nounwind {{")
        self._prologue()
        for label, block in self._region.blocks.items():
            self._block(label, block)
            yield len(text.lines)
        self._epilogue()
        text.line("}")
        self._operations.define_routines()
        return text.module()

    def _prologue(self) -> None:
        text, region = self._text, self._region
        for variable in *_UPDATED, *_LIMITS, "result", *(f"r{number}" for number in range(MAX_CARRIED)):
            text.line(f"%{variable} = alloca i64")
        for field in *_UPDATED, *_LIMITS:
            text.set(field, self._access.load_field(field))
        text.add("ceiling", -2 * region.peak)  # for what blocks push between two checks
        entries, depth = region.checkpoints, text.get("depth")
        text.seldom(text.value(f"icmp sgt i64 {depth}, {text.get('ceiling')}"), "leave0")
        # Fill the registers from the top of the stack. Each entry then pops those that it takes.
        for number in range(max(region.carried[label] for label in entries)):
            slot = text.value(f"sub i64 {depth}, {number + 1}")
            text.set(f"r{number}", self._access.load_ring("stack", slot))
        text.switch(text.get("pc"), {label.pc: f"enter_{self._names[label]}" for label in entries}, "leave0")
        for label in entries:
            text.start(f"enter_{self._names[label]}")
            text.seldom(text.value(f"icmp slt i64 {depth}, {region.carried[label]:d}"), "leave0")
            text.add("depth", -region.carried[label])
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
        cases = {value: edges[to] for values, to in block.cases for value in values}
        text.switch(self._value(block.selector), cases, edges[block.default])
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
        away, onward = text.new_name(), text.new_name()
        for condition in conditions[:-1]:
            text.seldom(condition, away)
        text.branch(conditions[-1], away, onward, seldom=True)
        text.start(away)
        if steps:
            text.add("fuel", -steps)
        self._leave(held, pc)
        text.start(onward)

    def _exit_if(self, exit: ir.Exit, condition: str) -> None:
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
        text.set("depth", text.select(empty, 0, below))
        return text.select(empty, 0, self._access.load_ring("stack", below))

    def _value(self, value: ir.Value) -> str:
        return f"{value:d}" if isinstance(value, int) else self._values[value]

    def _op(self, op: ir.Op) -> None:
        text, access, operations = self._text, self._access, self._operations
        value, results = self._value, self._values
        match op:
            case ir.Pop(result):
                results[result] = self._held.pop() if self._held else self._pop_memory()
            case ir.Binary(result, symbol, left, right):
                results[result] = operations.binary(symbol, value(left), value(right))
            case ir.Not(result, operand):
                results[result] = operations.negation(value(operand))
            case ir.Load(result, cell):
                results[result] = access.load_cell(access.constant_address(cell))
            case ir.Store(cell, operand, at):
                operations.store(partial(str, at), access.constant_address(cell), value(operand))
            case ir.Note(kind, at, first, second):
                operations.note(kind, partial(str, at), value(first), value(second))
            case ir.NoteIfVisible(at, operand):
                operations.note_if_visible(partial(str, at), value(operand))
            case ir.Get(result, x, y):
                results[result] = operations.get(value(x), value(y))
            case ir.Put(x, y, operand, exit):
                own_cell, decline = partial(str, exit.pc >> 3), partial(self._exit_if, exit)
                operations.put(own_cell, value(x), value(y), value(operand), decline)
            case ir.ReadChar(result, exit):
                results[result] = operations.read_char(self._unicode, partial(self._exit_if, exit))
            case ir.ReadNumber(result, exit):
                results[result] = operations.read_number(partial(self._exit_if, exit))
            case ir.WriteByte(operand):
                operations.write_byte(value(operand))
            case ir.WriteChar(operand):
                operations.write_char(value(operand), self._unicode)
            case ir.WriteNumber(operand):
                operations.write_number(value(operand))
            case ir.Random(result):
                results[result] = operations.draw_direction()
            case ir.RequireDepth(values, exit):
                if (missing := values - len(self._held)) > 0:
                    self._exit_if(exit, text.value(f"icmp slt i64 {text.get('depth')}, {missing:d}"))
            case ir.RequireNonZero(operand, exit):
                self._exit_if(exit, text.value(f"icmp eq i64 {value(operand)}, 0"))

    def _cost(self, op: ir.Op) -> int:
        if isinstance(op, ir.Binary) and op.op in (DIVIDE, MODULO):
            return _CONSTANT_DIVISION_COST if isinstance(op.right, int) else _DIVISION_COST
        if isinstance(op, ir.Get | ir.Put) and self._is_large:
            return _CACHE_MISS_COST
        return _OP_COSTS.get(type(op), 1)
