"""Host calls: the application's own instructions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from .arithmetic import HIGHEST, LOWEST
from .checks import check_int, wrong_type
from .instructions import EFFECTS

# A call pads a short stack with zeros, so its size has to be bounded like any other step's.
MAX_CALL_VALUES = 65_535


class Signature(NamedTuple):
    """What a call does to the stack."""

    name: str
    pops: int
    pushes: int

    def arguments(self, stack: list[int]) -> list[int]:
        pops = self.pops
        return stack[len(stack) - pops :] if len(stack) >= pops else [0] * (pops - len(stack)) + stack

    def apply(self, stack: list[int], answer: object) -> None:
        """Pop the arguments and push the answer. If that does not suit the call, raise and change nothing."""
        name, pops, pushes = self
        values = () if answer is None else answer if isinstance(answer, tuple) else (answer,)
        for value in values:
            if type(value) is not int or not LOWEST <= value <= HIGHEST:
                values = tuple(_to_value(name, value) for value in values)
                break
        if len(values) != pushes:
            raise ValueError(f"call {name!r} has pushes={pushes}, but its answer holds {len(values)}")
        if pops:
            del stack[-pops:]
        stack += values


Signatures = Mapping[int, Signature]  # by cell value


@dataclass(frozen=True, slots=True)
class HostCall:
    """An instruction that calls `function(process, *args)`, which may be sync or async.

    It gets `pops` arguments in the order they were pushed, and returns `None`, an int, or a
    tuple of `pushes` ints.
    """

    function: Callable[..., Any]
    pops: int = 0
    pushes: int = 0

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise wrong_type("function", "callable", self.function)
        _check_signature(self.pops, self.pushes)


class PendingCall(NamedTuple):
    """The call that a machine waits on."""

    name: str
    args: tuple[int, ...]


def is_bindable(value: int) -> bool:
    return ord("!") <= value <= ord("~") and value not in EFFECTS


def to_signatures(calls: object) -> Signatures:
    """Check a mapping from characters to `HostCall`s or `(pops, pushes)` pairs."""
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
        if isinstance(call, HostCall):
            signatures[ord(name)] = Signature(name, call.pops, call.pushes)
        elif isinstance(call, tuple) and len(call) == 2:
            signatures[ord(name)] = Signature(name, *_check_signature(*call))
        else:
            raise wrong_type(f"calls[{name!r}]", "a HostCall", call)
    return signatures


def _to_value(name: str, value: object) -> int:
    if not isinstance(value, int):
        raise wrong_type(f"the answer to call {name!r}", "None, an int or a tuple of ints", value)
    if not LOWEST <= value <= HIGHEST:
        raise ValueError(f"the answer to call {name!r} does not fit in a signed 64-bit integer")
    return int(value)


def _check_signature(pops: int, pushes: int) -> tuple[int, int]:
    for name, count in ("pops", pops), ("pushes", pushes):
        if check_int(name, count) > MAX_CALL_VALUES:
            raise ValueError(f"{name} must be at most {MAX_CALL_VALUES}, not {count}")
    return pops, pushes
