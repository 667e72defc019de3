"""The front end: walk the playfield with a symbolic stack, from one label to the next branch."""

from __future__ import annotations

from array import array

from ...core import instructions as ins
from ...core.arithmetic import BINARY, encode_char
from ...core.counter import pack, straight_line, unpack
from ...core.instructions import is_visible
from ...core.state import NOT_AN_INSTRUCTION, PUT_OUTSIDE, State
from . import ir
from .ir import Block, Exit, Label, Temp, Value
from .volatility import Volatility

_EFFORT_PER_BLOCK = 40
_READS: dict[int, type[ir.ReadChar | ir.ReadNumber]] = {
    ins.READ_CHAR: ir.ReadChar,
    ins.READ_NUMBER: ir.ReadNumber,
}


class Frontend:
    """The translator from one program's playfield to blocks, which it caches.

    It compiles the playfield as loaded, and takes the current values of volatile cells from one run's.
    """

    def __init__(self, state: State, volatility: Volatility, *, with_calls: bool = False) -> None:
        """Without `with_calls`, a block leaves every host call to the interpreter."""
        self.calls = state.calls if with_calls else {}
        self.dialect = state.dialect
        self.width, self.height = state.width, state.height
        self.volatility = volatility
        self.attach(state)
        self.effort = 0  # the work done so far, in steps walked
        self._blocks: dict[Label, Block] = {}

    def attach(self, state: State) -> None:
        """Read from the playfield of this run, which may be any run of the program."""
        self.loaded, self.sample = state.layout.cells, state.cells

    def detach(self) -> None:
        """Keep no playfield alive until the next `attach`."""
        self.loaded = self.sample = array(self.loaded.typecode)

    def block(self, label: Label) -> Block:
        block = self._blocks.get(label)
        if block is None or not self.is_current(block):
            block = self._blocks[label] = _Walk(self, label).finish()
            self.effort += block.steps + _EFFORT_PER_BLOCK
        return block

    def is_current(self, block: Block) -> bool:
        """False once a cell that the block assumes to be constant has become volatile."""
        return self.volatility.kinds.keys().isdisjoint(block.fixed)


