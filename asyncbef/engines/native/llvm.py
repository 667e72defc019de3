"""From LLVM source to machine code, through llvmlite. Importing this module imports LLVM.

llvmlite holds one lock around every call, and releases the GIL inside it. So a thread that must not
wait never calls it, not even to free something.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable
from contextlib import ExitStack
from functools import cache
from queue import SimpleQueue
from typing import Any

import llvmlite.binding as binding

from .memory import FUNCTION, Prototype, Shape

_unused: SimpleQueue[ExitStack] = SimpleQueue()


class Code:
    """A function of machine code. Its memory is freed by the first compile after this object goes."""

    def __init__(self, address: int, shape: Shape, size: int, resources: ExitStack) -> None:
        self.function: Callable[[int, int, int], None] = Prototype(address)
        self.shape, self.size = shape, size
        weakref.finalize(self, _unused.put, resources).atexit = False


@cache
def check_usable() -> None:
    """Raise `OSError` if the system refuses executable memory."""
    binding.check_jit_execution()


def compile_source(source: str, shape: Shape) -> Code:
    free_unused()
    machine, builder = _tools()
    # A context of its own lets the module's constants and types be freed with it.
    with binding.create_context() as context, binding.parse_assembly(source, context) as module:
        module.triple = machine.triple
        module.data_layout = _data_layout()
        module.verify()
        # The default pipelines leak with every run, and cost more than they gain here.
        with binding.create_new_module_pass_manager() as passes:
            passes.add_sroa_pass()
            passes.add_instruction_combine_pass()
            passes.add_simplify_cfg_pass()
            passes.run(module, builder)
        object_code = machine.emit_object(module)

    # The engine only loads the object, which keeps it small: it never builds a code generator.
    resources = ExitStack()
    empty = binding.parse_assembly("", resources.enter_context(binding.create_context()))
    engine = resources.enter_context(binding.create_mcjit_compiler(empty, _new_machine()))
    engine.add_object_file(binding.ObjectFileRef.from_data(object_code))
    engine.finalize_object()
    if not (address := engine.get_function_address(FUNCTION)):
        raise OSError("LLVM could not load the compiled code")
    return Code(address, shape, len(object_code), resources)


def free_unused() -> None:
    while not _unused.empty():
        _unused.get().close()


def _new_machine() -> Any:
    return binding.Target.from_triple(binding.get_process_triple()).create_target_machine(opt=1, jit=True)


@cache
def _data_layout() -> str:
    with _tools()[0].target_data as data:
        return str(data)


@cache
def _tools() -> tuple[Any, Any]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    machine = _new_machine()
    return machine, binding.create_pass_builder(machine, binding.create_pipeline_tuning_options())
