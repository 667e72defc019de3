"""The policy: which engine runs a program's next round, and when its code is compiled.

`driver` calls `Tiering.choose` before a round, and reports afterwards how many steps ran where. The choice
changes speed only, never results. These are the tiers, with the time of one step on CPython 3.11:

- The Python interpreter, 300 ns. It is always available and can execute any step.
- Generated Python, 15 ns: functions compiled from one program's busiest paths.
- The native interpreter, 2 ns: machine code that runs any program. It needs LLVM, and is compiled once
  in a process for each cell type.
- Regions, 0.1 ns: machine code compiled from one program's busiest paths.

A faster tier "falls back" when it meets a step that it cannot execute, and hands that step to the Python
interpreter. Native code does so at every host call, while generated Python makes most calls itself.

The five rules below describe the engine "auto". A caller can name another: "interpreter" never leaves the
Python interpreter, "compiled" generates Python without warming up and uses no native code, and "native"
waits for LLVM where "auto" would carry on in Python.

Costs are counted in steps, not read from a clock.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from enum import StrEnum, auto

from ..core.arithmetic import HIGHEST
from ..core.program import is_digested
from ..core.state import State
from . import builds
from .cache import ProgramCode, cache
from .compiler.frontend import Frontend
from .native.memory import Executable
from .native.thread import compiler_thread
from .native.unit import Plan
from .python.compiler import PythonUnit, compile_python


class Tier(StrEnum):
    """An engine that a round can run on."""

    INTERPRETER = auto()
    GENERATED = auto()
    NATIVE = auto()
    """The native interpreter alone."""
    REGIONS = auto()
    """The program's regions, with the native interpreter for the steps between them."""


INTERPRETER, GENERATED, NATIVE, REGIONS = Tier

# Rule 1: load LLVM only in a process that has enough work for it. Nothing is requested from the compiler
# thread until all runs together have spent 0.1 s in Python, counted in interpreted steps. That is about what
# loading takes, so a process that ends sooner would have gained nothing.
LOAD_AFTER = 330_000
_GENERATED_STEPS_PER_INTERPRETED = 20
# The cell types of the preset dialects. Once one has its native interpreter, LLVM is loaded, so the next
# new run requests the other in advance.
_USUAL_CELLS = ("int8", "int64")

# Rule 2: use the fastest tier that is ready, unless entering it costs more than it saves. One entry into
# the native interpreter, generated Python or a region takes 8, 10 or 3 microseconds. These are the same
# costs in steps of the tier that would run otherwise: the Python interpreter for the first two, and the
# native interpreter for a region.
_NATIVE_ENTRY_STEPS, _GENERATED_ENTRY_STEPS, _REGION_ENTRY_STEPS = 24, 32, 1200
# A warmed-up program with host calls would otherwise run as generated Python, so for it a native entry is
# priced in those faster steps.
_NATIVE_ENTRY_GENERATED_STEPS = 300
# A run keeps a balance for each tier: the steps executed there, less the cost of the entries that ended in
# a fallback (for regions, of all entries). Once the balance shows a loss of 4 entries' cost, the tier is
# suspended for as many steps as 100 entries cost, which bounds the waste at 4%. The balance is capped at
# 50 entries' cost, so that a good past cannot hide a program's change of behaviour for long.
_MOST_WASTED_ENTRIES, _SUSPENSION_ENTRIES, _MOST_SAVED_ENTRIES = 4, 100, 50