class _Walk:
    """The translation of one block in progress: a program counter and a symbolic stack."""

    def __init__(self, frontend: Frontend, label: Label) -> None:
        self.frontend = frontend
        self.dialect = frontend.dialect
        self.label = label
        self.index, self.direction, self.quoting = unpack(label.pc)
        self.block = Block(label)
        self.stack = self.block.stack
        self.ops = self.block.ops
        self.at_entry_point = False  # the counter has just turned or wrapped, as in `interpret`
        self.line = self._straight_line(self.direction)
        self.noted: set[int] = set()

    @property
    def pc(self) -> int:
        return pack(self.index, self.direction, self.quoting)

    def finish(self) -> Block:
        block, volatility = self.block, self.frontend.volatility
        loaded, sample = self.frontend.loaded, self.frontend.sample
        passed = {self.label.pc}
        kind = self.label.kind
        while True:
            index = self.index
            if kind != ir.PLAIN:
                op, kind = kind, ir.PLAIN
                known = False
            elif index in volatility.kinds or sample[index] != loaded[index]:
                # The branch on a volatile cell gets a block of its own, so that each of its arms has one
                # predecessor.
                if block.steps:
                    block.default = Label(self.pc)
                else:
                    self._switch_on_cell()
                return block
            else:
                op, known = loaded[index], True
                block.fixed.add(index)

            if self.quoting and op != ins.QUOTE:
                self._push(op if known else self._load(index))
            elif op == ins.SPACE:
                if not known:
                    self.ops.append(ir.NoteIfVisible(index, self._load(index)))
            elif op in ins.ARROWS:
                self._turn(ins.ARROWS[op])
            elif op in volatility.interpreted:
                block.default = Label(self.pc, ir.INTERPRET)
                if known and op in self.frontend.calls:
                    self._call(op)
                return block
            elif op in ins.DIGITS:
                self._push(self._binary(ins.SUBTRACT, op if known else self._load(index), ins.ZERO))
            elif op in ins.EFFECTS and self._execute(op):
                block.steps += 1
                return block
            elif op not in ins.EFFECTS and is_visible(op, self.dialect.unicode):
                self._note(NOT_AN_INSTRUCTION, op)

            block.steps += 1
            self._move()
            if self._should_end(passed):
                block.default = Label(self.pc)
                return block

    def _call(self, op: int) -> None:
        """End the block with a host call, unless it takes strings or very many values."""
        block, pc = self.block, self.pc
        _, pops, pushes, ends_turn = self.frontend.calls[op]
        if not isinstance(pops, int) or not isinstance(pushes, int) or max(pops, pushes) > ir.MAX_CALL_VALUES:
            return
        self._fetch(pops, exactly=True)
        self._move()
        block.call = ir.Call(op=op, pc=pc, next_pc=self.pc, pops=pops, pushes=pushes, ends_turn=ends_turn)
        block.height = max(block.height, len(self.stack) - pops + pushes)
        block.steps += 1
        block.exits += 2
        # Nothing follows a call that ends the turn. The next turn starts in a function of its own.
        block.default = Label(self.pc, ir.INTERPRET if ends_turn else ir.PLAIN)

    def _should_end(self, passed: set[int]) -> bool:
        block = self.block
        if self.at_entry_point:
            # Where possible, end a long block at an entry point, since only there does the interpreter
            # look for compiled code.
            self.at_entry_point, pc = False, self.pc
            if pc in passed or block.steps > ir.MAX_BLOCK_STEPS // 2:
                return True
            passed.add(pc)
        return (
            block.steps >= ir.MAX_BLOCK_STEPS
            or len(self.ops) >= ir.MAX_BLOCK_OPS
            or block.exits >= ir.MAX_BLOCK_EXITS
            or len(self.stack) >= ir.MAX_BLOCK_HEIGHT
        )

    def _execute(self, op: int) -> bool:
        """Translate one instruction. Return True if it ends the block with a branch."""
        may_exit = self._may_exit(op)
        self.block.exits += may_exit or op in _READS
        self._fetch(ins.EFFECTS[op][0], exactly=may_exit or self.dialect.underflow == "fault")
        pop = self.stack.pop
        if op in BINARY:
            if may_exit:
                self.ops.append(ir.RequireNonZero(self.stack[-1], self._exit()))
            right, left = pop(), pop()
            self._push(self._binary(op, left, right))
        elif op == ins.DUPLICATE:
            self._push(self.stack[-1])
        elif op == ins.SWAP:
            self.stack[-2:] = self.stack[-1], self.stack[-2]
        elif op == ins.DISCARD:
            pop()
        elif op == ins.NOT:
            self._not(pop())
        elif op == ins.BRIDGE:
            self._move()
        elif op == ins.QUOTE:
            self.quoting = not self.quoting
        elif op == ins.GET:
            self._get(y=pop(), x=pop())
        elif op == ins.PUT:
            self._put(self._exit(), y=pop(), x=pop(), value=pop())
        elif op in _READS:
            self.ops.append(_READS[op](read := Temp(), self._exit()))
            self._push(read)
        elif op == ins.WRITE_CHAR:
            self._write_char(pop())
        elif op == ins.WRITE_NUMBER:
            self.ops.append(ir.WriteNumber(pop()))
            self.block.output += ir.NUMBER_BYTES
        elif op == ins.RANDOM:
            self.ops.append(ir.Random(drawn := Temp()))
            self._branch(drawn, (ins.RIGHT, ins.LEFT, ins.UP, ins.DOWN))
            return True
        elif isinstance(condition := pop(), int):
            self._turn(ins.BRANCHES[op][condition != 0])
        else:
            self._branch(condition, ins.BRANCHES[op])
            return True
        return False

    def _may_exit(self, op: int) -> bool:
        """Whether `op` may have to put its operands back and leave the step to the interpreter."""
        top = self.stack[-1] if self.stack else None
        if op == ins.PUT:
            return len(self.stack) < 2 or isinstance(top, Temp) or isinstance(self.stack[-2], Temp)
        if op in (ins.DIVIDE, ins.MODULO):
            rule = self.dialect.div_zero
            gives_zero = rule == "zero" or (rule == "ask" and op == ins.MODULO)
            return not gives_zero and not (isinstance(top, int) and top != 0)
        return False

    def _fetch(self, count: int, *, exactly: bool) -> None:
        """Bring `count` values from the real stack onto the symbolic one.

        Popping an empty stack gives zeros, and an `Exit` would push those back as if they had been there.
        `exactly` prevents that, by first requiring that the real stack is deep enough.
        """
        missing = count - len(self.stack)
        if missing > 0 and exactly:
            self.ops.append(ir.RequireDepth(missing, self._exit()))
            self.block.exits += 1
        for _ in range(missing):
            self.ops.append(ir.Pop(popped := Temp()))
            self.stack.insert(0, popped)
            self.block.pops += 1
            self.block.height = max(self.block.height, len(self.stack))

    def _push(self, value: Value) -> None:
        self.stack.append(value)
        if len(self.stack) > self.block.height:
            self.block.height = len(self.stack)

    def _exit(self) -> Exit:
        return Exit(self.pc, self.block.steps, tuple(self.stack))

    def _binary(self, op: int, left: Value, right: Value) -> Value:
        if isinstance(right, int):
            if isinstance(left, int):
                return BINARY[op](left, right)
            if right == 0 and op in (ins.ADD, ins.SUBTRACT):
                return left
        self.ops.append(ir.Binary(result := Temp(), op, left, right))
        return result

    def _not(self, value: Value) -> None:
        if isinstance(value, int):
            self._push(int(value == 0))
        else:
            self.ops.append(ir.Not(result := Temp(), value))
            self._push(result)

    def _outside(self, x: Value, y: Value) -> bool:
        """Whether a constant coordinate already puts the position outside the playfield."""
        return (isinstance(x, int) and not 0 <= x < self.frontend.width) or (
            isinstance(y, int) and not 0 <= y < self.frontend.height
        )

    def _load(self, cell: int) -> Temp:
        self.ops.append(ir.Load(result := Temp(), cell))
        return result

    def _get(self, y: Value, x: Value) -> None:
        if self._outside(x, y):
            self._push(0)
        elif isinstance(x, int) and isinstance(y, int):
            self._push(self._load(y * self.frontend.width + x))
        else:
            self.ops.append(ir.Get(result := Temp(), x, y))
            self._push(result)

    def _put(self, before: Exit, y: Value, x: Value, value: Value) -> None:
        if self._outside(x, y):
            self._note(PUT_OUTSIDE, x, y)
        elif isinstance(x, int) and isinstance(y, int):
            cell = y * self.frontend.width + x
            self.ops.append(ir.Store(cell, value, self.index))
            self.block.stores.add(cell)
            self.frontend.volatility.mark(cell)
        else:
            self.ops.append(ir.Put(x, y, value, before))

    def _note(self, kind: int, first: Value, second: Value = 0) -> None:
        # Only the first slip of each kind is recorded.
        if kind not in self.noted:
            self.noted.add(kind)
            self.ops.append(ir.Note(kind, self.index, first, second))

    def _write_char(self, value: Value) -> None:
        values: list[Value] = [value]
        if isinstance(value, int):
            values = [*encode_char(value, self.dialect.unicode)]
        elif self.dialect.unicode:
            self.ops.append(ir.WriteChar(value))
            self.block.output += ir.CHAR_BYTES
            return
        self.ops += map(ir.WriteByte, values)
        self.block.output += len(values)

    def _straight_line(self, direction: int) -> tuple[int, int, int]:
        return straight_line(self.index, direction, self.frontend.width, len(self.frontend.loaded))

    def _turn(self, direction: int) -> None:
        self.direction, self.line, self.at_entry_point = direction, self._straight_line(direction), True

    def _move(self) -> None:
        delta, edge, restart = self.line
        self.index += delta
        if self.index == edge:
            self.index, self.at_entry_point = restart, True

    def _branch(self, selector: Temp, directions: tuple[int, ...]) -> None:
        """Go in `directions[selector]`, or in the last of them for any other value."""
        labels = []
        for direction in directions:
            delta, edge, restart = self._straight_line(direction)
            index = restart if self.index + delta == edge else self.index + delta
            labels.append(Label(pack(index, direction, False)))
        self.block.selector = selector
        self.block.default = labels.pop()
        self.block.cases = [(frozenset((value,)), label) for value, label in enumerate(labels)]

    def _switch_on_cell(self) -> None:
        """End the block by looking at the volatile cell under the counter."""
        block, volatility, pc = self.block, self.frontend.volatility, self.pc
        kinds = volatility.observe(self.index, self.frontend.sample[self.index])
        block.switch = self.index, kinds
        block.selector = self._load(self.index)

        def label_for(kind: int) -> Label:
            return Label(pc, kind if kind in kinds else ir.INTERPRET)

        if self.quoting:
            block.cases = [(frozenset((ins.QUOTE,)), label_for(ins.QUOTE))]
            block.default = Label(pc, ins.SPACE)
            return
        others = volatility.active
        for kind in kinds:
            if kind != ins.SPACE:
                values = ins.DIGITS if kind == ins.ZERO else frozenset((kind,))
                block.cases.append((values, Label(pc, kind)))
                others -= values
        if ins.SPACE in kinds:
            block.cases.append((others, Label(pc, ir.INTERPRET)))
        block.default = label_for(ins.SPACE)
