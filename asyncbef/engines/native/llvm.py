"""From LLVM source to machine code, through llvmlite. Importing this module imports LLVM.

llvmlite holds one lock around every call, and releases the GIL inside it. So a thread that must not
wait never calls it, not even to free something.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache, lru_cache
from itertools import count
from queue import SimpleQueue
from typing import Any

import llvmlite.binding as binding

from .memory import ENTRY, Prototype, Shape, entry_source

# Each run of the passes leaves callbacks in its pass builder, which slow every later run. But closing a
# builder leaks 1.5 KB. As a compromise, a builder is replaced after this many runs.
RUNS_PER_BUILDER = 64

_runs = count()
_unused: SimpleQueue[ExitStack] = SimpleQueue()


class Code:
    """A function of machine code. Once this object is collected, the next compile frees its memory."""

    def __init__(self, address: int, shape: Shape, *, size: int, resources: ExitStack) -> None:
        self.function: Callable[[int, int, int, int], None] = Prototype(address)
        self.shape, self.size = shape, size
        weakref.finalize(self, _unused.put, resources).atexit = False


@cache
def check_usable() -> None:
    """Raise `OSError` if the system refuses executable memory."""
    binding.check_jit_execution()


def compile_source(source: str, shape: Shape, optimize: bool = True) -> Code:
    """Without `optimize`, it takes a quarter of the time, and the code is two to six times slower."""
    free_unused()
    machine = _machine(optimize)
    # A context of its own lets the module's constants and types be freed with it.
    with (
        binding.create_context() as context,
        binding.parse_assembly(source + entry_source(), context) as module,
    ):
        module.triple = machine.triple
        module.data_layout = _data_layout()
        module.verify()
        if optimize:
            _passes().run(module, _builder(next(_runs) // RUNS_PER_BUILDER))
        object_code = machine.emit_object(module)

    # The engine only loads the object, which keeps it small: it never builds a code generator.
    resources = ExitStack()
    empty = binding.parse_assembly("", resources.enter_context(binding.create_context()))
    engine = resources.enter_context(binding.create_mcjit_compiler(empty, _new_machine()))
    engine.add_object_file(binding.ObjectFileRef.from_data(object_code))
    engine.finalize_object()
    if not (address := engine.get_function_address(ENTRY)):
        raise OSError("LLVM could not load the compiled code")
    return Code(address, shape, size=len(object_code), resources=resources)


def free_unused() -> None:
    while not _unused.empty():
        _unused.get().close()


def _new_machine(optimize: bool = False) -> Any:
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(opt=int(optimize), jit=True)


@cache
def _data_layout() -> str:
    with _machine(True).target_data as data:
        return str(data)


@cache
def _machine(optimize: bool) -> Any:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return _new_machine(optimize)


@cache
def _passes() -> Any:
    """One manager serves every compile, because llvmlite never frees one, even when it is closed."""
    # The default pipelines cost more than they gain here.
    passes = binding.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_instruction_combine_pass()
    passes.add_simplify_cfg_pass()
    return passes


@lru_cache(maxsize=1)
def _builder(batch: int) -> Any:
    """The builder for this batch of runs. The one before closes as it is dropped."""
    return binding.create_pass_builder(_machine(True), binding.create_pipeline_tuning_options())
