"""Compiles the code that starts at one program counter into a Python function."""

from __future__ import annotations

from array import array
from collections.abc import Callable
from typing import Any

from ...core.arithmetic import divide, encode_char, remainder, wrap
from ...core.input import WHOLE_CHARACTER, WHOLE_NUMBER
from ...core.instructions import is_visible
from ...core.state import State
from ..calls import CallHandler
from ..compiler import ir
from ..compiler.frontend import Frontend
from ..compiler.ir import Unit
from . import calls
from .emitter import Emitter
from .tree import Node, grow_tree

Function = Callable[[int, list[int], "array[int]", State, CallHandler | None, int], tuple[int, int] | None]

_GLOBALS = {
    "__builtins__": {"len": len, "int": int, "ord": ord},
    **calls.GLOBALS,
    "encode_char": encode_char,
    "whole_character": WHOLE_CHARACTER.match,
    **{f"{rule}_number": pattern.match for rule, pattern in WHOLE_NUMBER.items()},
    "is_visible": is_visible,
    "wrap": wrap,
    "divide": divide,
    "remainder": remainder,
    "SIGNED": (*range(128), *range(-128, 0)),
}

# In nanoseconds: the longest time between two readings of the clock, and upper estimates for leaving a
# function and for each operation.
_STRIDE = 600_000
_LEAVING = 150
_PLAIN_OP = 50
_SLOW_OPS = {
    ir.WriteNumber: 200,
    ir.Random: 200,
    ir.Put: 120,
    ir.ReadChar: 200,
    ir.ReadNumber: 700,
    ir.WriteChar: 200,
}

# What a compile takes from the program's credit (see `tiering`), in steps: about four times its real cost.
_COST_PER_UNIT = 2_000
_COST_PER_STEP_WALKED = 40
_COST_PER_CHARACTER = 10
# About the memory that a function takes.
_BYTES_PER_UNIT, _BYTES_PER_CHARACTER = 1500, 3


class PythonUnit(Unit):
    """A generated Python function. `stride` is the most steps that it may run between two clock readings."""

    def __init__(self, root: Node, loaded: array[int], *, function: Function, source: str) -> None:
        super().__init__([node.block for node in root.walk()], loaded)
        self.stride = max(int(_STRIDE / _slowest_pace(root, _LEAVING)), 4 * ir.MAX_REACH)
        self.entry = root.path[0].pc
        self.function = function
        self.size += _BYTES_PER_UNIT + _BYTES_PER_CHARACTER * len(source)


def compile_python(frontend: Frontend, entry: int) -> tuple[PythonUnit | None, int]:
    """Return the unit, if one can be made, and what the attempt cost."""
    root = grow_tree(frontend, entry)
    cost = _COST_PER_UNIT + _COST_PER_STEP_WALKED * frontend.effort
    if root is None:
        return None, cost
    source = Emitter(frontend, root).source()
    made: dict[str, Any] = {}
    exec(compile(source, "<asyncbef compiled>", "exec"), _GLOBALS, made)
    unit = PythonUnit(root, frontend.loaded, function=made["run"], source=source)
    return unit, cost + _COST_PER_CHARACTER * len(source)


def _slowest_pace(node: Node, nanoseconds: int) -> float:
    """The most nanoseconds per step on any path through the tree."""
    nanoseconds += sum(_SLOW_OPS.get(type(op), _PLAIN_OP) for op in node.block.ops)
    paces = [_slowest_pace(child, nanoseconds) for child in node.children.values()]
    if node.steps and len(node.children) < len(node.block.targets):
        paces.append(nanoseconds / node.steps)
    return max(paces, default=1.0)
