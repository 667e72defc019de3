"""Telling whether a cell was executed because a string was left open.

Such a string runs round the edge of the playfield and is closed by an opening quote. The pointer then
executes the text that was meant to be inside it.
"""

from . import instructions as ins
from .program import Program, layout_of

# These bound the work on a very large playfield: the cells in a line, and those looked at one by one.
_LONGEST_LINE, _FARTHEST = 4096, 128


def is_in_open_string(program: Program, cell: int) -> bool:
    width, cells = program.width, layout_of(program).cells
    y, x = divmod(cell, width)
    for direction, (dx, dy) in enumerate(ins.VECTORS):
        if (width if dx else program.height) > _LONGEST_LINE:
            continue
        line, at = (cells[y * width : (y + 1) * width], x) if dx else (cells[x::width], y)
        if line.count(ins.QUOTE) % 2:
            behind = (line[:at][::-1] if dx + dy > 0 else line[at + 1 :]) + (
                line[at + 1 :][::-1] if dx + dy > 0 else line[:at]
            )
            if direction == ins.RIGHT and y == 0:
                behind.insert(x, ord(">"))  # the program starts here, moving right
            if _follows_an_opening_quote(behind[:_FARTHEST].tolist(), direction):
                return True
    return False


def _follows_an_opening_quote(behind: list[int], direction: int) -> bool:
    """Whether there is an odd number of quotes since a cell that could send the pointer this way.

    `behind` is the cells that the pointer has come over, nearest first.
    """
    quotes = 0
    for op, before in zip(behind, [*behind[1:], ins.SPACE], strict=False):
        if before == ins.BRIDGE:
            continue
        if op == ins.QUOTE:
            quotes += 1
        elif quotes == 0 or quotes % 2:  # otherwise this cell is inside a string that was closed
            if ins.ARROWS.get(op) == direction or direction in ins.BRANCHES.get(op, ()) or op == ins.RANDOM:
                return quotes > 0
            if op in ins.ARROWS or op in ins.BRANCHES or op == ins.HALT:
                return False
    return False
