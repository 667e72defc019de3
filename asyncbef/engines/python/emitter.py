"""Python source for a tree of blocks. It holds integers and fixed templates, never a program's text.

The function takes `(fuel, stack, cells, state, handler, goal)`, where `goal` is the run's step count when the
fuel is gone. `linker.py` says what it returns. The budget and the stack quota are checked at the root,
against the worst path through the tree.
"""

from __future__ import annotations

from dataclasses import dataclass

from ...core.arithmetic import CELL_RANGES
from ...core.input import SAFE_DIGITS
from ...core.state import CELL_CUT, NOT_AN_INSTRUCTION, PUT_OUTSIDE
from ..compiler import ir
from ..compiler.frontend import Frontend
from .calls import push, write_call
from .tree import Node, count_carried, loop_cells
from .values import Calculator, Operand, constant

_OPEN_INPUT = " source = state.input; data = source.buffer; cursor = source.cursor; stop = source.end"


@dataclass(slots=True)
class _Path:
    """What is known at a point on one path from the root."""

    code: Calculator
    held: list[Operand]
    """The top of the stack, which has not been pushed for real."""
    known: dict[int, Operand]
    """Cells whose values are in variables."""
    steps: int = 0
    pushed: int = 0
    """The values that host calls have made it put on the real stack."""

    def nested(self) -> _Path:
        return _Path(self.code.nested(), self.held[:], self.known.copy(), self.steps, self.pushed)