# Rule 3: while native code is unavailable or suspended, compile busy paths to Python. Each step that any
# run of a program executes earns the program one credit. It may compile while it has `WARM_UP` credits,
# and each compile is debited about four times its time, in interpreted steps, so compiling stays a small
# share of its time.
WARM_UP = 30_000
# The most credit above `WARM_UP` that counts. It keeps a burst of compiles out of any one turn.
_MOST_CREDIT = 20_000
# The engine "compiled" needs no warm-up, and may go this far into debt: a few hundred milliseconds.
_OVERDRAFT = 12_000_000
# After `compile_early`, a run under "auto" may borrow so much credit for each of its steps, up to a limit.
_LOAN_PER_STEP, _MOST_LOAN = 8, 2_000_000
# A path is compiled on the third visit to its start. Visits are kept for at most 256 program counters.
_HOT_VISITS, _MOST_COUNTERS = 3, 256
# If a program writes to its playfield, compiled code must be checked against each run's cells (see
# `linker`). That costs about this many interpreted steps, so a run interprets as many first, and a short
# run never pays.
_LINKING_STEPS = 1_000
# A run with no compiled code looks for some after this many steps, and then at doubling intervals.
_FIRST_LOOK_STEPS = 64

# Rule 4: compile a region once the program has run for as long as that compile will take. A program's heat
# counts its steps outside regions since the last region was begun or finished. This much heat is 25 ms in
# the native interpreter. A small region would take less, but beginning it sooner costs the runs that end
# soon after up to a third of their time, for writing its source.
HEAT = 10_000_000
# A step of generated Python adds more heat than its time warrants. So a busy program gets a region before
# the native interpreter, which takes longer to compile, is ready.
_HEAT_PER_GENERATED_STEP = 40
# A round with fewer steps adds no heat, since it would not repay the cost of entering a region.
_LEAST_STEPS_FOR_HEAT = 2_000
# Each further region of a program needs twice the heat, up to this many doublings.
_MAX_DOUBLINGS = 7
MAX_REGIONS = 12
# A region is first compiled quickly. Optimizing it takes about as long as this many steps in quick code.
# That waits for the compiler thread to be idle, so that a crowd gains none of a busy one by compiling twice.
OPTIMIZE_AFTER = 200_000_000

# Rule 5: put off hashing until the run has cost as much as the hash will. Compiled code is looked up by a
# hash of the playfield, which is computed once for each `Program`. One native step pays for hashing one
# byte, and one Python step for ten. A run in Python may also count up to 2,000 steps of the process's
# earlier runs once it has taken `_FIRST_LOOK_STEPS`, so that a program that is run briefly but often still
# finds its code.
_BYTES_PER_PYTHON_STEP, _EARLIER_STEPS = 10, 2_000
# A program with host calls takes few steps in each turn but lives long, so this much is hashed at once.
_BOT_BYTES = 16_384

_python_work = 0  # for rule 1: the interpreted steps of all runs in this process
_loan_per_step = 0


def compile_early() -> None:
    """Shorten the warm-up of rule 3. This suits a process that runs only its user's own few programs."""
    global _loan_per_step
    _loan_per_step = _LOAN_PER_STEP


def least_budget(engine: str, state: State) -> int:
    """The fewest steps for which a tier is worth choosing. A smaller budget is simply interpreted."""
    if engine == "interpreter":
        return HIGHEST + 1
    return _NATIVE_ENTRY_STEPS if engine == "auto" and not state.calls else 0


