"""Host calls: the application's own instructions."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from .arithmetic import HIGHEST, LOWEST, encode_char, to_cell
from .checks import check_int, check_type, wrong_type
from .dialect import Dialect
from .instructions import EFFECTS
from .pickling import pickled_by_name

# The most stack values that a call pops or pushes, with its strings. Like any step, it must be bounded.
MAX_CALL_VALUES = 65_535

Kinds = tuple[type[int] | type[str], ...]
KINDS_BY_NAME: dict[str, type[int] | type[str]] = {"int": int, "str": str}
Values = int | type[int] | type[str] | Kinds


@pickled_by_name("function pops pushes ends_turn")
@dataclass(frozen=True, slots=True)
class HostCall:
    """An instruction that calls `function(process, *args)`, which may be sync or async.

    `pops` and `pushes` are each a count of ints; or `int`, `str` or a tuple of those, in the order pushed.
    The function returns `None`, one value, or a tuple. With `ends_turn`, the call ends the program's part
    in the tick, or outside ticks its turn. In a tick, the call uses `cost` of the program's steps.
    """

    function: Callable[..., Any]
    pops: Values = 0
    pushes: Values = 0
    ends_turn: bool = field(default=False, kw_only=True)
    cost: int = field(default=1, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise wrong_type("function", "callable", self.function)
        to_signature("", self.pops, self.pushes, self.ends_turn)
        check_int("cost", self.cost, least=1)


HostCalls = Mapping[str, HostCall]


class PendingCall(NamedTuple):
    """The call that a machine waits on."""

    name: str
    args: tuple[Any, ...]


class Signature(NamedTuple):
    """A host call's effect on the stack. Where all its values are ints, `pops` and `pushes` are counts."""

    name: str
    pops: int | Kinds
    pushes: int | Kinds
    ends_turn: bool

    @property
    def effect(self) -> tuple[int, int]:
        """As in `EFFECTS`. What a call that pops a string does depends on the stack: see `measure`."""
        return (self.pops, count_of(self.pushes)) if isinstance(self.pops, int) else (0, 0)

    def measure(self, stack: list[int]) -> tuple[int, bool]:
        """How many values it would pop, and whether it would want an int from an empty stack."""
        spans = self._spans(stack)
        return len(stack) - spans[0][1], any(kind is int and start == end for kind, start, end in spans)

    def _spans(self, stack: list[int]) -> list[tuple[type, int, int]]:
        """Each argument's type, and its range of stack indexes. Raises `ValueError` if they are too long."""
        assert not isinstance(self.pops, int)
        spans: list[tuple[type, int, int]] = []
        end, deepest = len(stack), len(stack) - MAX_CALL_VALUES
        for kind in reversed(self.pops):
            start = max(end - 1, 0) if kind is int else _string_start(stack, end, deepest)
            if start < deepest:
                raise ValueError(
                    f"the arguments of call {self.name!r} are over {MAX_CALL_VALUES:,} values long; "
                    "push a 0 before a string"
                )
            spans.append((kind, start, end))
            end = start
        return spans[::-1]

    def arguments(self, stack: list[int], dialect: Dialect) -> list[Any]:
        pops = self.pops
        if isinstance(pops, int):
            return stack[len(stack) - pops :] if len(stack) >= pops else [0] * (pops - len(stack)) + stack
        return [
            sum(stack[start:end]) if kind is int else _to_text(stack[start:end], dialect)
            for kind, start, end in self._spans(stack)
        ]

    def apply(self, stack: list[int], answer: object, dialect: Dialect, limit: int) -> bool:
        """Pop the arguments and push the answer; or return False if that would pass `limit`.

        Raises `TypeError` or `ValueError`, and changes nothing, if the answer does not suit the call.
        """
        name, pops, pushes, _ = self
        values = () if answer is None else answer if isinstance(answer, tuple) else (answer,)
        if len(values) != pushes:
            values = _to_values(name, values, pushes, dialect)
        else:
            for value in values:
                if type(value) is not int or not LOWEST <= value <= HIGHEST:
                    values = _to_values(name, values, pushes, dialect)
                    break
        kept = len(stack) - (pops if isinstance(pops, int) else self.measure(stack)[0])
        if kept < 0:
            kept = 0
        if kept + len(values) > limit:
            return False
        stack[kept:] = values
        return True


