"""Builds native code: the native interpreters, and a program's regions. `tiering` says when.

A region's LLVM source is written in the program's own turns, a little at a time, and only LLVM runs on the
compiler thread. Python code on that thread would take the GIL from the event loop for milliseconds at
once, whereas LLVM releases it.
"""

from __future__ import annotations

import math
import os
from collections.abc import Hashable
from functools import partial
from types import ModuleType

from ..core.state import State
from .cache import ProgramCode
from .native.interpreter import interpreter_source
from .native.memory import Executable, Shape
from .native.thread import Task, compiler_thread, load_llvm
from .native.unit import NativeUnit, Plan

# The native interpreter of each cell type. None means requested, but not yet compiled.
interpreters: dict[str, Executable | None] = {}


def request_interpreter(cell: str) -> None:
    if cell not in interpreters:
        interpreters[cell] = None
        compiler_thread.submit_when_idle(partial(_compile_interpreter, cell))


def interpreter_now(cell: str) -> Executable | None:
    """Return the native interpreter, compiling it on this thread if it is not ready."""
    if interpreters.get(cell) is None:
        _run_now(partial(_compile_interpreter, cell))
    return interpreters[cell]


def _compile_interpreter(cell: str, llvm: ModuleType) -> None:
    if interpreters.get(cell) is None:
        interpreters[cell] = llvm.compile_source(*interpreter_source(cell))


def start_region(code: ProgramCode, state: State) -> None:
    """Begin the region at the counter."""
    code.add_plan(Plan(state, code.volatility))


def continue_region(
    code: ProgramCode, state: State, deadline: float, owner: Hashable, *, in_line: bool
) -> None:
    """Work on the region that has been begun until `deadline`. Once its source is written, compile it."""
    if (plan := code.take_plan()) is None:
        return
    if not plan.advance(state, math.inf if in_line else deadline):
        code.add_plan(plan)
        return
    if plan.result is None:
        return
    task = partial(_compile_region, code, *plan.result)
    if in_line:
        _run_now(task)
    elif compiler_thread.submit(owner, task):
        code.expect(task)


def _compile_region(code: ProgramCode, unit: NativeUnit, source: str, shape: Shape, llvm: ModuleType) -> None:
    compiled = llvm.compile_source(source, shape)
    unit.install(compiled, compiled.size)
    code.add_region(unit)
    llvm.free_unused()


def _run_now(task: Task) -> None:
    with compiler_thread.in_llvm:
        task(load_llvm())


def _forget_requests() -> None:
    """A forked child has no compiler thread, and its queue is empty. So it must ask again."""
    for cell in [cell for cell, compiled in interpreters.items() if compiled is None]:
        del interpreters[cell]


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_requests)
