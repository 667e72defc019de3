"""The types of a host call's function. Only type checkers read this module, so it may name `Process`."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar, TypeVarTuple

from ..host.process import Process

A = TypeVar("A", bound=int | str)
B = TypeVar("B", bound=int | str)
C = TypeVar("C", bound=int | str)
Args = TypeVarTuple("Args")

Takes = Callable[[Process, *Args], object]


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
