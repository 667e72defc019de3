"""The points on which Befunge-93 implementations differ, and the presets."""

from dataclasses import dataclass
from typing import Literal

from .checks import check_choice, check_int, check_type, wrong_type

# Each cell type's `array` type code.
CELL_CODES = {"int8": "b", "uint8": "B", "int64": "q"}
DIV_ZERO_RULES = ("ask", "zero", "fault")
UNDERFLOW_RULES = ("zero", "fault")


@dataclass(frozen=True, kw_only=True, slots=True)
class Dialect:
    """A variant of the language. The defaults are the reference interpreter's."""

    width: int = 80
    height: int = 25
    grow: bool = False
    cell: Literal["int8", "uint8", "int64"] = "int8"
    div_zero: Literal["ask", "zero", "fault"] = "ask"
    underflow: Literal["zero", "fault"] = "zero"
    unicode: bool = False
    keep_newlines: bool = False

    def __post_init__(self) -> None:
        check_int("width", self.width, least=1)
        check_int("height", self.height, least=1)
        check_choice("cell", self.cell, CELL_CODES)
        check_choice("div_zero", self.div_zero, DIV_ZERO_RULES)
        check_choice("underflow", self.underflow, UNDERFLOW_RULES)
        for flag in ("grow", "unicode", "keep_newlines"):
            check_type(flag, getattr(self, flag), bool)
        if self.unicode and self.cell != "int64":
            raise ValueError("unicode=True needs cell='int64', so that a cell can hold a code point")


PRESETS = {
    "reference": Dialect(),
    "wide": Dialect(grow=True, cell="int64", div_zero="zero"),
    "unicode": Dialect(grow=True, cell="int64", div_zero="zero", unicode=True),
    "compact": Dialect(width=41, keep_newlines=True, underflow="fault"),
}


def to_dialect(dialect: object) -> Dialect:
    if isinstance(dialect, Dialect):
        return dialect
    if not isinstance(dialect, str):
        raise wrong_type("dialect", "a Dialect or a preset's name", dialect)
    return PRESETS[check_choice("dialect", dialect, PRESETS)]
