"""Runs the generated Python functions that a run has linked."""

from ..core.state import State
from .calls import CallHandler
from .compiler.ir import MAX_REACH
from .linker import Linker


def run_generated(state: State, linker: Linker, budget: int, handler: CallHandler | None) -> bool:
    """Run one function after another, for at most `budget` steps or the linker's stride.

    Return False if the interpreter must take the next step. A function asks for that by returning `~pc`. One
    that has stopped in or after a host call returns `None`, and has brought the state up to date itself.
    """
    fuel = budget if budget < linker.stride else linker.stride
    goal = state.steps + fuel
    # A function also falls back when it is short of fuel, which is no fault of its own if the stride ran out.
    return carry_on(state, linker, handler, (state.pc, fuel), goal) or (
        goal - state.steps < MAX_REACH and fuel < budget
    )


def carry_on(
    state: State, linker: Linker, handler: CallHandler | None, onward: tuple[int, int], goal: int
) -> bool:
    """As `run_generated`, from the counter and the fuel that a function has returned."""
    stack, cells, functions, (pc, fuel) = state.stack, state.cells, linker.functions, onward
    while pc in functions:
        if (returned := functions[pc](fuel, stack, cells, state, handler, goal)) is None:
            return True
        pc, fuel = returned
    state.steps = goal - fuel
    state.pc = pc if pc >= 0 else ~pc
    if pc < 0:
        linker.learn_cell(~pc >> 3)
    return pc >= 0
