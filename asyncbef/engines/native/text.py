"""LLVM's textual form, a line at a time. llvmlite's own builder is several times slower."""

from collections.abc import Iterator
from contextlib import contextmanager


class Text:
    """A buffer of LLVM source, with helpers that write common instructions."""

    def __init__(self) -> None:
        self.lines: list[str] = []
        self._constants: list[str] = []
        self._names = 0

    def line(self, instruction: str) -> None:
        self.lines.append(instruction)

    def value(self, instruction: str) -> str:
        name = f"%v{len(self.lines)}"
        self.lines.append(f"{name} = {instruction}")
        return name

    def constant(self, definition: str) -> str:
        """Define a global constant, and return its address."""
        name = f"@{self.new_name()}"
        self._constants.append(f"{name} = private constant {definition}")
        return name

    def new_name(self) -> str:
        self._names += 1
        return f"n{self._names}"

    def start(self, label: str) -> None:
        self.lines.append(f"{label}:")

    def jump(self, label: str) -> None:
        self.lines.append(f"br label %{label}")

    def get(self, variable: str) -> str:
        """Variables are named stack slots, which LLVM turns into registers."""
        return self.value(f"load i64, ptr %{variable}")

    def set(self, variable: str, value: str) -> None:
        self.lines.append(f"store i64 {value}, ptr %{variable}")

    def add(self, variable: str, amount: int | str) -> str:
        """Add to a variable, and return its old value."""
        old = self.get(variable)
        self.set(variable, self.value(f"add i64 {old}, {amount}"))
        return old

    def flag(self, comparison: str) -> str:
        return self.value(f"zext i1 {self.value(comparison)} to i64")

    def select(self, condition: str, then: object, otherwise: object) -> str:
        return self.value(f"select i1 {condition}, i64 {then}, i64 {otherwise}")

    def branch(self, condition: str, then: str, otherwise: str, *, seldom: bool = False) -> None:
        self.lines.append(f"br i1 {condition}, label %{then}, label %{otherwise}{', !prof !0' * seldom}")

    def switch(self, selector: str, cases: dict[int, str], otherwise: str) -> None:
        """A single case is written as a branch, which LLVM compiles faster when it is not optimizing."""
        if len(cases) == 1:
            [(value, label)] = cases.items()
            self.branch(self.value(f"icmp eq i64 {selector}, {value:d}"), label, otherwise)
        else:
            arms = " ".join(f"i64 {value:d}, label %{label}" for value, label in cases.items())
            self.line(f"switch i64 {selector}, label %{otherwise} [{arms}]")

    def seldom(self, condition: str, label: str) -> None:
        """Go to `label` if the condition holds, which is not expected. Otherwise carry on."""
        onward = self.new_name()
        self.branch(condition, label, onward, seldom=True)
        self.start(onward)

    @contextmanager
    def when(self, condition: str) -> Iterator[None]:
        """What is written inside runs only if the condition holds, which is not expected."""
        then, onward = self.new_name(), self.new_name()
        self.branch(condition, then, onward, seldom=True)
        self.start(then)
        yield
        self.jump(onward)
        self.start(onward)

    def module(self) -> str:
        return "\n".join([*self.lines, *self._constants, '!0 = !{!"branch_weights", i32 1, i32 2000}'])
