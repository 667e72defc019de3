"""Telling whether a cell was executed because a quote is missing.

A string with one quote runs round the edge of the playfield and is closed by an opening quote. The pointer
executes the text that was meant to be inside it, either before it meets that string or after.
"""

from . import instructions as ins
from .program import Program, layout_of

# These bound the work on a very large playfield: the cells in a line, and those looked at one by one.
_LONGEST_LINE, _FARTHEST = 4096, 128
_TURNS = frozenset((*ins.ARROWS, *ins.BRANCHES, ins.RANDOM, ins.HALT))


def lacks_a_quote(program: Program, cell: int) -> bool:
    width, cells = program.width, layout_of(program).cells
    y, x = divmod(cell, width)
    for direction, (dx, dy) in enumerate(ins.VECTORS):
        if (width if dx else program.height) > _LONGEST_LINE:
            continue
        line, at = (cells[y * width : (y + 1) * width], x) if dx else (cells[x::width], y)
        if not line.count(ins.QUOTE) % 2:
            continue
        before, after = line[:at][::-1].tolist(), line[at + 1 :].tolist()
        passed, ahead = (before, after) if dx + dy > 0 else (after, before)
        start = [ord(">")] if direction == ins.RIGHT and y == 0 else []  # the program starts moving right
        behind = (passed + start + ahead[::-1])[:_FARTHEST]
        if _quotes_since_turn(behind, direction, text_as_code=True) or (
            _quotes_since_turn(behind, direction, text_as_code=False) is not None
            and _ends_in_a_string(ahead[:_FARTHEST])
        ):
            return True
    return False


def _quotes_since_turn(behind: list[int], direction: int, *, text_as_code: bool) -> int | None:
    """The quotes passed since a cell that could send the pointer this way; `None` if there is none.

    `behind` is the cells that the pointer has come over, nearest first. With `text_as_code`, the pointer has
    been round the edge, and is now between quotes that were meant to hold a string.
    """
    quotes = 0
    for op, before in zip(behind, [*behind[1:], ins.SPACE], strict=False):
        if before == ins.BRIDGE:
            continue
        if op == ins.QUOTE:
            quotes += 1
        elif op in _TURNS and (quotes == 0 or quotes % 2 == text_as_code):  # otherwise it is in a string
            if ins.ARROWS.get(op) == direction or direction in ins.BRANCHES.get(op, ()) or op == ins.RANDOM:
                return quotes
            return None
    return None


def _ends_in_a_string(ahead: list[int]) -> bool:
    """Whether the pointer goes straight on over these cells, and leaves them in string mode."""
    quoting = False
    for op in ahead:
        if op == ins.QUOTE:
            quoting = not quoting
        elif op in _TURNS and not quoting:
            return False
    return quoting