Signatures = Mapping[int, Signature]  # by cell value


def count_of(values: int | Kinds) -> int:
    return values if isinstance(values, int) else len(values)


def kinds_of(values: int | Kinds) -> Kinds:
    return (int,) * values if isinstance(values, int) else values


def is_bindable(value: int) -> bool:
    return ord("!") <= value <= ord("~") and value not in EFFECTS


def to_signatures(calls: object) -> Signatures:
    """Check a mapping from characters to `HostCall`s, `Signature`s or `(pops, pushes)` pairs."""
    if not isinstance(calls, Mapping):
        raise wrong_type("calls", "a mapping from characters to HostCall", calls)
    signatures = {}
    for name, call in calls.items():
        if not isinstance(name, str):
            raise wrong_type("each key of calls", "a character", name)
        if len(name) != 1 or not is_bindable(ord(name)):
            raise ValueError(
                f"calls cannot bind {name!r}; pick one printable ASCII character that is not "
                "an instruction or a space, such as a capital letter"
            )
        if isinstance(call, HostCall | Signature):
            signatures[ord(name)] = to_signature(name, call.pops, call.pushes, call.ends_turn)
        elif isinstance(call, tuple) and len(call) == 2:
            signatures[ord(name)] = to_signature(name, call[0], call[1], False)
        else:
            raise wrong_type(f"calls[{name!r}]", "a HostCall", call)
    return signatures


def to_signature(name: str, pops: object, pushes: object, ends_turn: object) -> Signature:
    return Signature(
        name,
        _check_values("pops", pops),
        _check_values("pushes", pushes),
        check_type("ends_turn", ends_turn, bool),
    )


def _check_values(name: str, given: object) -> int | Kinds:
    values: int | Kinds
    if isinstance(given, int):
        values = check_int(name, given)
    else:
        kinds: tuple[Any, ...] = given if isinstance(given, tuple) else (given,)
        if not all(kind is int or kind is str for kind in kinds):
            raise wrong_type(name, "a count, int, str, or a tuple of int and str", given)
        values = kinds if str in kinds else len(kinds)
    if count_of(values) > MAX_CALL_VALUES:
        raise ValueError(f"{name} must be at most {MAX_CALL_VALUES}, not {count_of(values)}")
    return values


def _string_start(stack: list[int], end: int, deepest: int) -> int:
    """The index of the 0 under the string that ends at `end`, or else the bottom, or one below `deepest`."""
    size = 32
    while end > 0 and end >= deepest:
        window = stack[max(end - size, 0) : end]
        if 0 in window:
            return end - 1 - window[::-1].index(0)
        end, size = end - len(window), 2 * size
    return end


def _to_text(values: list[int], dialect: Dialect) -> str:
    if dialect.unicode:
        return b"".join([encode_char(value, True) for value in reversed(values) if value]).decode()
    return bytes([value & 0xFF for value in reversed(values) if value]).decode(errors="replace")


def _to_values(
    name: str, answer: tuple[object, ...], pushes: int | Kinds, dialect: Dialect
) -> tuple[int, ...]:
    subject, kinds = f"the answer to call {name!r}", kinds_of(pushes)
    values: list[int] = []
    for value, kind in zip(answer, kinds + (int,) * len(answer), strict=False):
        if not isinstance(value, kind):
            raise wrong_type(
                subject, "a str there" if kind is str else "None, an int or a tuple of ints", value
            )
        if isinstance(value, str):
            if "\0" in value:
                raise ValueError(f"{subject} has a NUL character, which would end its string; remove it")
            text = value[:MAX_CALL_VALUES].encode(errors="replace")
            codes = (
                list(map(ord, text.decode())) if dialect.unicode else [to_cell(b, dialect.cell) for b in text]
            )
            values += 0, *reversed(codes)
        elif isinstance(value, int) and LOWEST <= value <= HIGHEST:
            values.append(int(value))
        else:
            raise ValueError(f"{subject} does not fit in a signed 64-bit integer")
        if len(values) > MAX_CALL_VALUES:
            raise ValueError(f"{subject} is over {MAX_CALL_VALUES:,} values long; shorten it")
    if len(answer) != len(kinds):
        raise ValueError(f"call {name!r} has pushes={len(kinds)}, but its answer holds {len(answer)}")
    return tuple(values)
