"""What the engines need of a host in order to make its calls themselves."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Protocol

from ...core.counter import pack, straight_line, unpack
from ...core.state import State
from ...core.status import Status

# The machine's status after a call that must end the turn. It stops any engine, and the driver clears it.
TURN_OVER = Status.PAUSED


class Turn(Protocol):
    """The job whose turn it is."""

    process: object
    runnable: bool
    """False once a call has paused or ended it."""
    yielded: bool
    """Set after a call with `ends_turn`."""


class CallHandler(Protocol):
    """The host's side of a program's calls.

    During a call the machine is on the call's cell, with the status `NEEDS_CALL` and the arguments on its
    stack. The interpreter uses `call`. Generated code calls the function itself and handles the usual answer,
    and leaves anything else to `complete` or `fail`.
    """

    @property
    def functions(self) -> Mapping[int, Callable[..., Any]]: ...

    @property
    def job(self) -> Turn: ...

    deadline: float

    def call(self, op: int) -> bool:
        """Call the function, and then `complete` or `fail`."""

    def complete(self, answer: object) -> bool:
        """Apply an answer to the stack, and return whether that could be done.

        Either way it sets the status, and the run stops there unless that is `RUNNING`.
        """

    def fail(self, error: BaseException) -> None: ...


def pass_call(state: State) -> None:
    """Count the step of a call whose answer is on the stack, and move past it."""
    index, direction, quoting = unpack(state.pc)
    delta, edge, restart = straight_line(index, direction, state.width, len(state.cells))
    state.pc = pack(restart if index + delta == edge else index + delta, direction, quoting)
    state.steps += 1
