"""Fields of a dataclass that are computed when they are first read."""

from collections.abc import Callable
from dataclasses import fields
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class Lazy(Generic[T]):
    """A value that `compute` gives on demand."""

    __slots__ = ("_pending", "_value")
    _value: T

    def __init__(self, compute: Callable[[], T]) -> None:
        self._pending: Callable[[], T] | None = compute

    def get(self) -> T:
        # There is no lock: threads that race here compute equal values.
        if (compute := self._pending) is not None:
            self._value = compute()
            self._pending = None
        return self._value


class _LazyField(property):
    """A property over a slot that holds either a value or a `Lazy`. Reading it always gives the value."""

    def __init__(self, slot: Any) -> None:
        def read(instance: object) -> object:
            value = slot.__get__(instance)
            return value.get() if isinstance(value, Lazy) else value

        super().__init__(read, slot.__set__)
        self.stored = slot.__get__


def lazy_fields(*names: str) -> Callable[[type[T]], type[T]]:
    """Let these fields of a dataclass with slots be given a `Lazy`. Whoever reads one gets its value."""

    def decorate(cls: type[T]) -> type[T]:
        for name in names:
            setattr(cls, name, _LazyField(getattr(cls, name)))
        return cls

    return decorate


def stored_fields(instance: Any) -> dict[str, Any]:
    """The fields by name, with each `Lazy` left as it is."""
    values = {}
    for field in fields(instance):
        member = getattr(type(instance), field.name)
        is_lazy = isinstance(member, _LazyField)
        values[field.name] = member.stored(instance) if is_lazy else getattr(instance, field.name)
    return values