class Emitter:
    """The writer of one function's source, from a tree of blocks."""

    def __init__(self, frontend: Frontend, root: Node) -> None:
        self._root = root
        self._entry = root.path[0]
        self._width, self._height, self._dialect = frontend.width, frontend.height, frontend.dialect
        self._cell_range = CELL_RANGES[frontend.dialect.cell]
        self._has_calls = any(node.block.call for node in root.walk())
        # A host call needs the whole stack to be real, so carrying values round the loop would gain nothing.
        self._registers = [f"r{number}" for number in range(0 if self._has_calls else count_carried(root))]
        self._cached = {cell: Operand(f"c{cell}", *self._cell_range) for cell in loop_cells(root)}
        self._operands: dict[ir.Temp, Operand] = {}
        self._peak = 0
        reads = any(
            isinstance(op, ir.ReadChar | ir.ReadNumber) for node in root.walk() for op in node.block.ops
        )
        self._setup = dict.fromkeys([_OPEN_INPUT] * reads)
        self._teardown = ["source.cursor = cursor"] * reads

    def source(self) -> str:
        body: list[str] = []
        registers = self._registers
        start = _Path(Calculator(body, "  "), [Operand(name) for name in registers], self._cached.copy())
        self._node(self._root, start)

        refusal = f"return {~self._entry.pc}, fuel"
        unfit = f"len(stack) < {len(registers)} or " if registers else ""
        return "\n".join(
            [
                "def run(fuel, stack, cells, state, handler, goal):",
                f" room = state.stack_limit - {self._peak}",
                f" if {unfit}len(stack) > room: {refusal}",
                *(f" {name} = stack.pop()" for name in reversed(registers)),
                *(f" {value.text} = cells[{cell}]" for cell, value in self._cached.items()),
                *self._setup,
                f" while fuel >= {max(self._least_fuel(), 1)}:",
                *body,
                *(f" stack.append({name})" for name in registers),
                *(f" {line}" for line in self._teardown),
                f" {refusal}",
            ]
        )

    def _least_fuel(self) -> int:
        """A bot's budget for a tick is often less than its longest path, so there each block has a check."""
        return self._root.steps if self._has_calls else max(node.steps for node in self._root.walk())

    def _operand(self, value: ir.Value) -> Operand:
        return constant(value) if isinstance(value, int) else self._operands[value]

    def _node(self, node: Node, path: _Path) -> None:
        block = node.block
        self._peak = max(self._peak, path.pushed + len(path.held) + block.height)
        if self._has_calls and node is not self._root:
            self._exit_if(f"fuel < {node.steps}", ir.Exit(node.path[-1].pc, 0, ()), path)
        if block.output:
            self._setup[" out = state.output"] = None
            full = "len(out) >= " if block.output == 1 else f"len(out) + {block.output} > "
            self._exit_if(full + "state.output_end", ir.Exit(node.path[-1].pc, 0, ()), path)
        for op in block.ops:
            self._op(op, path)
        path.held += map(self._operand, block.stack)
        path.steps += block.steps
        if block.call is not None:
            self._call(block.call, path)
            if block.call.ends_turn:
                return

        # Every arm ends in `continue` or `return`, so none needs an `else`.
        selector = self._operand(block.selector)
        if selector.is_constant:
            taken = (label for values, label in block.cases if selector.low in values)
            self._follow(node, next(taken, block.default), path)
            return
        for values, label in block.cases:
            if values == {0}:
                path.code.line(f"if not {path.code.truth(selector)}:")
                arm = path.nested()
                arm.held = [constant(0) if value.text == selector.text else value for value in arm.held]
            else:
                path.code.line(f"if {selector.text} in {{{', '.join(map(str, sorted(values)))}}}:")
                arm = path.nested()
            self._follow(node, label, arm)
        self._follow(node, block.default, path)

    def _call(self, call: ir.Call, path: _Path) -> None:
        self._setup[" process = handler.process; functions = handler.functions"] = None
        if not call.ends_turn:
            self._setup[" stopwatch = handler.stopwatch"] = None
        for line in self._teardown:
            path.code.line(line)
        path.pushed += len(path.held) - call.pops
        path.held = write_call(call, path.code, path.held, path.steps - 1)
        # The function may have written to cells, or sent the program input.
        path.known.clear()
        if self._teardown and not call.ends_turn:
            path.code.line(_OPEN_INPUT.strip())

    def _follow(self, node: Node, label: ir.Label, path: _Path) -> None:
        if label in node.children:
            self._node(node.children[label], path)
        elif label == self._entry:
            self._loop(path)
        else:
            # If no step has run, fall back to the interpreter. Otherwise the same function could be called
            # for ever.
            onward = label.kind != ir.INTERPRET and path.steps > 0
            self._leave(path, label.pc if onward else ~label.pc)

    def _loop(self, path: _Path) -> None:
        code = path.code
        texts = [code.exact(value).text for value in path.held]
        spilled = len(texts) - len(self._registers)
        for text in texts[:spilled]:
            code.line(f"stack.append({text})")
        updates = dict(zip(self._registers, texts[spilled:], strict=True))
        for cell, variable in self._cached.items():
            updates[variable.text] = path.known[cell].text if cell in path.known else f"cells[{cell}]"
        # One assignment, since a new value may be made from an old one.
        if updates := {name: text for name, text in updates.items() if name != text}:
            code.line(f"{', '.join(updates)} = {', '.join(updates.values())}")
        code.line(f"fuel -= {path.steps}")
        if spilled or path.pushed:
            code.line("if len(stack) > room: break")
        code.line("continue")

    def _leave(self, path: _Path, pc: int) -> None:
        push([path.code.exact(value).text for value in path.held], path.code)
        for line in self._teardown:
            path.code.line(line)
        path.code.line(f"return {pc}, fuel - {path.steps}")

    def _exit_if(self, test: str, exit: ir.Exit, path: _Path) -> None:
        held = [*path.held, *map(self._operand, exit.stack)]
        for value in held:  # wrapped once here, rather than again in every later exit
            path.code.exact(value)
        path.code.line(f"if {test}:")
        side = path.nested()
        side.held = held
        side.steps += exit.steps
        self._leave(side, ~exit.pc)

    def _op(self, op: ir.Op, path: _Path) -> None:
        code, operand, results = path.code, self._operand, self._operands
        match op:
            case ir.Pop(result):
                results[result] = path.held.pop() if path.held else code.assign("stack.pop() if stack else 0")
            case ir.Binary(result, symbol, left, right):
                results[result] = code.binary(symbol, operand(left), operand(right))
            case ir.Not(result, value):
                results[result] = code.negation(operand(value))
            case ir.Load(result, cell):
                if cell not in path.known:
                    path.known[cell] = code.assign(f"cells[{cell}]", *self._cell_range)
                results[result] = path.known[cell]
            case ir.Note(kind, at, first, second):
                self._note("True", kind, at, (operand(first), operand(second)), code)
            case ir.NoteIfVisible(at, value):
                text = operand(value).text
                visible = f"is_visible({text}, {self._dialect.unicode})"
                self._note(f"{text} > 32", NOT_AN_INSTRUCTION, at, (operand(value),), code, visible)
            case ir.Store(cell, value, at):
                path.known[cell] = self._to_cell(operand(value), at, code)
                code.line(f"cells[{cell}] = {path.known[cell].text}")
            case ir.Get(result, x, y):
                index, inside = self._locate(operand(x), operand(y), code)
                results[result] = code.assign(f"cells[{index}] if {inside} else 0", *self._cell_range)
            case ir.Put():
                self._put(op, path)
            case ir.ReadChar():
                self._read_char(op, path)
            case ir.ReadNumber(result, exit):
                self._exit_if(f"not (m := {self._dialect.numbers}_number(data, cursor, stop))", exit, path)
                results[result] = code.assign("int(m[1])", -(10**SAFE_DIGITS), 10**SAFE_DIGITS)
                code.line("cursor = m.end()")
            case ir.WriteChar(value):
                text = code.exact(operand(value)).text
                code.line(f"if 0 <= {text} < 128: out.append({text})")
                code.line(f"else: out += encode_char({text}, True)")
            case ir.WriteByte(value):
                code.line(f"out.append({operand(value).text} & 255)")
            case ir.WriteNumber(value):
                space = " " * self._dialect.number_space
                code.line(f"out += b'%d{space}' % {code.exact(operand(value)).text}")
            case ir.Random(result):
                results[result] = code.assign("state.draw_direction()", 0, 3)
            case ir.RequireDepth(values, exit):
                if values > len(path.held):
                    self._exit_if(f"len(stack) < {values - len(path.held)}", exit, path)
            case ir.RequireNonZero(value, exit):
                self._exit_if(f"not {code.truth(operand(value))}", exit, path)

    def _note(
        self,
        test: str,
        kind: int,
        at: int,
        values: tuple[Operand, ...],
        code: Calculator,
        slow_test: str = "True",
    ) -> None:
        facts = ", ".join(f"wrap({value.text})" for value in values)
        code.line(
            f"if {test} and not state.noted & {kind} and {slow_test}: state.note({kind}, {at}, {facts})"
        )

    def _to_cell(self, value: Operand, at: int, code: Calculator) -> Operand:
        low, high = self._cell_range
        if self._dialect.cell == "int64" or low <= value.low <= value.high <= high:
            return code.exact(value)
        text = value.text
        cut = code.assign(f"({text} + 128 & 255) - 128" if low else f"{text} & 255", low, high)
        self._note(f"{cut.text} != {text}", CELL_CUT, at, (value,), code, f"{cut.text} != wrap({text})")
        return cut

    def _locate(self, x: Operand, y: Operand, code: Calculator) -> tuple[str, str]:
        """An expression for the cell's index, and the condition that it is inside the playfield."""
        tests = []
        x, y = code.comparable(x, self._width), code.comparable(y, self._height)
        for value, size in (x, self._width), (y, self._height):
            tests += [f"{value.text} >= 0"] * (value.low < 0)
            tests += [f"{value.text} < {size}"] * (value.high >= size)
        row = y.low * self._width if y.is_constant else f"{y.text} * {self._width}"
        return f"{row} + {x.text}" if row else x.text, " and ".join(tests) or "True"

    def _put(self, op: ir.Put, path: _Path) -> None:
        self._setup[" live = state.live"] = None
        at, value = op.exit.pc >> 3, self._operand(op.value)
        position = self._operand(op.x), self._operand(op.y)
        index, inside = self._locate(*position, path.code)
        for held in *path.held, *map(self._operand, op.exit.stack):
            path.code.exact(held)
        path.code.line(f"if {inside}:")
        inner = path.nested()
        inner.code.line(f"i = {index}")
        self._exit_if("live[i]", op.exit, inner)
        inner.code.line(f"cells[i] = {self._to_cell(value, at, inner.code).text}")
        path.code.line("else:")
        self._note("True", PUT_OUTSIDE, at, position, path.nested().code)
        for cell in list(path.known):
            y, x = divmod(cell, self._width)
            if (isinstance(op.x, ir.Temp) or op.x == x) and (isinstance(op.y, ir.Temp) or op.y == y):
                del path.known[cell]

    def _read_char(self, op: ir.ReadChar, path: _Path) -> None:
        code = path.code
        if self._dialect.unicode:
            whole = "(b := data[cursor]) < 128 or (m := whole_character(data, cursor, stop))"
            self._exit_if(f"not (cursor < stop and ({whole}))", op.exit, path)
            self._operands[op.result] = code.assign("b if b < 128 else ord(m[0].decode())", 0, 0x10FFFF)
            code.line("cursor = cursor + 1 if b < 128 else m.end()")
            return
        self._exit_if("cursor >= stop", op.exit, path)
        signed = self._cell_range == (-128, 127)
        byte = ("SIGNED[data[cursor]]", -128, 127) if signed else ("data[cursor]", 0, 255)
        self._operands[op.result] = code.assign(*byte)
        code.line("cursor += 1")
