"""Where a program can still go, whatever its stack holds."""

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
