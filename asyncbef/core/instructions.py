"""The instruction set: each instruction's cell value and stack effect, and which other values are visible."""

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

# The ranges of code points that print as something visible. They are fixed here so that native code can
# test the same ones, whatever Python's version of Unicode.
VISIBLE = (
    (0x21, 0x7E),
    (0xA1, 0xAC),
    (0xAE, 0x61B),
    (0x61D, 0x1FFF),
    (0x2010, 0x2027),
    (0x2030, 0x205E),
    (0x2070, 0x2FFF),
    (0x3001, 0xD7FF),
    (0xF900, 0xFDFF),
    (0xFE10, 0xFEFE),
    (0xFF00, 0x3FFFF),
)


def reverse(direction: int) -> int:
    return direction ^ 1


def is_visible(value: int, unicode: bool) -> bool:
    if value < 0x7F:
        return value > 0x20
    return unicode and any(first <= value <= last for first, last in VISIBLE)
