"""`.` in native code: a helper function that writes a number and a space to the output ring."""

from .memory import Access
from .text import Text

NUMBER_WRITER = "write_number"


def write_number_writer(text: Text, access: Access) -> None:
    """The function takes the frame, the count of bytes written and the number, and returns the new count."""

    def drop_digit() -> str:
        """Take the last digit off `rest`, and return it. `rest` keeps its sign, so the lowest value works."""
        rest = text.get("rest")
        text.set("rest", access.divide(rest, "10", remainder=False))
        return access.divide(rest, "10", remainder=True)

    def repeat_while_digits_remain(loop: str, after: str) -> None:
        more = text.value(f"icmp ne i64 {text.get('rest')}, 0")
        text.line(f"br i1 {more}, label %{loop}, label %{after}")
        text.start(after)

    text.line(
        f"define internal i64 @{NUMBER_WRITER}(ptr %frame, i64 %start, i64 %number) nounwind noinline {{"
    )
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
    access.store_ring("output", text.add("at", -1), text.value(f"trunc i64 {character} to i8"))
    repeat_while_digits_remain("fill", "filled")
    text.line(f"ret i64 {text.value(f'add i64 {end}, 1')}")
    text.line("}")
