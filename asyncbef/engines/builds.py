"""Builds native code: the native interpreters, and a program's regions. `tiering` says when.

A region's LLVM source is written in the program's own turns, a little at a time, and only LLVM runs on the
compiler thread. Python code on that thread would take the GIL from the event loop for milliseconds at
once, whereas LLVM releases it.
"""

from __future__ import annotations

import os
from collections.abc import Hashable
from functools import partial
from types import ModuleType

from .cache import ProgramCode
from .native.interpreter import interpreter_source
from .native.memory import Executable
from .native.thread import Task, compiler_thread, load_llvm
from .native.unit import NativeUnit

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


def compile_region(code: ProgramCode, unit: NativeUnit, owner: Hashable, *, in_line: bool) -> None:
    """Compile a new region quickly, or optimize one that has code already."""
    task = partial(_compile_region, code, unit, unit.code is not None)
    if in_line:
        _run_now(task)
    elif compiler_thread.submit(owner, task):
        code.expect(task)


def _compile_region(code: ProgramCode, unit: NativeUnit, optimize: bool, llvm: ModuleType) -> None:
    if source := unit.source:  # it may have been evicted while it was in the queue
        compiled = llvm.compile_source(source, unit.shape, optimize)
        if not optimize:
            unit.code = compiled
            unit.size += compiled.size + len(source)
            code.add_region(unit)
        elif unit.source:  # or since then
            unit.code, unit.source = compiled, ""  # it takes less memory than was counted for it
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
