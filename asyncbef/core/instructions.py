"""The instruction set: each instruction's cell value and stack effect."""

SPACE, QUOTE, BRIDGE, HALT = b' "#@'
ADD, SUBTRACT, MULTIPLY, DIVIDE, MODULO, GREATER, NOT = b"+-*/%`!"
DUPLICATE, SWAP, DISCARD = b":\\$"
IF_HORIZONTAL, IF_VERTICAL, RANDOM = b"_|?"
GET, PUT = b"gp"
WRITE_NUMBER, WRITE_CHAR, READ_NUMBER, READ_CHAR = b".,&~"
ZERO, NINE = b"09"
DIGITS = frozenset(range(ZERO, NINE + 1))

# In the order that `?` draws them.
RIGHT, LEFT, UP, DOWN = range(4)
DIRECTION_NAMES = ("right", "left", "up", "down")
VECTORS = ((1, 0), (-1, 0), (0, -1), (0, 1))
ARROWS = dict(zip(b"><^v", (RIGHT, LEFT, UP, DOWN), strict=True))

# The direction for zero, and for any other value.
BRANCHES = {IF_HORIZONTAL: (RIGHT, LEFT), IF_VERTICAL: (DOWN, UP)}

# (values popped, values pushed). A cell that is not in this table does nothing.
EFFECTS = {
    op: effect
    for ops, effect in {
        b'><^v?"#@': (0, 0),
        b"0123456789&~": (0, 1),
        b"_|$.,": (1, 0),
        b"!": (1, 1),
        b":": (1, 2),
        b"+-*/%`g": (2, 1),
        b"\\": (2, 2),
        b"p": (3, 0),
    }.items()
    for op in ops
}


def reverse(direction: int) -> int:
    return direction ^ 1
