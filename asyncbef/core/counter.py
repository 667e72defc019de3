"""The program counter as one integer, which is cheap to hash, return and compare.

It packs a cell's index in the playfield, the direction, and whether string mode is on.
"""

from .instructions import DOWN, LEFT, RIGHT

QUOTING = 1  # the bit for string mode


def pack(index: int, direction: int, quoting: bool) -> int:
    return index << 3 | direction << 1 | quoting


def unpack(pc: int) -> tuple[int, int, bool]:
    return pc >> 3, pc >> 1 & 3, pc & 1 == 1


def straight_line(index: int, direction: int, width: int, size: int) -> tuple[int, int, int]:
    """How to go straight on from a cell: `(delta, edge, restart)`.

    Add `delta` to the index for each move. On reaching `edge`, wrap round to `restart`.
    """
    x = index % width
    if direction == RIGHT:
        return 1, index - x + width, index - x
    if direction == LEFT:
        return -1, index - x - 1, index - x + width - 1
    if direction == DOWN:
        return width, x + size, x
    return -width, x - width, x + size - width
