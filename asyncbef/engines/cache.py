"""Compiled code, found by a program's content, so that equal source and restored machines share it."""

from __future__ import annotations

import threading
import weakref
from array import array
from collections import OrderedDict
from collections.abc import Hashable

from ..core.program import digest_of
from ..core.state import State
from .compiler.ir import Unit
from .compiler.volatility import Volatility
from .native.interpreter import stop_slot
from .native.memory import STOP_SLOTS
from .native.unit import NativeUnit, Plan
from .python.compiler import PythonUnit

MAX_BYTES = 32 * 2**20
MAX_UNITS = 256
# About the memory of a program's record with no code, and of each entry in one of its tables.
_BYTES_PER_PROGRAM, _BYTES_PER_ENTRY = 4_000, 100


class Profile:
    """The counts that decide when a program is compiled, summed over its runs. `tiering` explains them."""

    def __init__(self) -> None:
        self.credit = 0
        self.heat = self.attempts = 0  # toward the next region, and the regions begun
        self.region_steps = 0  # toward optimizing a region
        self.visits: dict[int, int] = {}

    def earn(self, credit: int, heat: int) -> None:
        self.credit += credit
        self.heat += heat

    def spend(self, cost: int, most_saved: int) -> None:
        self.credit = min(self.credit, most_saved) - cost

    def visit(self, pc: int, most_counters: int) -> int:
        """Count a visit that found no code, and return how many there have been."""
        if len(self.visits) >= most_counters:
            self.visits.clear()
        visits = self.visits[pc] = self.visits.get(pc, 0) + 1
        return visits

    def count_attempt(self) -> None:
        self.heat, self.attempts = 0, self.attempts + 1


class ProgramCode:
    """The compiled code and the profile of one playfield, dialect and set of host calls.

    All runs of the program share it, on any thread.
    """

    def __init__(self, key: Hashable, calls: frozenset[int]) -> None:
        self.key = key
        self.volatility = Volatility(calls)
        self.profile = Profile()
        self.units: dict[int, PythonUnit] = {}  # by entry
        self.regions: dict[int, NativeUnit] = {}  # by each of their entries
        self.stops: array[int] | None = None  # those entries, for the native interpreter
        # Every region, including the discarded ones, which runs may still have linked.
        self.all_regions: list[NativeUnit] = []
        self.plans: list[Plan] = []  # the region whose source is being written, if any
        self._task: weakref.ref[object] | None = None
        # The peak number of entries in `volatility` and `profile`, which is what their memory is estimated
        # from.
        self._most_entries = 0

    def expect(self, task: object) -> None:
        """Note that the compiler thread has been given `task`, which compiles a region of this program."""
        self._task = weakref.ref(task)

    @property
    def is_compiling(self) -> bool:
        """Whether a region is queued or being compiled. The weak reference dies once the task ends or is
        dropped.
        """
        return self._task is not None and self._task() is not None

    @property
    def size(self) -> int:
        """Roughly, in bytes."""
        entries = self._most_entries + len(self.regions)
        code = sum(unit.size for unit in [*self.units.values(), *self.all_regions])
        plans = sum(plan.size for plan in self.plans)
        return _BYTES_PER_PROGRAM + _BYTES_PER_ENTRY * entries + code + plans

    def weigh_tables(self) -> None:
        """Update the cache's size if a run has added to `volatility` or `profile`."""
        if (entries := len(self.volatility.kinds) + len(self.profile.visits)) > self._most_entries:
            self._most_entries = entries
            cache.weigh(self)

    def add_plan(self, plan: Plan) -> None:
        self.plans.append(plan)
        cache.weigh(self)

    def take_plan(self) -> Plan | None:
        """Remove and return the unfinished region, so that only one thread works on it at a time."""
        try:
            plan = self.plans.pop()
        except IndexError:
            return None
        cache.weigh(self)
        return plan

    def add(self, unit: PythonUnit) -> None:
        if len(self.units) >= MAX_UNITS:
            self.units.clear()
        self.units[unit.entry] = unit
        cache.weigh(self)

    def add_region(self, unit: NativeUnit) -> None:
        self.all_regions.append(unit)
        # The heat gathered during the compile probably came from the code that this region now covers.
        self.profile.heat = 0
        self._set_regions(self.regions | dict.fromkeys(unit.entries, unit))
        cache.weigh(self)

    def discard(self, unit: Unit) -> None:
        """Stop offering code that has proved out of date. Runs that have linked it may keep it."""
        if not isinstance(unit, PythonUnit):
            self._set_regions({pc: other for pc, other in self.regions.items() if other is not unit})
        elif self.units.get(unit.entry) is unit:
            self.units.pop(unit.entry, None)
        if self.volatility.is_full:
            cache.remove(self)  # later runs start afresh

    def evict(self) -> None:
        """Drop all the code. Regions are freed even if runs have linked them."""
        self.units.clear()
        self.plans.clear()
        self._set_regions({})
        regions, self.all_regions = self.all_regions, []
        for unit in regions:
            unit.evict()

    def _set_regions(self, regions: dict[int, NativeUnit]) -> None:
        stops = array("q", [-1]) * STOP_SLOTS
        for pc in regions:
            stops[stop_slot(pc)] = pc
        self.regions, self.stops = regions, stops if regions else None


class CodeCache:
    """A cache of `ProgramCode`. Past `capacity` bytes, it evicts the least recently used programs."""

    def __init__(self, capacity: int) -> None:
        self.capacity, self.size = capacity, 0
        self._entries: OrderedDict[Hashable, tuple[ProgramCode, int]] = OrderedDict()
        self._lock = threading.RLock()

    def find(self, state: State, makes_calls: bool = False) -> ProgramCode:
        """Code that `makes_calls` is for a host, which calls functions. A `Machine` stops at each call."""
        calls = frozenset(state.calls.values()) if makes_calls else state.call_bits
        key = digest_of(state.program), state.width, state.dialect, calls
        if (entry := self._entries.get(key)) is not None:
            self.touch(entry[0])
            return entry[0]
        with self._lock:
            code, _ = self._entries.setdefault(key, (ProgramCode(key, frozenset(state.calls)), 0))
            self.weigh(code)
        return code

    def touch(self, code: ProgramCode) -> None:
        try:  # noqa: SIM105 (`suppress` is several times slower)
            self._entries.move_to_end(code.key)
        except KeyError:
            pass

    def weigh(self, code: ProgramCode) -> None:
        """Record the current size of `code`, and evict others to make room.

        A run keeps its `ProgramCode` after an eviction. That comes back in only if it holds code again.
        """
        with self._lock:
            if not (self._holds(code) or code.units or code.all_regions or code.plans):
                return
            previous, size = self._entries.pop(code.key, (code, 0))
            if previous is not code:
                previous.evict()
            self._entries[code.key] = code, (new_size := code.size)
            self.size += new_size - size
            while self.size > self.capacity and len(self._entries) > 1:
                _, (oldest, size) = self._entries.popitem(last=False)
                self.size -= size
                oldest.evict()

    def remove(self, code: ProgramCode) -> None:
        with self._lock:
            if self._holds(code):
                self.size -= self._entries.pop(code.key)[1]
        code.evict()

    def _holds(self, code: ProgramCode) -> bool:
        return self._entries.get(code.key, (None,))[0] is code


cache = CodeCache(MAX_BYTES)
