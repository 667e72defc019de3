"""What hints learn from a playfield alone: where a program can still go, and what was meant as text."""

import re
import sys
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

from . import instructions as ins
from .counter import QUOTING
from .program import Program, layout_of

# The search goes by straight stretches of path. These two bound its work on any playfield.
_MOST_STRETCHES = 200
_LONGEST_STRETCH = 40

# These bound the search for a missing quote: the cells in a line, and those looked at one by one.
_LONGEST_LINE, _FARTHEST = 4096, 128
_TURNS = frozenset((*ins.ARROWS, *ins.BRANCHES, ins.RANDOM, ins.HALT))


# A heading is the low three bits of a counter: its direction, and whether string mode is on.
# A move is `(dx, dy, the new heading)`.
Moves = tuple[tuple[int, int, int], ...]


class _Rule(NamedTuple):
    """The moves that are possible at one heading."""

    dx: int
    dy: int
    onward: Moves
    turns: dict[int, Moves]
    """The instructions that end a stretch. Those that end the search have no moves."""
    find_turn: Callable[[bytes], re.Match[bytes] | None]


class Path(NamedTuple):
    """The extent of a path through the playfield that the program can never leave."""

    first: tuple[int, int]
    """Its first cell in reading order."""
    columns: tuple[int, int]
    rows: tuple[int, int]
    wraps: bool


def endless_path(program: Program, pc: int, others: frozenset[int], *, reflects: bool) -> Path | None:
    """The path ahead of the counter, if it is certain that no `@`, no `p` and none of `others` is on it."""
    cells, width, height = layout_of(program).cells, program.width, program.height
    # Only each cell's low byte is scanned. A wider value that looks like an instruction just ends a stretch.
    low_bytes = slice(0 if sys.byteorder == "little" else cells.itemsize - 1, None, cells.itemsize)
    rules = _rules(reflects, others)
    starts, seen, ends, wraps = [pc], {pc}, [], False
    for start in starts:
        index = start >> 3
        dx, dy, onward, turns, find_turn = rules[start & 7]
        if (moves := turns.get(cells[index])) is None:
            delta = dx + dy * width
            if dx:
                room = width - index % width if dx > 0 else index % width + 1
            else:
                room = height - index // width if dy > 0 else index // width + 1
            stop = index + delta * (room if room < _LONGEST_STRETCH else _LONGEST_STRETCH)
            found = find_turn(cells[index : stop if stop >= 0 else None : delta].tobytes()[low_bytes])
            index = index + delta * found.start() if found else stop - delta
            ends.append(index)
            moves = turns.get(cells[index], onward)
        if not moves:
            return None
        x, y = index % width, index // width
        for dx, dy, heading in moves:
            to_x, to_y = x + dx, y + dy
            if not (0 <= to_x < width and 0 <= to_y < height):
                wraps, to_x, to_y = True, to_x % width, to_y % height
            if (to := (to_y * width + to_x) << 3 | heading) not in seen:
                seen.add(to)
                starts.append(to)
        if len(starts) > _MOST_STRETCHES:
            return None
    ends += [start >> 3 for start in starts]
    columns = [index % width for index in ends]
    top, x = divmod(min(ends), width)
    return Path((x, top), (min(columns), max(columns)), (top, max(ends) // width), wraps)


@lru_cache(maxsize=64)
def _rules(reflects: bool, others: frozenset[int]) -> list[_Rule]:
    return [_rule(heading, reflects, others) for heading in range(8)]


def _rule(heading: int, reflects: bool, others: frozenset[int]) -> _Rule:
    ahead, quoting = heading >> 1, heading & QUOTING
    turns: dict[int, Moves] = {ins.QUOTE: _moves(ahead, quoting=quoting ^ QUOTING)}
    if not quoting:
        turns |= {op: _moves(direction) for op, direction in ins.ARROWS.items() if direction != ahead}
        turns |= {op: _moves(*directions) for op, directions in ins.BRANCHES.items()}
        turns[ins.RANDOM] = _moves(*ins.ARROWS.values())
        turns[ins.BRIDGE] = _moves(ahead, distance=2)
        if reflects:
            turns[ins.READ_CHAR] = turns[ins.READ_NUMBER] = _moves(ahead, ins.reverse(ahead))
        turns |= dict.fromkeys((ins.HALT, ins.PUT, *others), ())
    pattern = re.compile(b"[%s]" % re.escape(bytes(turns)))
    return _Rule(*ins.VECTORS[ahead], _moves(ahead, quoting=quoting), turns, pattern.search)


def _moves(*directions: int, distance: int = 1, quoting: int = 0) -> Moves:
    vectors = {direction: ins.VECTORS[direction] for direction in directions}
    return tuple((distance * dx, distance * dy, way << 1 | quoting) for way, (dx, dy) in vectors.items())


def is_in_a_word(program: Program, cell: int) -> bool:
    """Whether a cell is one of several letters in a row, other than a pair such as Funge-98's `ff`."""
    cells, x = layout_of(program).cells, cell % program.width
    values = (cells[cell + dx] if 0 <= x + dx < program.width else 0 for dx in range(-2, 3))
    near = bytes(value if 0 < value < 128 else 0 for value in values)
    pair = re.search(b"[A-Za-z]{2}", near[1:4])
    return bool(re.search(b"[A-Za-z]{3}", near) or (pair and pair[0].strip(b"abcdefgpv")))


def lacks_a_quote(program: Program, cell: int) -> bool:
    """Whether a cell was executed because a quote is missing.

    A string with one quote runs round the edge of the playfield and is closed by an opening quote. The
    pointer executes the text that was meant to be inside it, either before it meets that string or after.
    """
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
