"""What a client that watches is shown of its program. Values are strings, as JavaScript would round them."""

from __future__ import annotations

from typing import Any

from ...core.counter import unpack
from ...core.hints import hints_of
from ...core.instructions import DIRECTION_NAMES
from ...core.state import State
from ...core.status import Status
from .request import describe_hints

SHOWN_VALUES, CELLS_PER_VIEW = 32, 500
_BLOCK_CELLS = 256


def describe_playfield(state: State) -> dict[str, Any]:
    """As loaded. Each character of a row is one cell: a byte, or under `unicode` a code point."""
    width, height, cells, _, first_line = state.layout
    mask = 0x1FFFFF if state.dialect.unicode else 0xFF
    text = "".join([chr(value & mask) for value in cells])
    rows = [text[start : start + width].rstrip(" ") for start in range(0, len(text), width)]
    while rows and not rows[-1]:
        rows.pop()

    def locate(line: int, column: int) -> tuple[int, int]:
        y, x = line - first_line, column - 1
        # A warning's column counts characters, and one character may fill several cells.
        if not state.dialect.unicode and y < len(rows):
            before = rows[y].encode("latin-1").decode(errors="surrogateescape").ljust(x)[:x]
            x = len(before.encode(errors="surrogateescape"))
        return x, y

    return {
        "width": width,
        "height": height,
        "unicode": state.dialect.unicode,
        "cell": state.dialect.cell,
        "rows": rows,
        "warnings": [
            {"position": locate(doubt.line, doubt.column), "message": warning}
            for doubt, warning in zip(state.layout.doubts, state.layout.warnings, strict=True)
        ],
    }


class View:
    """What a watching client has been sent so far, so that an update holds only the cells that changed."""

    def __init__(self, state: State) -> None:
        self._state, self._cells = state, state.layout.cells
        self._shown: tuple[int, int, Status] | None = None
        # The search for changes resumes here, so that cells that keep changing cannot hide later ones.
        self._next_block = 0
        self.is_behind = False  # more cells had changed than the last update could hold

    def is_stale(self, status: Status) -> bool:
        return self.is_behind or self._shown != (self._state.steps, self._state.input.consumed, status)

    def update(self, status: Status) -> dict[str, Any]:
        state = self._state
        self._shown = state.steps, state.input.consumed, status
        _, direction, quoting = unpack(state.pc)
        return {
            "status": status,
            "steps": state.steps,
            "input_read": state.input.consumed,
            "position": state.position,
            "direction": DIRECTION_NAMES[direction],
            "string_mode": quoting,
            "depth": len(state.stack),
            "stack": [str(value) for value in state.stack[-SHOWN_VALUES:]],
            "cells": self._changed_cells() if state.writable else [],
            "hints": describe_hints(hints_of(state, cut_short=False)),
        }

    def _changed_cells(self) -> list[tuple[int, int, str]]:
        if self._cells is self._state.layout.cells:
            self._cells = self._cells[:]
        now, sent, width = self._state.cells, self._cells, self._state.width
        blocks, first = -(-len(now) // _BLOCK_CELLS), self._next_block
        changes: list[tuple[int, int, str]] = []
        self.is_behind = False
        for number in range(first, first + blocks):
            start = number % blocks * _BLOCK_CELLS
            block = slice(start, start + _BLOCK_CELLS)
            if now[block].tobytes() != sent[block].tobytes():
                cells = [index for index in range(*block.indices(len(now))) if now[index] != sent[index]]
                if len(changes) + len(cells) > CELLS_PER_VIEW:
                    self.is_behind, self._next_block = True, number % blocks
                    break
                changes += [(index % width, index // width, str(now[index])) for index in cells]
                sent[block] = now[block]
        return changes
