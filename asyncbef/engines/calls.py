"""What the engines need of a host in order to make its calls themselves."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Protocol

from ..core.counter import pack, straight_line, unpack
from ..core.state import State

# A `CallHandler` ends the turn by moving its deadline to this. No engine then takes another step.
TURN_OVER = -math.inf


class CallHandler(Protocol):
    """The host's side of a program's calls.

    During a call the machine is on the call's cell, with the status `NEEDS_CALL` and the arguments on its
    stack. The interpreter uses `call`. Generated code calls the function itself and handles the usual answer,
    and leaves anything else to `complete` or `fail`.
    """

    functions: dict[int, Callable[..., Any]]
    process: object
    """The first argument of each function."""
    stopwatch: Callable[[], float]
    deadline: float
    yielded: bool
    """Set after a call with `ends_turn`."""

    def call(self, op: int) -> bool:
        """Call the function, and then `complete` or `fail`."""

    def complete(self, answer: object) -> bool:
        """Apply an answer to the stack, and return whether that could be done.

        If so, it sets the status to `RUNNING`. Otherwise the run stops there.
        """

    def fail(self, error: BaseException) -> None: ...


def pass_call(state: State) -> None:
    """Count the step of a call whose answer is on the stack, and move past it."""
    index, direction, quoting = unpack(state.pc)
    delta, edge, restart = straight_line(index, direction, state.width, len(state.cells))
    state.pc = pack(restart if index + delta == edge else index + delta, direction, quoting)
    state.steps += 1
