"""Runs one machine in short rounds, each on the engine that `tiering` chooses.

A round is bounded by its own engine's speed, and the clock is read between rounds. So a turn stays short
whichever engines it passes through.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Hashable
from time import perf_counter
from weakref import WeakMethod

from ..core.calls import PendingCall
from ..core.pickling import Slots
from ..core.state import State
from ..core.status import FINAL, NEEDS_CALL, NEEDS_INPUT, RUNNING, Status
from .cache import ProgramCode
from .generated import run_generated
from .linker import Linker
from .native.runner import NativeRunner
from .native.unit import NativeUnit
from .reference.interpreter import OnCall, interpret, pass_call
from .reference.transfers import wait_at_read
from .tiering import GENERATED, INTERPRETER, REGIONS, Tiering, least_budget

# The most steps in one round of the Python interpreter.
_STRIDE = 512
# Until it has run this many steps, a turn may overrun by so many seconds. A hiccup then does not
# split a short reply in two.
_FEW_STEPS, _GRACE = 1024, 0.0015
_ANYWHERE = range(2**62)
_NO_REGIONS: dict[int, NativeUnit] = {}


class Driver:
    __slots__ = (
        "_before_reuse",
        "_entry_at",
        "_first_step",
        "_generated_steps",
        "_hosted",
        "_interpret_until",
        "_least_budget",
        "_linker",
        "_native",
        "_native_steps",
        "_owner",
        "_sought",
        "_tiering",
        "_tracer",
        "engine",
        "state",
    )

    def __init__(self, state: State, engine: str) -> None:
        self.state = state
        self._hosted = False
        self._before_reuse: WeakMethod[Callable[[], None]] | None = None
        self._owner: Hashable = None  # who it is that queues for the background compiler
        self._first_step = state.steps
        self._generated_steps = self._native_steps = 0
        self._tracer: Callable[[], None] | None = None
        self.reset(engine)

    def __setstate__(self, pickled: Slots) -> None:
        slots = pickled[1]
        Driver.__init__(self, slots.get("state") or slots["_state"], slots["engine"])

    def reset(self, engine: str) -> None:
        """Start with no code linked. The set of host calls must not change without this."""
        self.engine = engine
        self._least_budget = 0 if self._tracer else least_budget(engine)
        self._interpret_until = self._sought = 0
        self._entry_at = self.state.steps  # the step at which the counter was last worth compiling from
        self._tiering: Tiering | None = None
        self._linker: Linker | None = None
        self._native: NativeRunner | None = None

    def trace(self, before_step: Callable[[], None]) -> None:
        """From now on go a step at a time in the interpreter, and call this before each attempt."""
        self._tracer, self._least_budget = before_step, 0

    def acquire(self, owner: Hashable) -> None:
        """Keep the machine for a host until `release`."""
        self._hosted, self._owner = True, owner

    def release(self) -> None:
        self._hosted = False
        self._owner = self._linker = self._tiering = None  # an ended run has no use for its code

    def call_before_reuse(self, method: Callable[[], None]) -> None:
        """A host that has let the machine go may still be sending its output, and must then stop."""
        self._before_reuse = WeakMethod(method)

    def check_free(self) -> None:
        if self._hosted:
            raise ValueError("this machine is running in a Host; use its Process until that ends")
        if self._before_reuse is not None:
            method, self._before_reuse = self._before_reuse(), None
            if method is not None:
                method()

    def tally(self) -> dict[str, int]:
        compiled, native = self._generated_steps, self._native_steps
        interpreted = self.state.steps - self._first_step - compiled - native
        return {"interpreter": interpreted, "compiled": compiled, "native": native}

    @property
    def call(self) -> PendingCall | None:
        state = self.state
        if state.status is not NEEDS_CALL:
            return None
        signature = state.calls[state.call]
        return PendingCall(signature.name, tuple(signature.arguments(state.stack, state.dialect)))

    def answer(self, value: object) -> None:
        """Finish the host call under the counter."""
        state = self.state
        if state.status is not NEEDS_CALL:
            raise ValueError(f"there is no call to answer: the status is {state.status}, not needs_call")
        if state.calls[state.call].apply(state.stack, value, state.dialect, state.stack_limit):
            pass_call(state)
            self._entry_at = state.steps
        else:
            state.stop(Status.QUOTA_EXCEEDED, "stack")

    def advance(self, steps: int, deadline: float = math.inf, on_call: OnCall | None = None) -> None:
        """Execute `steps`, or stop sooner to end, to wait, or once `perf_counter` passes `deadline`."""
        state = self.state
        if state.status is not RUNNING:
            if state.status in FINAL:
                return
            state.stop(RUNNING)  # the instruction that had to wait tries again
        # Only a machine restored under a smaller quota can already be past one.
        if len(state.stack) > state.stack_limit:
            state.stop(Status.QUOTA_EXCEEDED, "stack")
            return
        first = state.steps
        wanted = first + steps
        goal = wanted if wanted < state.step_limit else state.step_limit
        budget = goal - first
        while budget > 0:
            if budget < self._least_budget or state.steps < self._interpret_until:
                interpret(state, budget if budget < _STRIDE else _STRIDE, on_call)
            else:
                self._round(budget, deadline, on_call)
            if state.status is not RUNNING:
                return
            budget = goal - state.steps
            if budget and perf_counter() >= deadline + (_GRACE if state.steps - first < _FEW_STEPS else 0):
                return
        if wanted > goal:
            state.stop(Status.QUOTA_EXCEEDED, "steps")

    def _round(self, budget: int, deadline: float, on_call: OnCall | None) -> None:
        state = self.state
        if self._tracer is not None:
            self._tracer()
        # Only the interpreter can carry on with a number that is half read.
        if state.input.stage or self._tracer is not None:
            interpret(state, 1, on_call)
            return
        if (tiering := self._tiering) is None:
            tiering = self._tiering = Tiering(state, self.engine)
        tier, code = tiering.choose(), tiering.code
        if self._linker is not None:
            self._linker.absorb_write()
        if code is not None and code.plans:
            tiering.continue_region(code, deadline, self._owner)
        elif code is not None and tiering.is_region_due(code, self._owner):
            # A region does best when it starts at the head of a loop.
            if self._entry_at != state.steps:
                interpret(state, min(budget, _STRIDE), on_call, seek_entry=True)
            tiering.start_region(code)
        elif tier is INTERPRETER:
            before, self._interpret_until = state.steps, tiering.interpret_until
            interpret(state, min(budget, _STRIDE), on_call)
            tiering.after_python(state.steps - before, 0, False)
        elif tier is GENERATED:
            assert code is not None
            self._run_python(tiering, code, budget, on_call)
        else:
            self._run_native(tiering, code if tier is REGIONS else None, budget, deadline, on_call)
        if code is not None:
            code.weigh_tables()

    def _run_native(
        self, tiering: Tiering, code: ProgramCode | None, budget: int, deadline: float, on_call: OnCall | None
    ) -> None:
        """`code` is None if regions are not to be used."""
        state, regions, stops = self.state, _NO_REGIONS, None
        if code is not None:
            linker, stops, region = self._link(code), code.stops, code.regions.get(state.pc)
            if region is not None and linker.regions.get(state.pc) is not region:
                linker.link(region)
            regions = linker.regions
            if tiering.interpreter is None and state.pc not in regions:  # it is still being compiled
                interpret(state, min(budget, _STRIDE), on_call, code.regions)
                return
        if (runner := self._native) is None:
            runner = self._native = NativeRunner()
        before = state.steps
        runner.run(state, tiering.interpreter, regions, stops, budget, deadline)
        ran = state.steps - before
        self._native_steps += ran
        if runner.region_stop >= 0 and self._linker is not None:
            self._linker.learn_cell(runner.region_stop)
        left = runner.declined and ran < budget and not wait_at_read(state)
        if left:
            interpret(state, 1, on_call)
        left = left and state.status is not NEEDS_INPUT
        tiering.after_native(ran, left, runner.region_calls, runner.region_steps)

    def _run_python(self, tiering: Tiering, code: ProgramCode, budget: int, on_call: OnCall | None) -> None:
        state = self.state
        before, generated, left = state.steps, 0, False
        if (linker := self._find_function(tiering, code)) is not None:
            left = not run_generated(state, linker, budget)
            generated = state.steps - before
            self._generated_steps += generated
        if generated and (not left or (generated < budget and wait_at_read(state))):
            self._entry_at, left = state.steps, False  # after a wait, the next message starts here
        elif generated < budget:
            self._seek_entry(tiering, code, budget - generated, on_call)
        tiering.after_python(state.steps - before - generated, generated, left)

    def _find_function(self, tiering: Tiering, code: ProgramCode) -> Linker | None:
        """Return the linker, if it has a function for the counter."""
        state = self.state
        if self._linker is not None and state.pc in self._linker.functions:
            return self._linker
        if (unit := code.units.get(state.pc)) is not None and self._link(code).link(unit):
            return self._linker
        if self._entry_at == state.steps and (unit := tiering.compile_python(code)) is not None:
            return self._linker if self._link(code).link(unit) else None
        return None

    def _seek_entry(self, tiering: Tiering, code: ProgramCode, budget: int, on_call: OnCall | None) -> None:
        """Interpret up to a place where there is a function, or where one could be made."""
        state = self.state
        before, compiling = state.steps, tiering.can_compile_python(code)
        # Where a whole stride has met no branch, any turn or wrap will do.
        stops: Container[int] = _ANYWHERE if compiling and self._sought >= _STRIDE else code.units
        arrived = interpret(state, min(budget, _STRIDE), on_call, stops, compiling)
        self._sought = 0 if arrived else self._sought + state.steps - before
        # A program that waits for input will start there again with each message.
        if arrived or state.status is NEEDS_INPUT:
            self._entry_at = state.steps

    def _link(self, code: ProgramCode) -> Linker:
        if self._linker is None:
            self._linker = Linker(self.state, code)
        return self._linker
