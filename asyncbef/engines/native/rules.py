"""What native code is told at run time of a run's dialect and input."""

from enum import IntFlag, auto
from functools import cache


class Rule(IntFlag):
    """The flags that tell native code how a run's dialect behaves."""

    UNICODE = auto()
    ZERO_QUOTIENT = auto()
    ZERO_REMAINDER = auto()
    SKIP_TO_NUMBER = auto()
    NUMBER_AT_END = auto()
    """`&` may meet the end of the input without that being a slip."""
    ZERO_AT_END = auto()
    NUMBER_SPACE = auto()


@cache
def rules_of(
    unicode: bool, div_zero: str, numbers: str, eof: str, number_space: bool, number_at_end: bool
) -> int:
    return int(
        Rule.UNICODE * unicode
        | Rule.ZERO_QUOTIENT * (div_zero == "zero")
        | Rule.ZERO_REMAINDER * (div_zero != "fault")
        | Rule.SKIP_TO_NUMBER * (numbers == "skip")
        | Rule.ZERO_AT_END * (eof == "zero")
        | Rule.NUMBER_SPACE * number_space
        | Rule.NUMBER_AT_END * number_at_end
    )
