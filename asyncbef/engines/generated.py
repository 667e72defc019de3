"""Runs the generated Python functions that a run has linked."""

from ..core.state import State
from .compiler.ir import MAX_REACH
from .linker import Linker
from .reference.calls import CallHandler


def run_generated(state: State, linker: Linker, budget: int, handler: CallHandler | None) -> bool:
    """Run one function after another, for at most `budget` steps or the linker's stride.

    Return False if the interpreter must take the next step. A function asks for that by returning `~pc`. One
    that has stopped in or after a host call returns `None`, and has brought the state up to date itself.
    """
    stack, cells, functions, pc = state.stack, state.cells, linker.functions, state.pc
    fuel = allowed = budget if budget < linker.stride else linker.stride
    goal = state.steps + allowed
    while pc in functions:
        if (onward := functions[pc](fuel, stack, cells, state, handler, goal)) is None:
            return True
        pc, fuel = onward
    state.steps = goal - fuel
    state.pc = pc if pc >= 0 else ~pc
    if pc < 0:
        linker.learn_cell(~pc >> 3)
    return pc >= 0 or (fuel < MAX_REACH and allowed < budget)
