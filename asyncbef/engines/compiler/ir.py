"""The intermediate form that the front end makes and both back ends consume.

A block is a straight path through the playfield. Its values live in temporaries, and only its
`Pop`s and its final `stack` touch the real stack. An operation that may not be able to complete
carries an `Exit`, which hands the instruction to the interpreter with nothing of it done.

Each back end makes a `Unit` of some blocks.
"""

from __future__ import annotations

from array import array
from collections.abc import Collection
from dataclasses import dataclass, field
from operator import itemgetter
from typing import NamedTuple

# A block ends at these sizes, which bounds the time to compile it and the margins it needs.
MAX_BLOCK_STEPS = 160
MAX_BLOCK_OPS = 32
MAX_BLOCK_HEIGHT = 24
MAX_BLOCK_EXITS = 6
# A host call that pops or pushes more values than this is left to the interpreter.
MAX_CALL_VALUES = 8
# The most steps that compiled code runs between two checks of its budget.
MAX_REACH = 2 * MAX_BLOCK_STEPS

# About the memory that a unit takes for each cell that it names, and for each switch.
_BYTES_PER_CELL, _BYTES_PER_SWITCH = 48, 150
# The most bytes that `.` writes: a sign, 19 digits and a space.
NUMBER_BYTES = 21
# The most bytes that `,` writes under `unicode`.
CHAR_BYTES = 4


class Temp:
    """A value known only at run time. It is assigned once."""

    __slots__ = ()


Value = int | Temp

PLAIN = -1
INTERPRET = -2


class Label(NamedTuple):
    """The start of a block: a program counter, and what is known of the cell there."""

    pc: int
    kind: int = PLAIN
    """`PLAIN`; or `INTERPRET`, for a step left to the interpreter; or, on a cell that is read at run
    time, the kind of value that it was just found to hold."""


class Exit(NamedTuple):
    """The state before an instruction: push `stack`, count `steps`, and interpret from `pc`."""

    pc: int
    steps: int
    stack: tuple[Value, ...]


class Pop(NamedTuple):
    """Take a value from the real stack, or 0 if it is empty."""

    result: Temp


class Binary(NamedTuple):
    """One of the instructions in `arithmetic.BINARY`."""

    result: Temp
    op: int
    left: Value
    right: Value


class Not(NamedTuple):
    """The instruction `!`."""

    result: Temp
    value: Value


class Load(NamedTuple):
    """`g` at a constant index inside the playfield."""

    result: Temp
    cell: int


class Store(NamedTuple):
    """`p` at a constant index inside the playfield. The linker ensures that no linked code assumes the
    cell.
    """

    cell: int
    value: Value
    at: int
    """The cell of the instruction, for a slip."""


class Get(NamedTuple):
    """`g` at a computed position."""

    result: Temp
    x: Value
    y: Value


class Put(NamedTuple):
    """`p` at a computed position. It exits if linked code assumes that cell's value (see `State.live`)."""

    x: Value
    y: Value
    value: Value
    exit: Exit


class ReadChar(NamedTuple):
    """`~`. It exits unless a whole, valid character is ready."""

    result: Temp
    exit: Exit


class ReadNumber(NamedTuple):
    """`&`. It exits unless a whole number of ordinary length is ready."""

    result: Temp
    exit: Exit


class WriteChar(NamedTuple):
    """`,` under `unicode`."""

    value: Value


class WriteByte(NamedTuple):
    """`,` without `unicode`."""

    value: Value


class WriteNumber(NamedTuple):
    """The instruction `.`."""

    value: Value


class Note(NamedTuple):
    """Record a slip that is known at compile time to happen here. See `State.note`."""

    kind: int
    at: int
    first: Value
    second: Value


class NoteIfVisible(NamedTuple):
    """Record a slip if a volatile cell holds a visible character that is not an instruction."""

    at: int
    value: Value


class Random(NamedTuple):
    """`?`: draw a direction."""

    result: Temp


class RequireDepth(NamedTuple):
    """Exit unless the real stack holds this many values."""

    values: int
    exit: Exit


class RequireNonZero(NamedTuple):
    """Exit if a divisor is zero."""

    value: Value
    exit: Exit


class Call(NamedTuple):
    """A host call on ints, which is the last step of its block. The block's `stack` ends in its arguments."""

    op: int
    pc: int
    next_pc: int
    pops: int
    pushes: int
    ends_turn: bool


Op = (
    Pop
    | Binary
    | Not
    | Load
    | Store
    | Get
    | Put
    | ReadChar
    | ReadNumber
    | WriteChar
    | WriteByte
    | WriteNumber
    | Note
    | NoteIfVisible
    | Random
    | RequireDepth
    | RequireNonZero
)


@dataclass(slots=True)
class Block:
    """A straight path: run `ops`, push `stack`, then go to the case for `selector`, or else to `default`."""

    default: Label
    ops: list[Op] = field(default_factory=list)
    stack: list[Value] = field(default_factory=list)
    selector: Value = 0
    cases: list[tuple[frozenset[int], Label]] = field(default_factory=list)

    call: Call | None = None

    steps: int = 0
    pops: int = 0
    exits: int = 0
    """The operations that carry an `Exit`. The code for each has to push every value held in a temporary."""
    height: int = 0
    """The most values that it has pushed at one time."""
    output: int = 0
    """The most bytes that it writes."""

    fixed: set[int] = field(default_factory=set)
    """The cells that must hold their loaded values for this block to be right."""
    stores: set[int] = field(default_factory=set)
    """The cells of its `Store`s."""
    switch: tuple[int, tuple[int, ...]] | None = None
    """If it ends by reading a cell at run time: that cell, and the kinds that it provides for."""

    @property
    def targets(self) -> list[Label]:
        return [*(label for _, label in self.cases), self.default]


class Unit:
    """A piece of compiled code, described by what it assumes and writes. Runs on any thread may share it.

    `fixed` are the cells that must hold their loaded values, and `stores` those that it writes at constant
    positions. `switches` gives the kinds of value that it handles in each volatile cell that it executes.
    """

    def __init__(self, blocks: Collection[Block], loaded: array[int]) -> None:
        self.fixed = tuple({cell for block in blocks for cell in block.fixed})
        self.stores = tuple({cell for block in blocks for cell in block.stores})
        self.switches = dict(block.switch for block in blocks if block.switch)
        self.writes = any(isinstance(op, Store | Put) for block in blocks for op in block.ops)
        self._values = tuple(map(loaded.__getitem__, self.fixed))
        self.size = _BYTES_PER_CELL * (len(self.fixed) + len(self.stores))  # roughly, in bytes
        self.size += _BYTES_PER_SWITCH * len(self.switches)

    def changed_cells(self, cells: array[int]) -> list[int]:
        """The fixed cells whose values in `cells` are not those that this code assumes."""
        if len(self.fixed) > 1 and itemgetter(*self.fixed)(cells) == self._values:
            return []
        return [cell for cell, value in zip(self.fixed, self._values, strict=True) if cells[cell] != value]
