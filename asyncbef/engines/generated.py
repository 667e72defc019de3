"""Runs the generated Python functions that a run has linked."""

from ..core.state import State
from .compiler.ir import MAX_REACH
from .linker import Linker


def run_generated(state: State, linker: Linker, budget: int) -> bool:
    """Run one function after another, for at most `budget` steps or the linker's stride.

    Return False if the interpreter must take the next step. A function asks for that by returning `~pc`.
    """
    stack, cells, pc, find = state.stack, state.cells, state.pc, linker.functions.get
    fuel = allowed = budget if budget < linker.stride else linker.stride
    while (function := find(pc)) is not None:
        pc, fuel = function(fuel, stack, cells, state)
    state.steps += allowed - fuel
    state.pc = pc if pc >= 0 else ~pc
    if pc < 0:
        linker.learn_cell(~pc >> 3)
    return pc >= 0 or (fuel < MAX_REACH and allowed < budget)
