"""The points on which Befunge-93 implementations differ, the presets, and how advice names them."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, NamedTuple

from .checks import check_choice, check_int, check_type, wrong_type
from .pickling import pickled_by_name

# Each cell type's `array` type code.
CELL_CODES = {"int8": "b", "uint8": "B", "int64": "q"}
# The values of each field that is a choice.
CHOICES = {
    "cell": tuple(CELL_CODES),
    "div_zero": ("ask", "zero", "fault"),
    "underflow": ("zero", "fault"),
    "numbers": ("strict", "skip"),
    "eof": ("minus_one", "reflect", "zero"),
}
DialectName = Literal["reference", "wide", "unicode", "compact"]


@pickled_by_name("width height grow cell div_zero underflow unicode keep_newlines numbers eof")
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
    numbers: Literal["strict", "skip"] = "strict"
    eof: Literal["minus_one", "reflect", "zero"] = "minus_one"
    number_space: bool = True

    def __post_init__(self) -> None:
        check_int("width", self.width, least=1)
        check_int("height", self.height, least=1)
        for name, choices in CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        for flag in ("grow", "unicode", "keep_newlines", "number_space"):
            check_type(flag, getattr(self, flag), bool)
        if self.unicode and self.cell != "int64":
            raise ValueError("unicode=True needs cell='int64', so that a cell can hold a code point")


DIALECT_FIELDS = tuple(field.name for field in fields(Dialect))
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


def adjust(dialect: Dialect, changes: dict[str, Any]) -> Dialect:
    """With some fields changed. `unicode` brings the cell type that it needs, unless another is named."""
    if changes.get("unicode") is True:
        changes = {"cell": "int64", **changes}
    return replace(dialect, **changes)


class Setting(NamedTuple):
    """A remedy: a value for a field of `Dialect`, or under the name `dialect`, a preset."""

    name: str
    value: str | int

    def __str__(self) -> str:
        if self.name == "dialect":
            return f"the '{self.value}' dialect"
        return f'{self.name}="{self.value}"' if isinstance(self.value, str) else f"{self.name}={self.value}"


USE_WIDE, USE_UNICODE = Setting("dialect", "wide"), Setting("dialect", "unicode")
# The pieces of a warning or a hint. Python and the command line each have their own way to write a setting.
Advice = tuple[str | Setting, ...]


def word(advice: Advice, spell: Callable[[Setting], str] = str) -> str:
    return "".join([piece if isinstance(piece, str) else spell(piece) for piece in advice])