class Tiering:
    """The choice of tiers for one run.

    It holds what belongs to the run alone: the balances and suspensions of rule 2. Credit and heat are in
    `code.profile`, which all runs of the program share.
    """

    __slots__ = (
        "_balances",
        "_engine",
        "_makes_calls",
        "_reported",
        "_resume_at",
        "_state",
        "code",
        "interpret_until",
        "interpreter",
    )

    def __init__(self, state: State, engine: str, makes_calls: bool) -> None:
        self._state, self._engine, self._makes_calls = state, engine, makes_calls
        self.code: ProgramCode | None = None  # None until rule 5 allows the lookup
        self.interpreter: Executable | None = None  # the native one, once it is compiled
        # After `choose` returns `INTERPRETER`, it need not be called again before this step.
        self.interpret_until = 0
        self._reported = state.steps  # the driver takes some steps without asking, and `choose` counts those
        self._balances: dict[Tier, int] = {}  # in steps; see rule 2
        self._resume_at: dict[Tier, int] = {}  # the step at which a tier's suspension ends
        if engine == "native":
            self.interpreter = builds.interpreter_now(state.dialect.cell)
        # An entry of `None` is an interpreter that is still being compiled.
        elif engine == "auto" and len(builds.interpreters) == 1 and any(builds.interpreters.values()):
            for cell in _USUAL_CELLS:
                builds.request_interpreter(cell)

    def choose(self, budget: int) -> Tier:
        """Return the fastest tier that is ready and not suspended."""
        state, code, resume_at = self._state, self.code, self._resume_at
        if self.interpreter is None:
            self.interpreter = builds.interpreters.get(state.dialect.cell)
        if code is None and self._may_hash():
            code = self.code = cache.find(state, self._makes_calls)
            if self._engine == "auto" and code.volatility.kinds:  # the program is known to write
                resume_at[GENERATED] = state.steps + _LINKING_STEPS
            if (
                self._engine == "auto" and self._makes_calls and code.units
            ):  # earlier runs did better in Python
                resume_at[NATIVE] = state.steps + _SUSPENSION_ENTRIES * _NATIVE_ENTRY_GENERATED_STEPS
        if state.steps > self._reported:
            self.after_python(state.steps - self._reported, 0, False)
        if self._engine == "compiled":
            return GENERATED
        native_from = resume_at.get(NATIVE, 0)
        if budget < _NATIVE_ENTRY_STEPS and self._engine == "auto":
            native_from = HIGHEST
        elif state.steps >= native_from:  # suspending the native interpreter suspends regions too
            if code is not None and code.regions and state.steps >= resume_at.get(REGIONS, 0):
                cache.touch(code)
                return REGIONS
            if self.interpreter is not None:
                return NATIVE
            native_from = HIGHEST
            compiler_thread.lend_gil()  # a brief sleep, as it may be compiling the native interpreter
        if code is not None and (code.units or self.can_compile_python(code)):
            generated_from = resume_at.get(GENERATED, 0)
        else:  # look again soon in a young run, since other runs may be warming the program up
            generated_from = state.steps + min(max(state.steps, _FIRST_LOOK_STEPS), _LINKING_STEPS)
        if state.steps >= generated_from:
            return GENERATED
        self.interpret_until = min(native_from, generated_from)
        return INTERPRETER

    def _may_hash(self) -> bool:
        """Whether rule 5 allows looking up the program's code yet."""
        state = self._state
        if self._engine != "auto" or is_digested(state.program):
            return True
        earned = state.steps + _BOT_BYTES * self._makes_calls
        if self.interpreter is None and earned >= _FIRST_LOOK_STEPS:
            earned = (earned + min(_python_work, _EARLIER_STEPS)) * _BYTES_PER_PYTHON_STEP
        return earned >= len(state.cells) * state.cells.itemsize

    def after_native(self, steps: int, fell_back: bool, region_calls: int, region_steps: int) -> None:
        """Record a native round of `steps`, of which `region_steps` ran in `region_calls` calls to
        regions.

        `fell_back` means that the Python interpreter had to take the next step. A wait for input does not
        count, since any tier would have stopped there.
        """
        code, self._reported = self.code, self._state.steps
        if code is not None:
            code.profile.earn(steps, _heat(steps - region_steps))
            code.profile.region_steps += region_steps
        if self._engine == "auto":
            if fell_back or NATIVE in self._balances:
                hot = code is not None and code.profile.credit >= WARM_UP
                cost = _NATIVE_ENTRY_GENERATED_STEPS if hot and self._state.calls else _NATIVE_ENTRY_STEPS
                self._account(NATIVE, steps, fell_back, cost)
            if region_calls:
                self._account(REGIONS, region_steps, region_calls, _REGION_ENTRY_STEPS)

    def after_python(self, interpreted: int, generated: int, fell_back: bool) -> None:
        """Record a round in Python: its steps in the interpreter, and those in generated code."""
        global _python_work
        self._reported = self._state.steps
        if self._engine == "auto" and (generated or fell_back):
            self._account(GENERATED, generated, fell_back, _GENERATED_ENTRY_STEPS)
        if self.code is not None:
            self.code.profile.earn(interpreted + generated, _HEAT_PER_GENERATED_STEP * _heat(generated))
        if self._engine == "auto" and self.interpreter is None:
            _python_work += interpreted + generated // _GENERATED_STEPS_PER_INTERPRETED
            if _python_work >= LOAD_AFTER:
                builds.request_interpreter(self._state.dialect.cell)

    def _account(self, tier: Tier, steps: int, entries: int, cost: int) -> None:
        """Update a tier's balance, at `cost` steps for each entry, and suspend it if it loses too much."""
        balance = min(self._balances.get(tier, 0) + steps - entries * cost, _MOST_SAVED_ENTRIES * cost)
        if balance < -_MOST_WASTED_ENTRIES * cost:
            balance, self._resume_at[tier] = 0, self._state.steps + _SUSPENSION_ENTRIES * cost
        self._balances[tier] = balance

    def can_compile_python(self, code: ProgramCode) -> bool:
        """Whether the program has the credit for a compile, and does not rewrite too much of itself."""
        loan = min(_loan_per_step * self._state.steps, _MOST_LOAN)
        least = WARM_UP - loan if self._engine == "auto" else -_OVERDRAFT
        return code.profile.credit >= least and not code.volatility.is_full

    def compile_python(self, code: ProgramCode) -> PythonUnit | None:
        """Note a visit to an entry point that has no code, and compile from there if rule 3 allows."""
        state, profile = self._state, code.profile
        if not self.can_compile_python(code):
            return None
        if self._engine == "auto" and profile.visit(state.pc, _MOST_COUNTERS) < _HOT_VISITS:
            return None
        unit, cost = compile_python(Frontend(state, code.volatility, with_calls=self._makes_calls), state.pc)
        profile.spend(cost, WARM_UP + _MOST_CREDIT)
        if unit is not None:
            code.add(unit)
        return unit

    def is_region_due(self, code: ProgramCode, owner: Hashable) -> bool:
        """Whether to begin a region now, by rule 4. `owner` must have room in the compiler thread's queue."""
        profile = code.profile
        if profile.heat < HEAT << min(profile.attempts, _MAX_DOUBLINGS) or self._engine == "compiled":
            return False
        if code.plans or code.is_compiling or code.volatility.is_full or len(code.all_regions) >= MAX_REGIONS:
            return False
        is_worth_llvm = _python_work >= LOAD_AFTER or bool(builds.interpreters)  # by rule 1
        return self._engine == "native" or (is_worth_llvm and compiler_thread.has_room(owner))

    def optimize_if_due(self, code: ProgramCode, owner: Hashable) -> None:
        """By rule 4, optimize the newest region that is still in use and has only quick code."""
        if code.profile.region_steps >= OPTIMIZE_AFTER and not compiler_thread.is_busy:
            code.profile.region_steps = 0
            if quick := [unit for unit in code.regions.values() if unit.source]:
                builds.compile_region(code, quick[-1], owner, in_line=self._engine == "native")

    def start_region(self, code: ProgramCode) -> None:
        """Begin the region at the counter."""
        code.profile.count_attempt()
        code.add_plan(Plan(self._state, code.volatility))

    def continue_region(self, code: ProgramCode, seconds: float, owner: Hashable) -> None:
        """Write more of the begun region's source, and have it compiled once that is complete."""
        if (plan := code.take_plan()) is None:
            return
        in_line = self._engine == "native"
        if not plan.advance(self._state, math.inf if in_line else seconds):
            code.add_plan(plan)
        elif plan.result is not None:
            builds.compile_region(code, plan.result, owner, in_line=in_line)


def _heat(steps: int) -> int:
    return steps if steps >= _LEAST_STEPS_FOR_HEAT else 0
