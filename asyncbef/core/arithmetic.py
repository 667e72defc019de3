"""Signed 64-bit arithmetic, and the other rules that turn one value into another."""

from collections.abc import Callable

from .instructions import ADD, DIVIDE, GREATER, MODULO, MULTIPLY, SUBTRACT

LOWEST = -(2**63)
HIGHEST = 2**63 - 1
MASK = 2**64 - 1

# `?` is this linear congruential generator. Changing it would break every recorded seed.
RANDOM_MULTIPLIER = 6364136223846793005
RANDOM_INCREMENT = 1442695040888963407

CELL_RANGES = {"int8": (-128, 127), "uint8": (0, 255), "int64": (LOWEST, HIGHEST)}


def wrap(value: int) -> int:
    return value if LOWEST <= value <= HIGHEST else ((value - LOWEST) & MASK) + LOWEST


def divide(b: int, a: int) -> int:
    """Round toward zero. A zero divisor gives 0; the dialects that differ check for it first."""
    if a == 0:
        return 0
    return wrap(b // a) if (b < 0) == (a < 0) else -(-b // a)


def remainder(b: int, a: int) -> int:
    """The remainder of `divide`, which has the sign of `b`."""
    if a == 0:
        return 0
    return b % abs(a) if b >= 0 else -(-b % abs(a))


BINARY: dict[int, Callable[[int, int], int]] = {
    ADD: lambda b, a: wrap(b + a),
    SUBTRACT: lambda b, a: wrap(b - a),
    MULTIPLY: lambda b, a: wrap(b * a),
    DIVIDE: divide,
    MODULO: remainder,
    GREATER: lambda b, a: 1 if b > a else 0,
}


def to_cell(value: int, cell: str) -> int:
    """Cut a stack value to the cell type."""
    low, high = CELL_RANGES[cell]
    return value if low <= value <= high else ((value - low) & 0xFF) + low


def encode_char(value: int, unicode: bool) -> bytes:
    """What `,` writes."""
    if not unicode:
        return bytes((value & 0xFF,))
    valid = 0 <= value <= 0x10FFFF and not 0xD800 <= value <= 0xDFFF
    return chr(value if valid else 0xFFFD).encode()
