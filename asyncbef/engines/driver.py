"""Runs one machine as a series of short rounds, each on the engine that `tiering` chooses.

A round is one call into an engine. Each engine limits a round to the steps that it can execute in well
under a millisecond, and the clock is read between rounds. So a turn ends near its deadline on any engine.

Compiled code comes in units: generated Python functions, and native regions. All runs of a program share
its units (`cache`), and a run links a unit, which checks it against the run's own playfield, before using
it (`linker`). A unit can be entered only at the program counters that it was compiled for. So units start
at entry points, which a program is likely to come back to: just after a branch, a read or a host call.
Between units, an interpreter runs.

When a faster engine meets a step that it cannot execute exactly, it stops before that step, and the Python
interpreter takes it. That is called falling back.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Hashable
from time import perf_counter
from weakref import WeakMethod

from ..core.calls import PendingCall
from ..core.program import Program
from ..core.state import State
from ..core.status import FINAL, NEEDS_CALL, NEEDS_INPUT, RUNNING, Status
from .cache import ProgramCode
from .calls import TURN_OVER, CallHandler, pass_call
from .linker import Linker, carry_on, run_generated
from .native.runner import NativeRunner
from .native.unit import NativeUnit
from .reference.interpreter import interpret
from .reference.transfers import wait_at_read
from .tiering import GENERATED, INTERPRETER, REGIONS, Tiering, least_budget

# The most steps in one round of the Python interpreter.
_INTERPRETER_ROUND_STEPS = 512
# A turn that has run fewer than 1,024 steps may overrun its deadline by 1.5 ms. Otherwise a pause that is
# not the program's doing, such as a garbage collection, could split a short reply across two turns.
_GRACE_STEPS, _GRACE_SECONDS = 1024, 0.0015
# The most steps that a program with host calls runs in generated Python before `tiering` is asked.
_DIRECT_STEPS = 1000
_ANYWHERE = range(2**62)  # contains every program counter
_NO_REGIONS: dict[int, NativeUnit] = {}


class Driver:
    """The executor of one run: it advances a `State`, using whichever engines suit.

    `Machine` and the host both run programs through this. It also records whether a host has the machine,
    so that the application cannot run or change it at the same time.
    """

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
        "_steps_without_entry",
        "_stopwatch",
        "_tiering",
        "_tracer",
        "engine",
        "has_machine",
        "is_in_native_code",
        "keep_going",
        "state",
    )

    def __init__(self, state: State, engine: str) -> None:
        self.state = state
        self.has_machine = self._hosted = False  # it came to a host in a `Machine`; a host has it now
        self._before_reuse: WeakMethod[Callable[[], None]] | None = None
        # Whose share of the compiler thread's queue this run uses. A host sets it.
        self._owner: Hashable = None
        self._stopwatch = perf_counter
        # While the byte in this is set, native code runs on, even past its deadline, and does not come back
        # for the GIL to read the clock. Another thread must clear it.
        self.keep_going: bytearray | None = None
        self._first_step = state.steps
        self._generated_steps = self._native_steps = 0
        self._tracer: Callable[[], object] | None = None
        self.reset(engine)

    def reset(self, engine: str) -> None:
        """Switch to `engine`, with no code linked. Call this whenever the set of host calls changes."""
        self.engine = engine
        self._least_budget = least_budget(engine, self.state)
        self._interpret_until = 0  # before this step, interpret without asking `tiering`
        self._steps_without_entry = 0  # how long `_seek_entry` has looked in vain
        # The step count when the counter was last at an entry point. It is at one now if this equals
        # `state.steps`.
        self._entry_at = self.state.steps
        self.is_in_native_code = False  # the latest round was native, and stopped only for the clock
        self._tiering: Tiering | None = None
        self._linker: Linker | None = None
        self._native: NativeRunner | None = None

    def replace(self, program: Program) -> None:
        self.state.start_over(program)
        self.state.input.forget_number()
        self.reset(self.engine)

    def trace(self, before_step: Callable[[], object] | None) -> None:
        """Interpret one step at a time, and call `before_step` before trying each. `None` undoes that.

        If it returns a true value, `advance` returns without taking the step.
        """
        if before_step != self._tracer:
            self._tracer = before_step
            self.reset(self.engine)  # or `advance` would go straight into a function that is linked

    def acquire(self, owner: Hashable, stopwatch: Callable[[], float]) -> None:
        """Reserve the machine for a host. Until `release`, `check_free` raises."""
        self._hosted, self._owner, self._stopwatch = True, owner, stopwatch

    def release(self, before_reuse: Callable[[], None]) -> None:
        """Give the machine back. The method `before_reuse` is called once, when the application next uses it.

        The reference to that is weak, so the machine does not keep the host's job alive.
        """
        self._hosted = False
        self._owner = self._linker = self._tiering = self._tracer = None  # an ended run has no use for these
        if self.has_machine:
            self._before_reuse = WeakMethod(before_reuse)

    def check_free(self) -> None:
        """Raise `ValueError` if a host has the machine. Call this before the application changes it."""
        if self._hosted:
            raise ValueError("this machine is running in a Host; use its Process until that ends")
        if self._before_reuse is not None:
            method, self._before_reuse = self._before_reuse(), None
            if method is not None:
                method()
            self.state.pipe_output()  # undo any change that the host made to how much output it may hold

    def tally(self) -> dict[str, int]:
        """The steps that each engine has executed since this driver was made."""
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
        """Finish the pending host call: pop its arguments, push `value`, and move past it."""
        state = self.state
        if state.status is not NEEDS_CALL:
            raise ValueError(f"there is no call to answer: the status is {state.status}, not needs_call")
        if state.calls[state.call].apply(state.stack, value, state.dialect, state.stack_limit):
            pass_call(state)
            state.stop(RUNNING)
            self._entry_at = state.steps
        else:
            state.stop(Status.QUOTA_EXCEEDED, "stack")

    def advance(self, steps: int, deadline: float = math.inf, handler: CallHandler | None = None) -> None:
        """Execute `steps`, or stop sooner to end, to wait, or once the stopwatch passes `deadline`.

        `state.status` then says which, and stays `RUNNING` if steps or time ran out. `handler` makes host
        calls as they are met. Without it, the run stops at each with `NEEDS_CALL`.
        """
        state = self.state
        if state.status is not RUNNING:
            if state.status in FINAL:
                return
            state.stop(RUNNING)  # the cell that had to wait is tried again, with whatever it now holds
            state.call_step = -1
        # Only a machine that has been given a smaller quota can already be past one.
        if len(state.stack) > state.stack_limit:
            state.stop(Status.QUOTA_EXCEEDED, "stack")
            return
        first = state.steps
        wanted = first + steps
        goal = wanted if wanted < state.step_limit else state.step_limit
        budget = goal - first
        if state.call_step == first and budget > 0 and state.cells[state.pc >> 3] != state.call:
            state.status = NEEDS_CALL  # no engine would find this call, whose cell has been overwritten
            if handler is not None and handler.call(state.call):
                pass_call(state)
            return
        if handler is not None:
            handler.deadline, linker = deadline, self._linker
            # A bot's whole turn is a few steps, which choosing a tier would outweigh. So start in its
            # function.
            if (
                linker
                and (function := linker.functions.get(state.pc))
                and state.rewritten is None
                and not state.input.stage
            ):
                fuel = budget if budget < _DIRECT_STEPS else _DIRECT_STEPS
                onward = function(fuel, state.stack, state.cells, state, handler, first + fuel)
                if onward is None or carry_on(state, linker, handler, onward, first + fuel):
                    self._entry_at = state.steps
                self._generated_steps += state.steps - first
                if handler.deadline == TURN_OVER:
                    return
        has_run = False
        while state.status is RUNNING and (budget := goal - state.steps) > 0:
            grace = _GRACE_SECONDS if state.steps - first < _GRACE_STEPS else 0
            if has_run and self._stopwatch() >= deadline + grace:
                return
            if self._tracer is not None:  # only the Python interpreter can be traced
                if self._tracer():
                    return
                interpret(state, 1, handler)
            elif budget < self._least_budget or state.steps < self._interpret_until:
                most = _INTERPRETER_ROUND_STEPS
                interpret(state, budget if budget < most else most, handler)
            else:
                self._round(budget, deadline, handler)
            if handler is not None and handler.deadline == TURN_OVER:
                return
            has_run = True
        if wanted > goal and state.status is RUNNING:  # it was the quota that ran out, not `steps`
            state.stop(Status.QUOTA_EXCEEDED, "steps")

    def _round(self, budget: int, deadline: float, handler: CallHandler | None) -> None:
        """Do one short piece of work: run up to `budget` steps on one tier, or prepare a region."""
        state, self.is_in_native_code = self.state, False
        if state.input.stage:  # only the Python interpreter can finish an `&` that has read part of a number
            interpret(state, 1, handler)
            return
        if (tiering := self._tiering) is None:
            tiering = self._tiering = Tiering(state, self.engine, handler is not None)
        tier, code = tiering.choose(budget), tiering.code
        if self._linker is not None:
            self._linker.absorb_write()  # unlinks the code that a `p` has made out of date
        if code is not None and code.plans:  # a region is begun, and its source is not yet complete
            tiering.continue_region(code, deadline - self._stopwatch(), self._owner)
        elif code is not None and tiering.is_region_due(code, self._owner):
            # A region is fastest if it starts at the head of a loop, so go on to an entry point first.
            if self._entry_at != state.steps:
                interpret(state, min(budget, _INTERPRETER_ROUND_STEPS), handler, seek_entry=True)
            tiering.start_region(code)
        elif tier is INTERPRETER:
            before, self._interpret_until = state.steps, tiering.interpret_until
            interpret(state, min(budget, _INTERPRETER_ROUND_STEPS, self._interpret_until - before), handler)
            tiering.after_python(state.steps - before, 0, False)
        elif tier is GENERATED:
            assert code is not None
            self._run_python(tiering, code, budget, handler)
        else:
            self._run_native(tiering, code if tier is REGIONS else None, budget, deadline, handler)
        if code is not None:
            code.weigh_tables()  # what the round learnt about the program counts toward the cache's size

    def _run_native(
        self,
        tiering: Tiering,
        code: ProgramCode | None,
        budget: int,
        deadline: float,
        handler: CallHandler | None,
    ) -> None:
        """Run a round in native code. With `code` it uses regions, and without, only the native
        interpreter.
        """
        state, regions, stops = self.state, _NO_REGIONS, None
        if code is not None:
            tiering.optimize_if_due(code, self._owner)
            linker, stops, region = self._link(code), code.stops, code.regions.get(state.pc)
            if region is not None and linker.regions.get(state.pc) is not region:
                linker.link(region)
            regions = linker.regions
            # The native interpreter is not ready yet, so interpret in Python as far as a region.
            if tiering.interpreter is None and state.pc not in regions:
                interpret(state, min(budget, _INTERPRETER_ROUND_STEPS), handler, code.regions)
                return
        if (runner := self._native) is None:
            runner = self._native = NativeRunner()
        before, runner.keep_going = state.steps, self.keep_going
        runner.run(state, tiering.interpreter, regions, stops, budget, deadline, self._stopwatch)
        ran = state.steps - before
        self._native_steps += ran
        self.is_in_native_code = not runner.declined
        # A region may have stopped at a rewritten cell whose new value it has no code for.
        if runner.region_stop >= 0 and self._linker is not None:
            self._linker.learn_cell(runner.region_stop)
        fell_back = runner.declined and ran < budget and not wait_at_read(state)
        if fell_back:
            interpret(state, 1, handler)
        fell_back = fell_back and state.status is not NEEDS_INPUT
        tiering.after_native(ran, fell_back, runner.region_calls, runner.region_steps)

    def _run_python(
        self, tiering: Tiering, code: ProgramCode, budget: int, handler: CallHandler | None
    ) -> None:
        """Run generated Python, if there is any for the counter.

        If there is none, or it falls back, interpret toward the next entry point.
        """
        state = self.state
        before, generated, fell_back = state.steps, 0, False
        if (linker := self._find_function(tiering, code)) is not None:
            fell_back = not run_generated(state, linker, budget, handler)
            generated = state.steps - before
            self._generated_steps += generated
        # Stopping at a `~` with nothing to read is no fallback. `wait_at_read` then sets `NEEDS_INPUT`.
        if generated and (not fell_back or (generated < budget and wait_at_read(state))):
            self._entry_at, fell_back = state.steps, False  # after a wait, the next message starts here
        elif generated < budget and state.status is RUNNING:
            self._seek_entry(tiering, code, budget - generated, handler)
        tiering.after_python(state.steps - before - generated, generated, fell_back)

    def _find_function(self, tiering: Tiering, code: ProgramCode) -> Linker | None:
        """Link or compile a function that starts at the counter. Return the linker, or None if that fails."""
        state = self.state
        if self._linker is not None and state.pc in self._linker.functions:
            return self._linker
        if (unit := code.units.get(state.pc)) is not None and self._link(code).link(unit):
            return self._linker
        if self._entry_at == state.steps and (unit := tiering.compile_python(code)) is not None:
            return self._linker if self._link(code).link(unit) else None
        return None

    def _seek_entry(
        self, tiering: Tiering, code: ProgramCode, budget: int, handler: CallHandler | None
    ) -> None:
        """Interpret until the counter reaches a function, or an entry point from which to compile one."""
        state = self.state
        before, compiling = state.steps, tiering.can_compile_python(code)
        # A loop with no branch has no entry point. After a whole round without one, accept any cell at
        # which the counter changes direction or wraps: `interpret` looks at `stops` only there.
        stops: Container[int] = (
            _ANYWHERE if compiling and self._steps_without_entry >= _INTERPRETER_ROUND_STEPS else code.units
        )
        arrived = interpret(
            state, min(budget, _INTERPRETER_ROUND_STEPS), handler, stops, seek_entry=compiling
        )
        self._steps_without_entry = 0 if arrived else self._steps_without_entry + state.steps - before
        # A program that waits for input will start there again with each message.
        if arrived or state.status is NEEDS_INPUT:
            self._entry_at = state.steps

    def _link(self, code: ProgramCode) -> Linker:
        """This run's linker, which is made on first use."""
        if self._linker is None:
            self._linker = Linker(self.state, code)
        return self._linker
