"""Runs one machine in short rounds, passing between the interpreter and compiled code.

Each engine's rounds are bounded by its own speed, and the clock is read between them. So a turn
stays short whichever engines it passes through.
"""

from __future__ import annotations

from collections.abc import Container, Hashable
from time import perf_counter

from ..core.calls import PendingCall, to_values
from ..core.instructions import READ_CHAR
from ..core.state import State
from ..core.status import FINAL, NEEDS_CALL, NEEDS_INPUT, RUNNING, Status
from .cache import cache_for
from .dispatch import Dispatcher, can_compile
from .interpreter import complete_call, interpret
from .transfers import wait_at_read

# The most steps in one round of the interpreter.
_STRIDE = 512
# Until it has run this many steps, a turn may overrun by so many seconds. A hiccup then does not
# split a short reply in two.
_FEW_STEPS, _GRACE = 1024, 0.0015
# A trip into compiled code and out again costs about this many interpreted steps.
_TRIP = 40
# Runs shorter than this do not repay linking.
_SHORT_RUN = 2_000
_ANYWHERE = range(2**62)


class Driver:
    __slots__ = (
        "_adrift",
        "_cache",
        "_dispatcher",
        "_gain",
        "_rest",
        "_sought",
        "engine",
        "hosted",
        "owner",
        "state",
        "tally",
    )

    def __init__(self, state: State, engine: str) -> None:
        self.tally = {"interpreter": 0, "compiled": 0, "native": 0}
        self.owner: Hashable = None  # who it is that queues for the background compiler
        self.hosted = False
        self.state = state
        self.reset(engine)

    def reset(self, engine: str) -> None:
        """Start with no code linked. The set of host calls must not change without this."""
        self.engine = engine
        self._cache = cache_for(self.state.program, frozenset(self.state.calls))
        self._dispatcher: Dispatcher | None = None
        self._adrift = False  # the interpreter stopped at no place in particular
        self._sought = 0  # the steps spent in looking for an entry
        self._gain = 0  # the steps that recent trips into compiled code have saved
        self._rest: int | None = None  # steps to interpret before trying compiled code again

    def acquire(self, owner: Hashable) -> None:
        """Keep the machine for a host until `release`."""
        self.hosted, self.owner = True, owner

    def release(self) -> None:
        self.hosted, self.owner = False, None
        self._dispatcher = None  # an ended run has no use for its linked code

    @property
    def call(self) -> PendingCall | None:
        state = self.state
        if state.status is not NEEDS_CALL:
            return None
        op = state.cells[state.pc >> 3]
        pops, _ = state.calls[op]
        args = state.stack[max(len(state.stack) - pops, 0) :]
        return PendingCall(chr(op), (0,) * (pops - len(args)) + tuple(args))

    def answer(self, value: object) -> None:
        """Finish the host call under the counter."""
        state = self.state
        if state.status is not NEEDS_CALL:
            raise ValueError(f"there is no call to answer: the status is {state.status}, not needs_call")
        op = state.cells[state.pc >> 3]
        complete_call(state, to_values(chr(op), value, state.calls[op][1]))
        self.tally["interpreter"] += 1
        self._arrive(True)

    def advance(self, steps: int, deadline: float | None = None) -> None:
        """Execute `steps`, or stop sooner to end, to wait, or once `perf_counter` passes `deadline`."""
        state, cache = self.state, self._cache
        if state.status is not RUNNING:
            if state.status in FINAL:
                return
            state.stop(RUNNING)  # the instruction that had to wait tries again
        # Only a machine restored under a smaller quota can already be past one.
        if len(state.stack) > state.stack_limit:
            state.stop(Status.QUOTA_EXCEEDED, "stack")
            return
        wanted, floor = state.steps + steps, state.steps + _FEW_STEPS
        goal = wanted if wanted < state.step_limit else state.step_limit
        while (before := state.steps) < goal:
            if self.engine == "interpreter":
                self._interpret(goal - before)
            else:
                self._round(goal - before)
                cache.credit += state.steps - before
                cache.steps += state.steps - before
            if state.status is not RUNNING:
                return
            if deadline is not None and perf_counter() >= deadline + (_GRACE if state.steps < floor else 0):
                return
        if wanted > goal:
            state.stop(Status.QUOTA_EXCEEDED, "steps")

    def _round(self, budget: int) -> None:
        state = self.state
        before = state.steps
        if self._rest is None:
            self._rest = self._first_rest()
        if self._rest > 0:
            self._interpret(min(budget, self._rest))
            self._rest -= state.steps - before
            self._adrift = True
            return
        if self._adrift:
            self._seek_entry(budget)
            return

        if self._dispatcher is None:
            self._dispatcher = Dispatcher(state, self._cache, self.engine, self.tally, self.owner)
        onward = self._dispatcher.run(budget)
        ran = state.steps - before
        if _TRIP <= ran < budget and not onward and wait_at_read(state):
            self._dispatcher.at_entry = True  # the next message starts here
            return
        self._gain = min(self._gain + ran, 50 * _TRIP) - (0 if onward else _TRIP)
        if self._gain < 0 and self.engine == "auto":
            # Going in and out costs more than it saves, so only look in now and then.
            self._gain, self._rest = 0, _STRIDE
        elif not onward and ran < budget:
            self._seek_entry(budget - ran)

    def _first_rest(self) -> int:
        """Spare a program whose runs are short the cost of linking, unless it has no writes to check."""
        cache = self._cache
        cache.runs += 1
        free_to_link = not cache.volatility.kinds and (cache.credit >= 0 or bool(cache.units))
        brief = cache.steps < _SHORT_RUN * cache.runs
        return _SHORT_RUN // 2 if self.engine == "auto" and brief and not free_to_link else 0

    def _interpret(self, budget: int, stops: Container[int] = (), seek_entry: bool = False) -> bool:
        state = self.state
        before = state.steps
        arrived = interpret(state, min(budget, _STRIDE), stops, seek_entry)
        self.tally["interpreter"] += state.steps - before
        return arrived

    def _seek_entry(self, budget: int) -> None:
        """Interpret up to a place where there is compiled code, or where some could be made."""
        state = self.state
        before, compiling = state.steps, can_compile(self._cache, self.engine)
        # Where a whole stride has met no branch, any turn or wrap will do.
        stops = _ANYWHERE if compiling and self._sought >= _STRIDE else self._cache.entries
        arrived = self._interpret(budget, stops, compiling)
        self._sought = 0 if arrived else self._sought + state.steps - before
        # A program that waits at `~` will start there again with each message.
        self._arrive(arrived or (state.status is NEEDS_INPUT and state.cells[state.pc >> 3] == READ_CHAR))

    def _arrive(self, at_entry: bool) -> None:
        self._adrift = not at_entry
        if self._dispatcher is not None:
            self._dispatcher.at_entry = at_entry
