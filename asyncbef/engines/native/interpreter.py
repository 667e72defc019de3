"""LLVM source for the native interpreter: one function for each cell type, which runs any program.

It is metered to the step, and checks each instruction before it changes anything. It declines a step
that must wait, that is a host call, that a quota or a fault might stop, or that is rare.
"""

from __future__ import annotations

from ...core import instructions as ins
from ...core.arithmetic import BINARY
from ..compiler.ir import CHAR_BYTES, NUMBER_BYTES
from .memory import FUNCTION, PARAMETERS, STACK_SLOTS, STOP_SLOTS, Access, Shape
from .operations import Operations
from .rules import Rule
from .text import Text

# The slots just below the bottom of the stack hold zeros, which is what an empty stack pops.
_GUARD = max(pops for pops, _ in ins.EFFECTS.values())
MAX_DEPTH = STACK_SLOTS - _GUARD
# Below this, an instruction that pushes no more than it pops could still pass the stack quota.
LEAST_CEILING = 2

_ARROW_FOR = {direction: op for op, direction in ins.ARROWS.items()}
_STOP_MULTIPLIER, _STOP_SHIFT = 0x9E3779B1, 20


def stop_slot(pc: int) -> int:
    """A program counter's index in the table of stops: a hash table of the counters where regions start."""
    return (pc * _STOP_MULTIPLIER >> _STOP_SHIFT) % STOP_SLOTS


def interpreter_source(cell: str) -> tuple[str, Shape]:
    shape = Shape(None, cell)
    return _Writer(shape).source(), shape


