"""Which engine runs next, and what is compiled when. Every such rule is here.

Costs are in steps of some engine. They come from timing each on CPython 3.11, where a step takes about
300 ns in the Python interpreter, 15 in generated Python, 2.5 in the native interpreter and 0.1 in a region.
"""

from __future__ import annotations

from collections.abc import Hashable
from enum import StrEnum, auto
from time import perf_counter

from ..core.arithmetic import HIGHEST
from ..core.program import is_digested
from ..core.state import State
from ..core.status import NEEDS_INPUT
from . import builds
from .cache import ProgramCode, cache
from .compiler.frontend import Frontend
from .native.memory import Executable
from .native.worker import worker
from .python.compiler import PythonUnit, compile_python


class Tier(StrEnum):
    INTERPRETER = auto()
    GENERATED = auto()
    NATIVE = auto()
    """The native interpreter, with whatever regions there are."""
    REGIONS = auto()


INTERPRETER, GENERATED, NATIVE, REGIONS = Tier

# Rule 1. LLVM is loaded once the process has done this much work in Python, in interpreted steps: 20 ms.
LOAD_AFTER = 60_000
_GENERATED_STEPS_PER_INTERPRETED = 20
# The presets' cell types. Once one has its interpreter, the next new run asks for the other.
_USUAL_CELLS = ("int8", "int64")

# Rule 2. From then on a program runs natively, except where going in and out costs more than it saves.
# A trip costs this many steps of the tier below. They take 8, 10 and 3 microseconds.
NATIVE_TRIP, _GENERATED_TRIP, _REGION_TRIP = 24, 32, 1200
_NATIVE_TRIP_OVER_GENERATED = 300  # for a hot program that leaves for host calls
_NATIVE_WAKE_OVER_GENERATED = 1500  # and for one that waits for messages, and so starts with cold caches
# A tier that has lost so many trips' worth rests for so many, which bounds the waste at 4%.
_PATIENCE, _REST, _SAVINGS = 4, 100, 50

# Rule 3. Below native code, what is hot becomes Python. Each step earns its program credit, and a compile is
# debited about four times what it takes. So compiling stays a small share of its time.
WARM_UP = 30_000
_MOST_CREDIT = 20_000  # which keeps a burst of compiling out of any one turn
_OVERDRAFT = 12_000_000  # for the engine named "compiled": a few hundred milliseconds' worth
_HOT_VISITS, _MOST_PLACES = 3, 256
# Linking the code of a program that writes costs about this many interpreted steps, which a short run saves.
_LINKING = 1_000

# Rule 4. What stays hot for as long as a compile takes, 25 ms in the native interpreter, becomes a region.
HEAT = 10_000_000
# While LLVM is loading, a region is due sooner, since it compiles faster than the native interpreter does.
_HEAT_PER_GENERATED_STEP = 40
_LONG_STINT = 2_000  # shorter runs of steps would not repay a trip into a region
_MAX_DOUBLINGS = 7  # each further region takes twice the heat, up to so many times
MAX_REGIONS = 12
_PLANNING_TIME = 0.00025

# Rule 5. Finding a program's code means hashing its playfield, once. A run first takes as long:
# one for each byte, or in Python one for each ten. There, so many of the process's earlier steps count too.
_BYTES_PER_PYTHON_STEP, _EARLIER_STEPS = 10, 2_000

_python_work = 0


def least_budget(engine: str) -> int:
    """Fewer steps than this go to the Python interpreter."""
    return HIGHEST + 1 if engine == "interpreter" else NATIVE_TRIP if engine == "auto" else 0


