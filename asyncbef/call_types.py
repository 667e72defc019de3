"""`HostCall` as type checkers see it, which gives a lambda's parameters their types. It is never run.

The class itself is in `core`, which cannot name `Process`.
"""

from collections.abc import Callable
from typing import Any, Protocol, TypedDict, TypeVar, TypeVarTuple, Unpack, overload

from .core import calls
from .core.calls import Values
from .host.process import Process

A = TypeVar("A", bound=int | str)
B = TypeVar("B", bound=int | str)
C = TypeVar("C", bound=int | str)
Args = TypeVarTuple("Args")

Takes = Callable[[Process, *Args], object]
# The forms of `pops` that name the types of one, two and three arguments.
_One = type[A] | tuple[type[A]]
_Two = tuple[type[A], type[B]]
_Three = tuple[type[A], type[B], type[C]]


class _Named(TypedDict, total=False):
    """The keyword-only fields of `HostCall`."""

    ends_turn: bool
    cost: int


class _FirstOptional(Protocol):
    def __call__(self, process: Process, a: Any = ..., /, *args: Any, **kwargs: Any) -> Any: ...


class _SecondOptional(Protocol):
    def __call__(self, process: Process, a: Any, b: Any = ..., /, *args: Any, **kwargs: Any) -> Any: ...


class _ThirdOptional(Protocol):
    def __call__(
        self, process: Process, a: Any, b: Any, c: Any = ..., /, *args: Any, **kwargs: Any
    ) -> Any: ...


class _FourOrMore(Protocol):
    def __call__(
        self, process: Process, a: Any, b: Any, c: Any, d: Any, /, *args: Any, **kwargs: Any
    ) -> Any: ...


# The lambdas that mypy cannot infer from `Takes`: those with a default, and longer ones. mypy moves on to the
# next overload when a lambda's body has a mistake, so `Callable[..., Any]` here would hide every mistake.
TakesOther = _FirstOptional | _SecondOptional | _ThirdOptional | _FourOrMore


class HostCall(calls.HostCall):
    """An instruction that calls `function(process, *args)`, which may be sync or async."""

    @overload
    def __init__(
        self, function: Takes[()], pops: Values = 0, pushes: Values = 0, **more: Unpack[_Named]
    ) -> None: ...
    @overload
    def __init__(
        self, function: Takes[int], pops: int, pushes: Values = 0, **more: Unpack[_Named]
    ) -> None: ...
    @overload
    def __init__(
        self, function: Takes[int, int], pops: int, pushes: Values = 0, **more: Unpack[_Named]
    ) -> None: ...
    @overload
    def __init__(
        self, function: Takes[int, int, int], pops: int, pushes: Values = 0, **more: Unpack[_Named]
    ) -> None: ...
    @overload
    def __init__(
        self, function: Takes[A], pops: _One[A], pushes: Values = 0, **more: Unpack[_Named]
    ) -> None: ...
    @overload
    def __init__(
        self, function: Takes[A, B], pops: _Two[A, B], pushes: Values = 0, **more: Unpack[_Named]
    ) -> None: ...
    @overload
    def __init__(
        self, function: Takes[A, B, C], pops: _Three[A, B, C], pushes: Values = 0, **more: Unpack[_Named]
    ) -> None: ...
    @overload
    def __init__(
        self, function: Takes[Any], pops: Values, pushes: Values = 0, **more: Unpack[_Named]
    ) -> None: ...
    @overload
    def __init__(
        self, function: Takes[Any, Any], pops: Values, pushes: Values = 0, **more: Unpack[_Named]
    ) -> None: ...
    @overload
    def __init__(
        self, function: Takes[Any, Any, Any], pops: Values, pushes: Values = 0, **more: Unpack[_Named]
    ) -> None: ...
    @overload
    def __init__(
        self, function: TakesOther, pops: Values = 0, pushes: Values = 0, **more: Unpack[_Named]
    ) -> None: ...
    def __init__(self, *args: Any, **kwargs: Any) -> None: ...
