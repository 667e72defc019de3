"""The functions that native code calls for numbers, and for characters beyond ASCII.

A writer takes the frame, the count of bytes written and a value, and returns the new count. A reader takes
the frame and the count of bytes read. It returns a value and the new count, which is -1 if the case is
one for the Python interpreter.

They serve every dialect, so they test its `Rule`s at run time. The native interpreter does too.
"""

from collections.abc import Callable
from enum import IntFlag, auto
from functools import cache

from ...core.input import SAFE_DIGITS
from ...core.instructions import VISIBLE
from ...core.state import NOT_A_NUMBER
from .memory import Access
from .text import Text

WRITER = "i64 @{}(ptr %frame, i64 {}, i64 {})"
TEST = "i1 @{}(ptr %frame, i64 {})"
READER = "{{i64, i64}} @{}(ptr %frame, i64 {})"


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


def write_number(text: Text, access: Access) -> None:
    def drop_digit() -> str:
        """Take the last digit off `rest`, and return it. `rest` keeps its sign, so the lowest value works."""
        rest = text.get("rest")
        text.set("rest", access.divide(rest, "10", remainder=False))
        return access.divide(rest, "10", remainder=True)

    def repeat_while_digits_remain(loop: str, after: str) -> None:
        more = text.value(f"icmp ne i64 {text.get('rest')}, 0")
        text.branch(more, loop, after)
        text.start(after)

    _define(text, WRITER.format("write_number", "%start", "%number"))
    text.line("%rest = alloca i64\n%at = alloca i64")
    negative = text.value("icmp slt i64 %number, 0")
    access.store_ring("output", "%start", str(ord("-")))  # a digit replaces it if the number is not negative
    text.set("at", text.value(f"add i64 %start, {text.value(f'zext i1 {negative} to i64')}"))
    text.set("rest", "%number")
    text.jump("measure")

    text.start("measure")
    drop_digit()
    text.add("at", 1)
    repeat_while_digits_remain("measure", "measured")
    end = text.add("at", -1)
    access.store_ring("output", end, str(ord(" ")))
    text.set("rest", "%number")
    text.jump("fill")

    text.start("fill")
    digit = drop_digit()
    digit = text.value(f"select i1 {negative}, i64 {text.value(f'sub i64 0, {digit}')}, i64 {digit}")
    character = text.value(f"add i64 {digit}, {ord('0')}")
    access.store_ring("output", text.add("at", -1), character)
    repeat_while_digits_remain("fill", "filled")
    space = text.select(access.is_set("rules", Rule.NUMBER_SPACE), 1, 0)
    text.line(f"ret i64 {text.value(f'add i64 {end}, {space}')}")
    text.line("}")


def write_code_point(text: Text, access: Access) -> None:
    """For a value that is not ASCII. It needs room for four bytes."""
    value = text.value
    _define(text, WRITER.format("write_code_point", "%start", "%given"))
    point = text.select(_is_scalar(text, "%given"), "%given", 0xFFFD)
    three, four = value(f"icmp ugt i64 {point}, {0x7FF}"), value(f"icmp ugt i64 {point}, {0xFFFF}")
    size = text.select(four, 4, text.select(three, 3, 2))
    shift = value(f"mul i64 {size}, 6")
    for index in range(4):  # the bytes past its size are not counted
        shift = value(f"and i64 {value(f'sub i64 {shift}, 6')}, 63")
        bits = value(f"lshr i64 {point}, {shift}")
        marker = text.select(four, 0xF0, text.select(three, 0xE0, 0xC0)) if index == 0 else 0x80
        byte = value(f"or i64 {value(f'and i64 {bits}, 63')}, {marker}")
        access.store_ring("output", value(f"add i64 %start, {index}"), byte)
    text.line(f"ret i64 {value(f'add i64 %start, {size}')}")
    text.line("}")


def read_rare_char(text: Text, access: Access) -> None:
    """For the end of the input, and for UTF-8 that is whole and valid."""
    value = text.value
    _define(text, READER.format("read_rare_char", "%start"))
    available = value(f"sub i64 {access.load_field('input_size')}, %start")
    text.branch(value(f"icmp sle i64 {available}, 0"), "end", "decode")
    text.start("end")
    _give(
        text, _end_value(text, access), "%start", _count_end_read(text, access, access.is_set("input_ended"))
    )

    text.start("decode")
    lead = _byte(text, access, "%start")
    three, four = value(f"icmp uge i64 {lead}, {0xE0}"), value(f"icmp uge i64 {lead}, {0xF0}")
    size = text.select(four, 4, text.select(three, 3, 2))
    # A lead byte that is out of range gives a point that is.
    point = value(f"sub i64 {lead}, {text.select(four, 0xF0, text.select(three, 0xE0, 0xC0))}")
    valid = value(f"icmp sle i64 {size}, {available}")
    for index, present in enumerate(("true", three, four), 1):
        byte = _byte(text, access, value(f"add i64 %start, {index}"))
        bits = value(f"xor i64 {byte}, {0x80}")
        follows = value(f"select i1 {present}, i1 {value(f'icmp ult i64 {bits}, 64')}, i1 true")
        valid = value(f"and i1 {valid}, {follows}")
        point = text.select(present, value(f"or i64 {value(f'shl i64 {point}, 6')}, {bits}"), point)
    shortest = value(f"icmp sge i64 {point}, {text.select(four, 0x10000, text.select(three, 0x800, 0x80))}")
    valid = value(f"and i1 {valid}, {value(f'and i1 {shortest}, {_is_scalar(text, point)}')}")
    _give(text, point, value(f"add i64 %start, {size}"), valid)
    text.line("}")


