"""Where a program can still go, whatever its stack holds."""

from typing import NamedTuple

from . import instructions as ins
from .state import State

# The search gives up after this many steps, which take a few milliseconds.
_MOST_STEPS = 8_000


class Path(NamedTuple):
    cells: set[tuple[int, int]]
    wraps: bool


def endless_path(state: State) -> Path | None:
    """The cells ahead of the counter, if it is certain that no `@` is among them and no `p` could add one."""
    cells, width, height = state.cells, state.width, state.height
    reads = (ins.READ_CHAR, ins.READ_NUMBER) if state.dialect.eof == "reflect" else ()
    pending = [(*state.position, state.pc >> 1 & 3, bool(state.pc & 1))]
    seen, wraps = set(pending), False
    while pending:
        x, y, direction, quoting = pending.pop()
        op, distance = cells[y * width + x], 1
        directions: tuple[int, ...] = (direction,)
        if op == ins.QUOTE:
            quoting = not quoting
        elif quoting or op == ins.SPACE:
            pass
        elif op in (ins.HALT, ins.PUT):
            return None
        elif op in ins.ARROWS:
            directions = (ins.ARROWS[op],)
        elif op == ins.BRIDGE:
            distance = 2
        elif op == ins.RANDOM:
            directions = tuple(ins.ARROWS.values())
        elif op in reads:
            directions = direction, ins.reverse(direction)
        else:
            directions = ins.BRANCHES.get(op, directions)
        for direction in directions:
            dx, dy = ins.VECTORS[direction]
            to_x, to_y = x + distance * dx, y + distance * dy
            wraps = wraps or not (0 <= to_x < width and 0 <= to_y < height)
            if (to := (to_x % width, to_y % height, direction, quoting)) not in seen:
                seen.add(to)
                pending.append(to)
        if len(seen) > _MOST_STEPS:
            return None
    return Path({(x, y) for x, y, _, _ in seen}, wraps)
