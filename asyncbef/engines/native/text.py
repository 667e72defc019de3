"""LLVM's textual form, a line at a time. llvmlite's own builder is several times slower."""


class Text:
    def __init__(self) -> None:
        self.lines: list[str] = []
        self._names = 0

    def line(self, instruction: str) -> None:
        self.lines.append(instruction)

    def value(self, instruction: str) -> str:
        name = f"%{self.new_name()}"
        self.lines.append(f"{name} = {instruction}")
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

    def add(self, variable: str, amount: int) -> str:
        """Add to a variable, and return its old value."""
        old = self.get(variable)
        self.set(variable, self.value(f"add i64 {old}, {amount:d}"))
        return old
