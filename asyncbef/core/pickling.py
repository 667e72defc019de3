"""Pickles of frozen dataclasses that still load when the class has gained a field."""

from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import Any, TypeVar

T = TypeVar("T")


def pickled_by_name(listed: str) -> Callable[[type[T]], type[T]]:
    """Pickle a dataclass by its fields' names. A new field can go anywhere, and needs only a default.

    Early releases pickled a bare list of values. `listed` names those in order, so it never changes.
    """

    def decorate(cls: Any) -> Any:
        def set_state(self: Any, values: list[Any]) -> None:
            of_subclass = [field.name for field in fields(self)[len(fields(cls)) :]]
            _fill(self, dict(zip(listed.split() + of_subclass, values, strict=False)))

        cls.__setstate__ = set_state
        cls.__reduce__ = lambda self: (restore, (type(self), field_values(self)))
        return cls

    return decorate


def field_values(instance: Any) -> dict[str, Any]:
    return {field.name: getattr(instance, field.name) for field in fields(instance)}


def restore(cls: type[T], values: dict[str, Any]) -> T:
    """Pickles name this function, so it must stay here."""
    instance = object.__new__(cls)
    _fill(instance, values)
    return instance


def _fill(instance: Any, values: dict[str, Any]) -> None:
    from pickle import UnpicklingError  # here, since most processes never import pickle

    known = {field.name: field for field in fields(instance)}
    if unknown := values.keys() - known:
        raise UnpicklingError(
            f"this {type(instance).__name__} has the field {min(unknown)!r}, so a later release "
            "pickled it; upgrade asyncbef"
        )
    for name, field in known.items():
        value = values.get(name, field.default)
        if value is MISSING:
            raise UnpicklingError(f"this {type(instance).__name__} lacks {name!r}, which has no default")
        object.__setattr__(instance, name, value)
