"""The plain interpreter: the readable definition of the language.

It runs cold code, and whatever compiled code cannot do exactly.
"""

from collections.abc import Container

from ..core.arithmetic import BINARY, to_cell
from ..core.counter import lane, pack, unpack
from ..core.instructions import (
    ARROWS,
    BRANCHES,
    BRIDGE,
    DIGITS,
    DISCARD,
    DIVIDE,
    DUPLICATE,
    GET,
    MODULO,
    NOT,
    PUT,
    QUOTE,
    RANDOM,
    READ_CHAR,
    READ_NUMBER,
    SPACE,
    SWAP,
    ZERO,
)
from ..core.state import State
from ..core.status import Status
from .transfers import transfer


def interpret(state: State, budget: int, stops: Container[int] = (), seek_entry: bool = False) -> bool:
    """Execute `budget` steps, or fewer if the program ends or must wait.

    Compiled code is entered at landmarks, where the counter has just turned, wrapped or read. At one,
    this stops early and returns True if the counter is in `stops`, or if `seek_entry` is set and the
    last step was a branch or a read.
    """
    stack, cells, effects = state.stack, state.cells, state.effects
    width, height, size = state.width, state.height, len(cells)
    stack_limit = state.stack_limit
    index, direction, quoting = unpack(state.pc)
    delta, edge, restart = lane(index, direction, width, size)
    done = 0
    landmark = arrived = False

    while done < budget:
        op = cells[index]
        if quoting and op != QUOTE:
            if len(stack) >= stack_limit:
                state.stop(Status.QUOTA_EXCEEDED, "stack")
                break
            stack.append(op)
        elif op == SPACE:
            pass
        elif op in ARROWS:
            if direction != ARROWS[op]:
                direction = ARROWS[op]
                delta, edge, restart = lane(index, direction, width, size)
            landmark = True
        elif op in effects:
            pops, pushes = effects[op]
            depth = len(stack)
            if depth >= pops:
                if depth - pops + pushes > stack_limit:
                    state.stop(Status.QUOTA_EXCEEDED, "stack")
                    break
            elif state.dialect.underflow == "fault":
                state.stop(Status.FAULTED, "underflow")
                break
            elif pushes > stack_limit:
                state.stop(Status.QUOTA_EXCEEDED, "stack")
                break
            else:
                stack[:0] = [0] * (pops - depth)

            if op in DIGITS:
                stack.append(op - ZERO)
            elif op in BINARY and (stack[-1] or (op != DIVIDE and op != MODULO)):
                a = stack.pop()
                stack[-1] = BINARY[op](stack[-1], a)
            elif op == DUPLICATE:
                stack.append(stack[-1])
            elif op == GET:
                y, x = stack.pop(), stack.pop()
                stack.append(cells[y * width + x] if 0 <= x < width and 0 <= y < height else 0)
            elif op in BRANCHES or op == RANDOM:
                direction = state.draw_direction() if op == RANDOM else BRANCHES[op][stack.pop() != 0]
                delta, edge, restart = lane(index, direction, width, size)
                landmark, arrived = True, seek_entry
            elif op == SWAP:
                stack[-1], stack[-2] = stack[-2], stack[-1]
            elif op == BRIDGE:
                index += delta
                if index == edge:
                    index, landmark = restart, True
            elif op == PUT:
                y, x, value = stack.pop(), stack.pop(), stack.pop()
                if 0 <= x < width and 0 <= y < height:
                    _store(state, y * width + x, value)
                    cells = state.cells
            elif op == QUOTE:
                quoting = not quoting
            elif op == DISCARD:
                stack.pop()
            elif op == NOT:
                stack[-1] = 0 if stack[-1] else 1
            elif not transfer(state, op):
                # It did not execute, so the padding must go. `@` counts, and stays where it is.
                del stack[: len(stack) - depth]
                done += state.status is Status.HALTED
                break
            elif op in (READ_NUMBER, READ_CHAR):
                landmark, arrived = True, seek_entry

        done += 1
        index += delta
        if index == edge:
            index, landmark = restart, True
        if landmark:
            if arrived or (stops and pack(index, direction, quoting) in stops):
                arrived = True
                break
            landmark = False

    state.pc = pack(index, direction, quoting)
    state.steps += done
    return arrived


def complete_call(state: State, values: tuple[int, ...]) -> None:
    """Finish the step of the host call under the counter, whose quota checks have passed."""
    index, direction, quoting = unpack(state.pc)
    pops, _ = state.calls[state.cells[index]]
    state.stack[max(len(state.stack) - pops, 0) :] = values
    delta, edge, restart = lane(index, direction, state.width, len(state.cells))
    state.pc = pack(restart if index + delta == edge else index + delta, direction, quoting)
    state.steps += 1
    state.stop(Status.RUNNING)


def _store(state: State, index: int, value: int) -> None:
    if not state.writable:
        state.make_writable()
        state.rewritten = (index,)
    elif state.live is not None and state.live[index]:
        state.live[index] = 0
        state.rewritten += (index,)
    state.cells[index] = to_cell(value, state.dialect.cell)