def read_number(text: Text, access: Access) -> None:
    """For a number whose end is in the ring, and that cannot overflow."""
    value = text.value
    _define(text, READER.format("read_number", "%start"))
    text.line("%at = alloca i64\n%magnitude = alloca i64")
    size, skips = access.load_field("input_size"), access.is_set("rules", Rule.SKIP_TO_NUMBER)
    text.set("at", "%start")
    text.set("magnitude", "0")

    def peek() -> str:
        """The next byte, or -1 at the end of the ring."""
        at = text.get("at")
        return text.select(value(f"icmp slt i64 {at}, {size}"), _byte(text, access, at), -1)

    def repeat_while(condition: str, loop: str, after: str) -> None:
        text.set("at", value(f"add i64 {text.get('at')}, {value(f'zext i1 {condition} to i64')}"))
        text.branch(condition, loop, after)
        text.start(after)

    text.jump("blanks")
    text.start("blanks")
    byte = peek()
    control = value(f"icmp ult i64 {value(f'sub i64 {byte}, 9')}, 5")
    blank = value(f"or i1 {control}, {value(f'icmp eq i64 {byte}, 32')}")
    other = value(f"icmp uge i64 {value(f'sub i64 {byte}, 48')}, 10")
    other = value(f"and i1 {other}, {value(f'icmp sge i64 {byte}, 0')}")
    repeat_while(value(f"select i1 {skips}, i1 {other}, i1 {blank}"), "blanks", "sign")
    at = text.get("at")
    # Skipping has passed over any sign already.
    skipped = text.select(
        value(f"icmp sgt i64 {at}, %start"), _byte(text, access, value(f"sub i64 {at}, 1")), 0
    )
    negative = value(f"icmp eq i64 {text.select(skips, skipped, byte)}, {ord('-')}")
    minus, plus = (value(f"icmp eq i64 {byte}, {ord(sign)}") for sign in "-+")
    first = value(f"add i64 {at}, {text.flag(f'or i1 {minus}, {plus}')}")
    text.set("at", first)
    text.jump("digits")

    text.start("digits")
    byte, magnitude = peek(), text.get("magnitude")
    digit = value(f"sub i64 {byte}, {ord('0')}")
    is_digit = value(f"icmp ult i64 {digit}, 10")
    text.set("magnitude", value(f"add i64 {value(f'mul i64 {magnitude}, 10')}, {digit}"))
    repeat_while(is_digit, "digits", "done")
    end = text.get("at")
    count = value(f"sub i64 {end}, {first}")
    ended, more = access.is_set("input_ended"), value(f"icmp sge i64 {byte}, 0")
    text.branch(value(f"icmp eq i64 {count}, 0"), "missing", "found")

    text.start("found")
    whole = value(
        f"and i1 {value(f'or i1 {more}, {ended}')}, {value(f'icmp ule i64 {count}, {SAFE_DIGITS}')}"
    )
    _give(text, text.select(negative, value(f"sub i64 0, {magnitude}"), magnitude), end, whole)
    text.start("missing")
    text.branch(more, "no_number", "end")
    text.start("no_number")
    _give(text, "-1", end, access.is_set("noted", NOT_A_NUMBER))
    text.start("end")
    allowed = value(f"and i1 {ended}, {access.is_set('rules', Rule.NUMBER_AT_END)}")
    _give(text, _end_value(text, access), end, _count_end_read(text, access, allowed))
    text.line("}")


def is_visible(text: Text, access: Access) -> None:
    _define(text, TEST.format("is_visible", "%value"))
    found = "false"
    for first, last in VISIBLE:
        inside = text.value(f"icmp ule i64 {text.value(f'sub i64 %value, {first}')}, {last - first}")
        found = text.value(f"or i1 {found}, {inside}")
    counts = text.value(
        f"or i1 {text.value('icmp ult i64 %value, 128')}, {access.is_set('rules', Rule.UNICODE)}"
    )
    text.line(f"ret i1 {text.value(f'and i1 {found}, {counts}')}")
    text.line("}")


Routine = Callable[[Text, Access], None]


def _define(text: Text, signature: str) -> None:
    text.line(f"define internal {signature} nounwind noinline {{")


def _end_value(text: Text, access: Access) -> str:
    return text.select(access.is_set("rules", Rule.ZERO_AT_END), 0, -1)


def _count_end_read(text: Text, access: Access, allowed: str) -> str:
    """Return whether a read at the end of the input goes ahead."""
    left = access.load_field("end_reads")
    goes = text.value(f"and i1 {allowed}, {text.value(f'icmp sgt i64 {left}, 0')}")
    access.store_field("end_reads", text.select(goes, text.value(f"sub i64 {left}, 1"), left))
    return goes


def _byte(text: Text, access: Access, index: str) -> str:
    return text.value(f"zext i8 {access.load_ring('input', index)} to i64")


def _is_scalar(text: Text, point: str) -> str:
    surrogate = text.value(f"sub i64 {point}, {0xD800}")
    tests = text.value(f"icmp ule i64 {point}, {0x10FFFF}"), text.value(f"icmp uge i64 {surrogate}, {0x800}")
    return text.value(f"and i1 {', '.join(tests)}")


def _give(text: Text, result: str, count: str, succeeded: str) -> None:
    pair = text.value(f"insertvalue {{i64, i64}} undef, i64 {result}, 0")
    pair = text.value(f"insertvalue {{i64, i64}} {pair}, i64 {text.select(succeeded, count, -1)}, 1")
    text.line(f"ret {{i64, i64}} {pair}")
