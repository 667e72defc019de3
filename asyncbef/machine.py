"""`Machine`: one run of a program, with no I/O and no event loop."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from . import old_pickles, snapshot
from .core.arithmetic import MASK
from .core.calls import HostCall, PendingCall, Signature, Values, to_signatures
from .core.checks import Data, check_int, to_bytes, wrong_type
from .core.hints import Hint, hints_of
from .core.program import Program, to_program
from .core.quota import Quota, to_quota
from .core.state import State, View
from .core.status import RUNNING, Reason, Status
from .engines.choice import Engine, check_engine
from .engines.driver import Driver

Calls = Mapping[str, HostCall | Signature | tuple[Values, Values]]


class Machine(View):
    """One run of a program. The caller supplies the steps and the input, and takes the output.

    Of the quota it enforces `steps`, `stack`, `output` and `input`; the rest need a clock, and so
    a `Host`. `calls` maps characters to `HostCall`s or to `(pops, pushes)`. The machine calls no
    function itself: it stops with `needs_call`, and waits for `answer`.
    """

    __slots__ = ("_calls", "_driver", "_is_new", "_quota", "_state")

    def __init__(
        self,
        program: Program | Data,
        *,
        quota: Quota | None = None,
        seed: int | None = None,
        engine: Engine = "auto",
        calls: Calls | None = None,
    ) -> None:
        self._adopt(new_state(program, seed), quota, engine, calls)
        self._is_new = True  # it has been neither restored nor hosted

    @classmethod
    def restore(
        cls,
        data: bytes | bytearray | memoryview,
        *,
        quota: Quota | None = None,
        engine: Engine = "auto",
        calls: Calls | None = None,
    ) -> Machine:
        """Carry on from a snapshot. Raises `SnapshotError` if it is damaged or too new.

        Steps, input and output already used count against `quota`. The snapshot remembers which
        characters are calls; `calls` replaces them.
        """
        if not isinstance(data, bytes | bytearray | memoryview):
            raise wrong_type("data", "the bytes of a snapshot", data)
        machine = cls.__new__(cls)
        machine._adopt(snapshot.load(bytes(data)), quota, engine, calls)
        return machine

    def __getstate__(self) -> dict[str, Any]:
        """A snapshot and what it leaves out, so that a pickle does not depend on the engines' classes."""
        state = self._state
        return {
            "snapshot": self.snapshot(),
            "quota": self._quota,
            "calls": self._calls,
            "engine": self._driver.engine,
            "status": state.status.value,
            "reason": state.reason,
            "call": state.call,
            "is_new": self._is_new,
        }

    def __setstate__(self, pickled: dict[str, Any] | old_pickles.Slots) -> None:
        if isinstance(pickled, tuple):
            old_pickles.load_machine(self, pickled)
            return
        state = snapshot.load(pickled["snapshot"])
        self._adopt(state, pickled["quota"], pickled["engine"], None)
        self._calls, state.call = pickled["calls"], pickled["call"]
        self._is_new = pickled.get("is_new", True)
        state.stop(Status(pickled["status"]), pickled["reason"])

    def _adopt(self, state: State, quota: Quota | None, engine: str, calls: Calls | None) -> None:
        self._driver = new_driver(state, to_quota(quota), check_engine(engine), calls)
        self._state, self._is_new = state, False
        self._quota = quota
        self._calls = None if calls is None else dict(calls)

    def run(self, steps: int) -> Status:
        """Execute exactly `steps`, stopping early only to end or to wait."""
        check_int("steps", steps)
        self._driver.check_free()
        if steps:
            self._driver.advance(steps)
        return self._state.status

    def feed(self, data: Data) -> None:
        """Add input; text is taken as UTF-8. Raises `ValueError` after `feed_eof`."""
        data = to_bytes("data", data)
        self._driver.check_free()
        if data and self._state.input.ended:
            raise ValueError("data cannot be fed after feed_eof(), which ended the input")
        self._state.input.feed(data)

    def feed_eof(self) -> None:
        """End the input. What was fed can still be read."""
        self._driver.check_free()
        self._state.input.close()

    def take_output(self) -> bytes:
        """Remove and return what has been written since the last call."""
        self._driver.check_free()
        return self._state.take_output()

    @property
    def call(self) -> PendingCall | None:
        """The call's character and arguments while the status is `needs_call`, else `None`."""
        return self._driver.call

    def answer(self, value: int | str | tuple[int | str, ...] | None = None) -> None:
        """Complete the pending call, as one step: pop its arguments and push `value`.

        Raises `TypeError` or `ValueError`, and changes nothing, if `value` does not suit the call.
        """
        self._driver.check_free()
        self._driver.answer(value)

    def snapshot(self) -> bytes:
        """The whole state, with unread input and untaken output, for `Machine.restore`."""
        return snapshot.dump(self._state)

    @property
    def status(self) -> Status:
        return self._state.status

    @property
    def reason(self) -> Reason | None:
        """Which quota or fault ended the run, or `None`."""
        return self._state.reason

    @property
    def hints(self) -> tuple[Hint, ...]:
        """The likely causes of trouble that the run has met so far."""
        return hints_of(self._state, cut_short=self._state.is_cut_short)

    @property
    def steps_by_engine(self) -> dict[str, int]:
        """The steps that each engine has executed since this object was made."""
        return self._driver.tally()

    @property
    def width(self) -> int:
        return self._state.width

    @property
    def height(self) -> int:
        return self._state.height

    @property
    def seed(self) -> int:
        """The seed that replays this run."""
        return self._state.seed

    def set_cell(self, x: int, y: int, value: int) -> None:
        """Write a cell as `p` would, for the next step to see. Raises `ValueError` outside the playfield."""
        self._driver.check_free()
        self._state.set_cell(x, y, value)

    def __repr__(self) -> str:
        return f"<Machine {self.status} at {self.position} after {self.steps} steps>"


# What follows is the interface for the package's other layers, which work on the `Driver` inside.


def new_state(program: Program | Data, seed: int | None) -> State:
    seed = int.from_bytes(os.urandom(8)) if seed is None else check_int("seed", seed, least=None)
    return State(to_program(program), seed & MASK)


def new_driver(state: State, quota: Quota, engine: str, calls: Calls | None) -> Driver:
    if calls is not None:
        state.set_calls(to_signatures(calls))
    state.set_quota(quota)
    return Driver(state, engine)


def unwrap(machine: Machine) -> tuple[Driver, Quota | None, Calls | None, bool]:
    """The driver of a machine that is in no host, the quota and calls that it was given, and `_is_new`."""
    machine._driver.check_free()
    return machine._driver, machine._quota, machine._calls, machine._is_new


def lend(machine: Machine, quota: Quota, engine: str, calls: Calls | None) -> Driver:
    """Prepare a machine to carry on in a host. A run that a quota ended resumes under the new quota."""
    driver, state = machine._driver, machine._state
    driver.has_machine, machine._is_new = True, False
    if calls is not None:
        state.set_calls(to_signatures(calls))
    state.set_quota(quota)
    if state.status is not Status.HALTED:
        state.stop(RUNNING)
    # A machine that named its engine keeps it.
    driver.reset(engine if driver.engine == "auto" else driver.engine)
    return driver


def state_of(machine: Machine) -> State:
    """The machine's state, which the caller must not change."""
    return machine._state
