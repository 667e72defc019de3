"""Loads the `Machine`s that releases 7e23db8 and 2fb97e9 pickled, which hold their internal objects.

`pickle` looks each class up by its old name and calls its `__setstate__`, so importing this module provides
both. `machine` imports it, and is the first module that such a pickle names.

These pickles also name `Stage`, `Signature` and the classes of `engines.cache`. Neither those nor the classes
that are imported here can move, unless their old names are provided.
"""

import sys
from typing import Any

from .core.calls import to_signatures
from .core.input import Input
from .core.quota import to_quota
from .core.state import Slip as Slip
from .core.state import State
from .engines.driver import Driver
from .engines.linker import Linker
from .engines.tiering import Tiering

# What pickle keeps of an object with `__slots__`.
Slots = tuple[None, dict[str, Any]]


def load_machine(machine: Any, pickled: Slots) -> None:
    machine._is_new = True
    _set_slots(machine, pickled)
    machine._state.set_quota(to_quota(machine._quota))


def _load_driver(driver: Driver, pickled: Slots) -> None:
    """Only the state and the engine are kept. The rest affected speed alone."""
    slots = pickled[1]
    Driver.__init__(driver, slots.get("state") or slots["_state"], slots["engine"])


def _load_state(state: State, pickled: Slots) -> None:
    slots = pickled[1]
    State.__init__(state, slots["program"], slots["seed"])
    _set_slots(state, pickled)
    state.live = state.rewritten = None
    if "call" not in slots:  # the first release kept each call as a pair
        state.set_calls(to_signatures({chr(op): call for op, call in slots["calls"].items()}))
        state.call = state.cells[state.pc >> 3]


def _load_input(source: Input, pickled: Slots) -> None:
    Input.__init__(source)
    _set_slots(source, pickled)


def _discard(instance: object, pickled: object) -> None:
    """For the parts of a driver that `_load_driver` drops."""


def _set_slots(instance: Any, pickled: Slots) -> None:
    """Set the pickled slots that the class still has."""
    for name in pickled[1].keys() & instance.__slots__:
        setattr(instance, name, pickled[1][name])


class _Gone:
    """Takes the attributes of a class that has gone, and is dropped with the driver that held it."""


Dispatcher = Volatility = _Gone
for _old_name in "core.slips", "engines.dispatch", "engines.volatility":
    sys.modules[f"{__package__}.{_old_name}"] = sys.modules[__name__]

_LOADERS = {Driver: _load_driver, State: _load_state, Input: _load_input, Linker: _discard, Tiering: _discard}
for _class, _load in _LOADERS.items():
    setattr(_class, "__setstate__", _load)  # noqa: B010 (the classes do not declare it)
