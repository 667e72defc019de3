"""64-bit arithmetic on Python's unbounded integers, with as few checks as their ranges allow."""

from __future__ import annotations

from collections.abc import Iterator
from copy import copy
from itertools import count
from typing import NamedTuple

from ...core.arithmetic import BINARY, HIGHEST, LOWEST
from ...core.instructions import ADD, DIVIDE, GREATER, MULTIPLY, SUBTRACT

# CPython compares integers up to this size on a fast path.
SMALL = 2**30 - 1
# Sums and products stay unwrapped until they are looked at, or could grow past this.
_LAZY = 2**130


class Operand(NamedTuple):
    """An expression with no side effects, and its bounds. It is right modulo 2**64."""

    text: str
    low: int = LOWEST
    high: int = HIGHEST
    test: str | None = None
    """For a value that is 1 or 0: a condition that says which, more cheaply."""

    @property
    def is_constant(self) -> bool:
        return self.low == self.high and LOWEST <= self.low <= HIGHEST


def constant(value: int) -> Operand:
    return Operand(f"({value:d})" if value < 0 else f"{value:d}", value, value)


def _flag(test: str) -> Operand:
    return Operand(f"(1 if {test} else 0)", 0, 1, test)


class Calculator:
    """The writer of the arithmetic on one path of a function. It tracks which variables are within 64
    bits.
    """

    def __init__(self, lines: list[str], indent: str) -> None:
        self._lines = lines
        self._indent = indent
        self._names: Iterator[int] = count()
        self._wrapped: frozenset[str] = frozenset()
        self._computed: dict[tuple[int, str, str], Operand] = {}

    def nested(self) -> Calculator:
        inner = copy(self)
        inner._indent += " "
        inner._computed = self._computed.copy()
        return inner

    def line(self, text: str) -> None:
        self._lines.append(self._indent + text)

    def assign(self, expression: str, low: int = LOWEST, high: int = HIGHEST) -> Operand:
        result = self.variable(low, high)
        self.line(f"{result.text} = {expression}")
        return result

    def variable(self, low: int = LOWEST, high: int = HIGHEST) -> Operand:
        """A new name, for the caller to assign."""
        return Operand(f"t{next(self._names)}", low, high)

    def exact(self, value: Operand) -> Operand:
        """The value, within 64 bits."""
        name, low, high, _ = value = self._current(value)
        if low >= LOWEST and high <= HIGHEST:
            return value
        tests = [f"{name} > {SMALL}"] * (high > HIGHEST) + [f"{name} < -{SMALL}"] * (low < LOWEST)
        self.line(f"if {' or '.join(tests)}: {name} = wrap({name})")
        self._wrapped |= {name}
        return Operand(name)

    def comparable(self, value: Operand, span: int) -> Operand:
        """The value, ready to be tested against `range(span)`. It is wrapped to 64 bits only if that could
        matter.
        """
        value = self._current(value)
        return value if span - 2**64 <= value.low and value.high < 2**64 else self.exact(value)

    def truth(self, value: Operand) -> str:
        return value.test or self.comparable(value, 1).text

    def negation(self, value: Operand) -> Operand:
        return constant(int(not value.low)) if value.is_constant else _flag(f"(not {self.truth(value)})")

    def binary(self, op: int, left: Operand, right: Operand) -> Operand:
        if left.is_constant and right.is_constant:
            return constant(BINARY[op](left.low, right.low))
        if right.text == "0" and op in (ADD, SUBTRACT):
            return left
        key = op, left.text, right.text
        if key not in self._computed:
            self._computed[key] = self._compute(op, left, right)
        return self._computed[key]

    def _compute(self, op: int, left: Operand, right: Operand) -> Operand:
        if op in (ADD, SUBTRACT, MULTIPLY):
            return self._ring(op, self._current(left), self._current(right))
        left, right = self._named(self.exact(left)), self._named(self.exact(right))
        if op == GREATER:
            return _flag(f"({left.text} > {right.text})")
        return self._division(op, left, right)

    def _current(self, value: Operand) -> Operand:
        return Operand(value.text) if value.text in self._wrapped else value

    def _named(self, value: Operand) -> Operand:
        """Put a flag in a variable, so that expressions made of flags cannot double at each level."""
        return self.assign(value.text, 0, 1) if value.test else value

    def _ring(self, op: int, left: Operand, right: Operand) -> Operand:
        if op == ADD:
            bounds = [left.low + right.low, left.high + right.high]
        elif op == SUBTRACT:
            bounds = [left.low - right.high, left.high - right.low]
        else:
            bounds = [a * b for a in (left.low, left.high) for b in (right.low, right.high)]
        low, high = min(bounds), max(bounds)
        if low < -_LAZY or high > _LAZY:
            return self._ring(op, self.exact(left), self.exact(right))
        symbol = {ADD: "+", SUBTRACT: "-", MULTIPLY: "*"}[op]
        return self.assign(f"{left.text} {symbol} {right.text}", low, high)

    def _division(self, op: int, left: Operand, right: Operand) -> Operand:
        """Python rounds down and Befunge toward zero, so they agree only on positive numbers."""
        b, a = left.text, right.text
        symbol, general = ("//", "divide") if op == DIVIDE else ("%", "remainder")
        plain = f"{b} {symbol} {a}"
        if right.low <= 0:
            positive = f"{a} > 0" if left.low >= 0 else f"{b} >= 0 and {a} > 0"
            return self.assign(f"{plain} if {positive} else {general}({b}, {a})")
        if op == DIVIDE:
            low, high = min(left.low, 0) // right.low, max(left.high, 0) // right.low
        else:
            low, high = (1 - right.high if left.low < 0 else 0), right.high - 1
        return self.assign(plain if left.low >= 0 else f"{plain} if {b} >= 0 else -(-{plain})", low, high)