class _Writer:
    """The writer of the native interpreter's LLVM source, for one cell type."""

    def __init__(self, shape: Shape) -> None:
        self._text = text = Text()
        self._access = Access(text, shape)
        self._operations = Operations(text, self._access)

    def source(self) -> str:
        text = self._text
        text.line(f"define void @{FUNCTION}({PARAMETERS}) nounwind {{")
        self._prologue()
        self._dispatch()
        self._blanks()
        self._string()
        self._other()
        for op in sorted(ins.EFFECTS.keys() - ins.DIGITS | {ins.ZERO}):
            text.start(f"op{op}")
            self._instruction(op)
        self._epilogue()
        text.line("}")
        self._operations.define_routines()
        return text.module()

    def _prologue(self) -> None:
        text, access, value = self._text, self._access, self._text.value
        for variable in "x", "y", "dx", "dy", "fuel", "depth", "result", "quoting", "declined":
            text.line(f"%{variable} = alloca i64")
        for field in "written", "read", "random":
            access.alias_field(field)
        access.load_size()
        for field in "fuel", "depth":
            text.set(field, access.load_field(field))
        for slot in range(-_GUARD, 0):
            access.store_ring("stack", str(slot), "0")
        pc = access.load_field("pc")
        index = value(f"lshr i64 {pc}, 3")
        text.set("x", access.divide(index, access.width, remainder=True))
        text.set("y", access.divide(index, access.width, remainder=False))
        self._turn_to(value(f"and i64 {value(f'lshr i64 {pc}, 1')}, 3"))
        text.branch(value(f"trunc i64 {pc} to i1"), "string", "fetch")

    def _epilogue(self) -> None:
        text, access = self._text, self._access
        for label, quoting, declined in (
            ("leave", 0, 0),
            ("decline", 0, -1),
            ("leave_string", 1, 0),
            ("decline_string", 1, -1),
        ):
            text.start(label)
            text.set("quoting", str(quoting))
            text.set("declined", str(declined))
            text.jump("return")
        text.start("return")
        pc = text.value(f"or i64 {self._counter()}, {text.get('quoting')}")
        access.store_field("pc", text.value(f"xor i64 {pc}, {text.get('declined')}"))
        for field in "fuel", "depth":
            access.store_field(field, text.get(field))
        text.line("ret void")

    # Moving

    def _index(self) -> str:
        row = self._text.value(f"mul i64 {self._text.get('y')}, {self._access.width}")
        return self._text.value(f"add i64 {row}, {self._text.get('x')}")

    def _counter(self) -> str:
        text, value, index = self._text, self._text.value, self._index()
        direction = "0"
        for number, (dx, dy) in list(enumerate(ins.VECTORS))[1:]:
            facing = value(f"icmp eq i64 {text.get('dx' if dx else 'dy')}, {dx or dy}")
            direction = text.select(facing, number << 1, direction)
        return value(f"or i64 {value(f'shl i64 {index}, 3')}, {direction}")

    def _turn_to(self, direction: str) -> None:
        for axis, variable in enumerate(("dx", "dy")):
            step = "0"
            for number, vector in enumerate(ins.VECTORS):
                if vector[axis]:
                    facing = self._text.value(f"icmp eq i64 {direction}, {number}")
                    step = self._text.select(facing, vector[axis], step)
            self._text.set(variable, step)

    def _turn(self, direction: int) -> None:
        for variable, step in zip(("dx", "dy"), ins.VECTORS[direction], strict=True):
            self._text.set(variable, str(step))

    def _move(self) -> None:
        """This may leave the playfield by one cell. The next `_load` wraps."""
        for axis in "xy":
            self._text.set(
                axis, self._text.value(f"add i64 {self._text.get(axis)}, {self._text.get('d' + axis)}")
            )

    def _wrap(self) -> None:
        text = self._text
        for axis, size in ("x", self._access.width), ("y", self._access.height):
            at = text.get(axis)
            wrapped = text.select(text.value(f"icmp slt i64 {at}, 0"), text.value(f"sub i64 {size}, 1"), 0)
            text.set(axis, text.select(text.value(f"icmp ult i64 {at}, {size}"), at, wrapped))

    def _finish_step(self, loop: str = "fetch") -> None:
        self._text.add("fuel", -1)
        self._move()
        self._text.jump(loop)

    def _load(self, loop: str, after_wrap: str, out_of_fuel: str) -> str:
        """Start a loop that loads the cell under the counter."""
        text = self._text
        text.start(f"wrap_{loop}")
        self._wrap()
        text.jump(after_wrap)
        text.start(loop)
        address = self._access.address_or_jump(text.get("x"), text.get("y"), f"wrap_{loop}")
        text.seldom(text.value(f"icmp sle i64 {text.get('fuel')}, 0"), out_of_fuel)
        return self._access.load_cell(address)

    def _dispatch(self) -> None:
        text, access, value = self._text, self._access, self._text.value
        self._cell = self._load("fetch", "fetch", "leave")
        with text.when(self._access.is_set("seeking")):
            pc = self._counter()
            slot = value(f"lshr i64 {value(f'mul i64 {pc}, {_STOP_MULTIPLIER}')}, {_STOP_SHIFT}")
            found = value(f"icmp eq i64 {access.load_ring('stops', slot)}, {pc}")
            # Always take the first step, even at a stop, since the caller has chosen not to use a region
            # there.
            begun = value(f"icmp ne i64 {text.get('fuel')}, {access.load_field('fuel')}")
            text.seldom(value(f"and i1 {found}, {begun}"), "leave")
        cases = " ".join(f"i64 {op}, label %op{ins.ZERO if op in ins.DIGITS else op}" for op in ins.EFFECTS)
        text.line(f"switch i64 {self._cell}, label %other [i64 {ins.SPACE}, label %blank {cases}]")

    def _blanks(self) -> None:
        """Most steps are blanks, and a loop of their own spares them the dispatch."""
        text = self._text
        text.start("blank")
        self._finish_step("blanks")
        cell = self._load("blanks", "fetch", "leave")
        text.branch(text.value(f"icmp eq i64 {cell}, {ins.SPACE}"), "blank", "fetch")

    def _string(self) -> None:
        text = self._text
        cell = self._load("string", "string", "leave_string")
        text.branch(text.value(f"icmp eq i64 {cell}, {ins.QUOTE}"), "nothing", "character")
        text.start("character")
        depth = text.get("depth")
        text.seldom(
            text.value(f"icmp sge i64 {depth}, {self._access.load_field('ceiling')}"), "decline_string"
        )
        self._access.store_ring("stack", text.add("depth", 1), cell)
        self._finish_step("string")

    def _other(self) -> None:
        text, access, value, cell = self._text, self._access, self._text.value, self._cell
        text.start("other")
        calls = text.select(
            value(f"icmp ult i64 {cell}, 64"), *map(access.load_field, ("low_calls", "high_calls"))
        )
        bit = value(f"trunc i64 {value(f'lshr i64 {calls}, ' + value(f'and i64 {cell}, 63'))} to i1")
        text.seldom(value(f"and i1 {bit}, {value(f'icmp ult i64 {cell}, 128')}"), "decline")
        self._operations.note_if_visible(self._index, cell)
        text.jump("nothing")
        text.start("nothing")
        self._finish_step()

    # Instructions

    def _decline_if(self, condition: str) -> None:
        self._text.seldom(condition, "decline")

    def _instruction(self, op: int) -> None:
        """Check the stack, do the work, and only then change the stack."""
        text, access, value = self._text, self._access, self._text.value
        pops, pushes = ins.EFFECTS[op]
        depth = text.get("depth")
        operands = [access.load_ring("stack", value(f"sub i64 {depth}, {pops - n}")) for n in range(pops)]
        base = depth
        if pops:
            base = value(f"sub i64 {depth}, {pops}")
            self._decline_if(value(f"icmp slt i64 {base}, {access.load_field('floor')}"))
            base = text.select(value(f"icmp slt i64 {base}, 0"), 0, base)
        top = value(f"add i64 {base}, {pushes}")
        if pushes > pops:
            self._decline_if(value(f"icmp sgt i64 {top}, {access.load_field('ceiling')}"))

        for number, result in enumerate(self._execute(op, operands)):
            access.store_ring("stack", value(f"add i64 {base}, {number}"), result)
        text.set("depth", top)
        if op in ins.BRANCHES:
            # A branch, unlike a select, lets the processor predict the direction before the value is
            # known.
            ways = [text.new_name() for _ in ins.BRANCHES[op]]
            text.branch(value(f"icmp eq i64 {operands[0]}, 0"), *ways)
            for way, direction in zip(ways, ins.BRANCHES[op], strict=True):
                text.start(way)
                text.jump(f"op{_ARROW_FOR[direction]}")
        elif op == ins.HALT:
            text.add("fuel", -1)
            access.store_field("halted", "1")
            text.jump("leave")
        else:
            self._finish_step("string" if op == ins.QUOTE else "fetch")

    def _execute(self, op: int, operands: list[str]) -> list[str]:
        """Return the values to push."""
        text, operations, value = self._text, self._operations, self._text.value
        if op in (ins.DIVIDE, ins.MODULO):
            with text.when(value(f"icmp eq i64 {operands[1]}, 0")):
                gives_zero = self._access.is_set(
                    "rules", Rule.ZERO_QUOTIENT if op == ins.DIVIDE else Rule.ZERO_REMAINDER
                )
                self._decline_if(value(f"xor i1 {gives_zero}, true"))
        if op in BINARY:
            return [operations.binary(op, *operands)]
        if op in ins.ARROWS:
            self._turn(ins.ARROWS[op])
        match op:
            case ins.ZERO:
                return [operations.binary(ins.SUBTRACT, self._cell, str(ins.ZERO))]
            case ins.NOT:
                return [operations.negation(*operands)]
            case ins.DUPLICATE:
                return operands * 2
            case ins.SWAP:
                return operands[::-1]
            case ins.GET:
                return [operations.get(*operands)]
            case ins.READ_CHAR:
                return [operations.read_char(self._access.is_set("rules", Rule.UNICODE), self._decline_if)]
            case ins.READ_NUMBER:
                return [operations.read_number(self._decline_if)]
            case ins.PUT:
                self._decline_if(value(f"icmp eq i64 {self._access.load_field('writable')}, 0"))
                stored, x, y = operands
                operations.put(self._index, x, y, stored, self._decline_if)
            case ins.WRITE_CHAR:
                unicode = self._access.is_set("rules", Rule.UNICODE)
                self._require_room(text.select(unicode, CHAR_BYTES, 1))
                operations.write_char(operands[0], unicode)
            case ins.WRITE_NUMBER:
                self._require_room(str(NUMBER_BYTES))
                operations.write_number(operands[0])
            case ins.RANDOM:
                self._turn_to(operations.draw_direction())
            case ins.BRIDGE:
                self._move()
                self._access.address_or_jump(text.get("x"), text.get("y"), "bridge_wraps")
                text.jump("nothing")
                text.start("bridge_wraps")
                self._wrap()
        return []

    def _require_room(self, size: str) -> None:
        text = self._text
        most = text.value(f"add i64 {text.get('written')}, {size}")
        self._decline_if(text.value(f"icmp sgt i64 {most}, {self._access.load_field('output_room')}"))
