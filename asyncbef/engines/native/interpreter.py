"""LLVM source for the native interpreter: one function for each cell type, which runs any program.

It is metered to the step, and checks each instruction before it changes anything. It declines a step
that must wait, that is a host call, that a quota or a fault might stop, or that is rare.

A step moves `index`, the position in the playfield, by `delta`, and counts `fuel` down. The check of the
index finds the top and bottom edges. One more test finds both the side edges and the end of the fuel: `limit`
is the fuel that will be left at the side edge, or 0 if it runs out sooner. So a step does not track x. A turn
works x out from the fuel and `end_x`, the column where the fuel would run out if there were no edge.
"""

from __future__ import annotations

from ...core import instructions as ins
from ...core.arithmetic import BINARY
from ..compiler.ir import CHAR_BYTES, NUMBER_BYTES
from .memory import COLD_FIELDS, FUNCTION, PARAMETERS, STACK_SLOTS, STOP_SLOTS, Access, Shape
from .operations import Operations
from .routines import Rule
from .text import Text

# The slots just below the bottom of the stack hold zeros, which is what an empty stack pops.
_GUARD = max(pops for pops, _ in ins.EFFECTS.values())
MAX_DEPTH = STACK_SLOTS - _GUARD
# Below this, an instruction that pushes no more than it pops could still pass the stack quota.
LEAST_CEILING = 2

