"""Slips: likely mistakes that the engines record as a program runs. `hints` puts them into words."""

from typing import NamedTuple

# Each is a bit in `State.noted`.
CELL_CUT, PUT_OUTSIDE, NOT_AN_INSTRUCTION, NOT_A_NUMBER, INPUT_ENDED = KINDS = tuple(1 << n for n in range(5))
CODES = dict(
    zip(KINDS, ("cell_cut", "put_outside", "not_an_instruction", "not_a_number", "input_ended"), strict=True)
)

# So many reads at the end of the input suggest that the program has not noticed it.
MANY_END_READS = 100


class Slip(NamedTuple):
    """The record of the first time that a run made one kind of likely mistake."""

    kind: int
    cell: int
    first: int
    """The value stored, the `x` written to, the character executed, the byte found, or the reads so far."""
    second: int
    """The `y` written to, or 1 if the input ended in a newline."""