class Tiering:
    """The rules, as they apply to one run."""

    __slots__ = ("_balances", "_engine", "_rests", "_state", "code", "interpret_until", "interpreter")

    def __init__(self, state: State, engine: str) -> None:
        self._state, self._engine = state, engine
        self.code: ProgramCode | None = None
        self.interpreter: Executable | None = None
        self.interpret_until = 0  # with `INTERPRETER`, the step from which to ask again
        self._balances: dict[Tier, int] = {}  # the steps that recent trips have saved
        self._rests: dict[Tier, int] = {}  # the step from which a tier may be used again
        if engine == "native":
            self.interpreter = builds.interpreter_now(state.dialect.cell)
        elif engine == "auto" and len(builds.interpreters) == 1 and any(builds.interpreters.values()):
            for cell in _USUAL_CELLS:
                builds.request_interpreter(cell)

    def choose(self) -> Tier:
        state, code, rests = self._state, self.code, self._rests
        if self.interpreter is None:
            self.interpreter = builds.interpreters.get(state.dialect.cell)
        if code is None and self._may_hash():
            code = self.code = cache.find(state)
            if self._engine == "auto" and code.volatility.kinds:
                rests[GENERATED] = state.steps + _LINKING
        if self._engine == "compiled":
            return GENERATED
        native_from = rests.get(NATIVE, 0)
        if state.steps >= native_from:
            if code is not None and code.regions and state.steps >= rests.get(REGIONS, 0):
                cache.touch(code)
                return REGIONS
            if self.interpreter is not None:
                return NATIVE
            native_from = HIGHEST
            worker.lend_gil()
        generated_from = rests.get(GENERATED, 0) if code is not None else state.steps + _LINKING
        if state.steps >= generated_from:
            return GENERATED
        self.interpret_until = min(native_from, generated_from)
        return INTERPRETER

    def _may_hash(self) -> bool:
        state = self._state
        if self._engine != "auto" or is_digested(state.program):
            return True
        earned = state.steps
        if self.interpreter is None:
            earned = (earned + min(_python_work, _EARLIER_STEPS)) * _BYTES_PER_PYTHON_STEP
        return earned >= len(state.cells) * state.cells.itemsize

    def after_native(self, steps: int, left: bool, region_calls: int, region_steps: int) -> None:
        """It has `left` if it stopped for a step that needed no wait."""
        code = self.code
        if code is not None:
            code.profile.earn(steps, _heat(steps - region_steps))
        if self._engine == "auto":
            state, hot = self._state, code is not None and code.profile.credit >= WARM_UP
            # A program that writes may fall from generated Python to the interpreter, which costs far more.
            if hot and state.status is NEEDS_INPUT and not state.writable:
                self._account(NATIVE, steps, 1, _NATIVE_WAKE_OVER_GENERATED)
            elif left or NATIVE in self._balances:
                cost = _NATIVE_TRIP_OVER_GENERATED if hot and state.calls else NATIVE_TRIP
                self._account(NATIVE, steps, left, cost)
            if region_calls:
                self._account(REGIONS, region_steps, region_calls, _REGION_TRIP)

    def after_python(self, interpreted: int, generated: int, left: bool) -> None:
        global _python_work
        if self._engine == "auto" and (generated or left):
            self._account(GENERATED, generated, left, _GENERATED_TRIP)
        if self.code is not None:
            self.code.profile.earn(interpreted + generated, _HEAT_PER_GENERATED_STEP * _heat(generated))
        if self._engine == "auto" and self.interpreter is None:
            _python_work += interpreted + generated // _GENERATED_STEPS_PER_INTERPRETED
            if _python_work >= LOAD_AFTER:
                builds.request_interpreter(self._state.dialect.cell)

    def _account(self, tier: Tier, steps: int, trips: int, cost: int) -> None:
        balance = min(self._balances.get(tier, 0) + steps - trips * cost, _SAVINGS * cost)
        if balance < -_PATIENCE * cost:
            balance, self._rests[tier] = 0, self._state.steps + _REST * cost
        self._balances[tier] = balance

    def can_compile_python(self, code: ProgramCode) -> bool:
        least = WARM_UP if self._engine == "auto" else -_OVERDRAFT
        return code.profile.credit >= least and not code.volatility.is_full

    def compile_python(self, code: ProgramCode) -> PythonUnit | None:
        """The counter is at a place worth compiling from, and there is no code for it."""
        state, profile = self._state, code.profile
        if not self.can_compile_python(code):
            return None
        if self._engine == "auto" and profile.visit(state.pc, _MOST_PLACES) < _HOT_VISITS:
            return None
        unit, cost = compile_python(Frontend(state, code.volatility), state.pc)
        profile.spend(cost, WARM_UP + _MOST_CREDIT)
        if unit is not None:
            code.add(unit)
        return unit

    def is_region_due(self, code: ProgramCode, owner: Hashable) -> bool:
        profile = code.profile
        if profile.heat < HEAT << min(profile.attempts, _MAX_DOUBLINGS) or self._engine == "compiled":
            return False
        if code.plans or code.is_compiling or code.volatility.is_full or len(code.all_regions) >= MAX_REGIONS:
            return False
        return self._engine == "native" or worker.has_room(owner)

    def start_region(self, code: ProgramCode) -> None:
        code.profile.count_attempt()
        builds.start_region(code, self._state)

    def continue_region(self, code: ProgramCode, deadline: float, owner: Hashable) -> None:
        deadline = max(deadline, perf_counter() + _PLANNING_TIME)
        builds.continue_region(code, self._state, deadline, owner, in_line=self._engine == "native")


def _heat(steps: int) -> int:
    return steps if steps >= _LONG_STINT else 0