_LABELS = {op: f"op{ins.ZERO if op in ins.DIGITS else op}" for op in ins.EFFECTS} | {ins.SPACE: "blank"}
# These gain little from a jump of their own to the next instruction, so they share one, which compiles
# faster.
_SLOW = {ins.READ_CHAR, ins.READ_NUMBER, ins.WRITE_NUMBER, ins.RANDOM, ins.DIVIDE, ins.MODULO}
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
        self._instructions = self._access.jump_table(_LABELS, "other")

    def source(self) -> str:
        text = self._text
        text.line(f"define void @{FUNCTION}({PARAMETERS}) nounwind {{")
        self._prologue()
        self._edge()
        self._dispatch()
        self._seek()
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
        for variable in "index", "delta", "fuel", "limit", "cell", "depth", "base", "result":
            text.line(f"%{variable} = alloca i64")
        for field in "written", "read", "random", *COLD_FIELDS:
            access.alias_field(field)
        self._cell_count = access.count_cells()
        for field in "fuel", "depth":
            text.set(field, access.load_field(field))
        for slot in range(-_GUARD, 0):
            access.store_ring("stack", str(slot), "0")
        pc = access.load_field("pc")
        text.set("index", index := value(f"lshr i64 {pc}, 3"))
        x = access.divide(index, access.width, remainder=True)
        self._face(x, value(f"and i64 {value(f'lshr i64 {pc}, 1')}, 3"))
        seek = access.jump_table({}, "seek")
        self._table = access.select_table(access.is_set("seeking"), seek, self._instructions)
        text.set("quoting", value(f"and i64 {pc}, 1"))
        text.jump("edge")

    def _epilogue(self) -> None:
        text, access = self._text, self._access
        for label, inverter in ("leave", "0"), ("decline", "-1"):
            text.start(label)
            access.store_field("pc", inverter)
            text.jump("return")
        text.start("return")
        pc = text.value(f"or i64 {self._counter()}, {text.get('quoting')}")
        access.store_field("pc", text.value(f"xor i64 {pc}, {access.load_field('pc')}"))
        for field in "fuel", "depth":
            access.store_field(field, text.get(field))
        text.line("ret void")

    # Moving

    def _index(self) -> str:
        return self._text.get("index")

    def _counter(self) -> str:
        value = self._text.value
        cell, direction = (
            value(f"shl i64 {self._index()}, 3"),
            value(f"shl i64 {self._text.get('direction')}, 1"),
        )
        return value(f"or i64 {cell}, {direction}")

    def _x(self) -> str:
        text = self._text
        ahead = text.value(f"mul i64 {text.get('dx')}, {text.get('fuel')}")
        return text.value(f"sub i64 {text.get('end_x')}, {ahead}")

    def _face(self, x: str, direction: str) -> None:
        """Turn, in column `x`. LLVM folds most of this away if the direction is a constant."""
        text, value, dx, dy = self._text, self._text.value, "0", "0"
        for number, (across, down) in enumerate(ins.VECTORS):
            facing = value(f"icmp eq i64 {direction}, {number}")
            dx, dy = (text.select(facing, across, dx), dy) if across else (dx, text.select(facing, down, dy))
        text.set("direction", direction)
        text.set("dx", dx)
        text.set("delta", value(f"add i64 {value(f'mul i64 {dy}, {self._access.width}')}, {dx}"))
        end_x = value(f"add i64 {x}, " + value(f"mul i64 {dx}, {text.get('fuel')}"))
        text.set("end_x", end_x)
        self._set_limit(dx, end_x)

    def _set_limit(self, dx: str, end_x: str) -> None:
        text, value = self._text, self._text.value
        past_right, past_left = value(f"sub i64 {end_x}, {self._access.width}"), value(f"sub i64 -1, {end_x}")
        limit = text.select(value(f"icmp slt i64 {dx}, 0"), past_left, 0)
        limit = text.select(value(f"icmp sgt i64 {dx}, 0"), past_right, limit)
        text.set("limit", text.select(value(f"icmp slt i64 {limit}, 0"), 0, limit))

    def _move(self) -> None:
        text = self._text
        text.add("index", text.get("delta"))
        text.add("fuel", -1)
        text.seldom(text.value(f"icmp sle i64 {text.get('fuel')}, {text.get('limit')}"), "edge")

    def _fetch(self) -> str:
        cell = self._access.load_cell(self._access.index_or_jump(self._index(), "wrap_y"))
        self._text.set("cell", cell)
        return cell

    def _finish_step(self) -> None:
        self._move()
        self._fetch()
        self._text.jump("dispatch")

    def _edge(self) -> None:
        """Wrap if the position is outside the playfield, and then leave if the fuel has run out.

        A bridge can go two cells outside a playfield one cell across, so each wrap is followed by a new test.
        """
        text, value = self._text, self._text.value

        def wrap(at: str, size: str, *variables: str) -> None:
            shift = text.select(value(f"icmp slt i64 {at}, 0"), size, value(f"sub i64 0, {size}"))
            for variable in variables:
                text.add(variable, shift)
            text.jump("edge")

        text.start("wrap_x")
        wrap(self._x(), self._access.width, "index", "end_x")
        text.start("wrap_y")
        wrap(self._index(), self._cell_count, "index")
        text.start("edge")
        text.seldom(value(f"icmp uge i64 {self._x()}, {self._access.width}"), "wrap_x")
        self._fetch()
        text.seldom(value(f"icmp sle i64 {text.get('fuel')}, 0"), "leave")
        self._set_limit(text.get("dx"), text.get("end_x"))
        text.seldom(value(f"icmp ne i64 {text.get('quoting')}, 0"), "string")
        text.jump("dispatch")

    # Choosing the next instruction

    def _dispatch(self) -> None:
        """LLVM copies this short block to the ends of the instructions, so each has a jump of its own.

        The processor predicts those better than one shared jump.
        """
        text = self._text
        text.start("dispatch")
        self._access.jump_by_cell(self._table, text.get("cell"))

    def _seek(self) -> None:
        """While there are stops to look for, every dispatch comes here first."""
        text, access, value = self._text, self._access, self._text.value
        text.start("seek")
        pc = self._counter()
        slot = value(f"lshr i64 {value(f'mul i64 {pc}, {_STOP_MULTIPLIER}')}, {_STOP_SHIFT}")
        with text.when(value(f"icmp eq i64 {access.load_ring('stops', slot)}, {pc}")):
            # Always take the first step, even at a stop, since the caller has chosen not to use a region
            # there.
            text.seldom(value(f"icmp ne i64 {text.get('fuel')}, {access.load_field('fuel')}"), "leave")
        access.jump_by_cell(self._instructions, text.get("cell"))

    def _blanks(self) -> None:
        """Most steps are blanks, and a loop of their own spares them the dispatch."""
        text = self._text
        text.start("blank")
        self._move()
        text.branch(text.value(f"icmp eq i64 {self._fetch()}, {ins.SPACE}"), "blank", "dispatch")

    def _string(self) -> None:
        text = self._text
        text.start("string")
        cell = self._fetch()
        text.branch(text.value(f"icmp eq i64 {cell}, {ins.QUOTE}"), "end_string", "character")
        text.start("end_string")
        text.set("quoting", "0")
        text.jump("nothing")
        text.start("character")
        depth = text.get("depth")
        text.seldom(text.value(f"icmp sge i64 {depth}, {self._access.load_field('ceiling')}"), "decline")
        self._access.store_ring("stack", text.add("depth", 1), cell)
        text.jump("next_character")
        text.start("next_character")
        self._move()
        text.jump("string")

    def _other(self) -> None:
        text, access, value = self._text, self._access, self._text.value
        text.start("other")
        cell = text.get("cell")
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
            text.set("base", base := value(f"sub i64 {depth}, {pops}"))
            with text.when(value(f"icmp slt i64 {base}, 0")):
                self._decline_if(value(f"icmp slt i64 {base}, {access.load_field('floor')}"))
                text.set("base", "0")
            base = text.get("base")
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
        elif op == ins.QUOTE:
            text.set("quoting", "1")
            text.jump("next_character")
        elif op in _SLOW:
            text.jump("nothing")
        else:
            self._finish_step()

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
            self._face(self._x(), f"{ins.ARROWS[op]:d}")
        match op:
            case ins.ZERO:
                return [operations.binary(ins.SUBTRACT, text.get("cell"), str(ins.ZERO))]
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
                self._face(self._x(), operations.draw_direction())
            case ins.BRIDGE:
                # Move by a cell for no fuel, which brings a side edge one step closer. If the limit was
                # not that edge, raising it costs only an early visit to the block "edge".
                text.add("index", text.get("delta"))
                text.add("end_x", text.get("dx"))
                text.add("limit", 1)
        return []

    def _require_room(self, size: str) -> None:
        text = self._text
        most = text.value(f"add i64 {text.get('written')}, {size}")
        self._decline_if(text.value(f"icmp sgt i64 {most}, {self._access.load_field('output_room')}"))
