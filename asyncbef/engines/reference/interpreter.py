"""The plain interpreter: the readable definition of the language.

It runs cold code, and whatever compiled code cannot do exactly.
"""

from collections.abc import Container

from ...core.arithmetic import BINARY
from ...core.calls import count_of
from ...core.counter import pack, straight_line, unpack
from ...core.instructions import (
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
    is_visible,
    reverse,
)
from ...core.state import CELL_CUT, NOT_AN_INSTRUCTION, PUT_OUTSIDE, State
from ...core.status import NEEDS_CALL, Status
from ..calls import TURN_OVER, CallHandler
from .transfers import REFLECTED, transfer, will_reflect


def interpret(
    state: State,
    budget: int,
    handler: CallHandler | None,
    stops: Container[int] = (),
    seek_entry: bool = False,
) -> bool:
    """Execute `budget` steps, or fewer if the program ends or must wait.

    It can also stop early where compiled code could take over, and then returns True. It considers that
    only just after the counter has changed direction, wrapped, read or called. There it stops if the
    counter is in `stops`, or if `seek_entry` is set and the last step was a branch, a read or a call.
    """
    stack, cells, effects, calls = state.stack, state.cells, state.effects, state.calls
    width, height, size = state.width, state.height, len(cells)
    stack_limit = state.stack_limit
    index, direction, quoting = unpack(state.pc)
    delta, edge, restart = straight_line(index, direction, width, size)
    first, done = state.steps, 0
    at_entry_point = arrived = False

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
                delta, edge, restart = straight_line(index, direction, width, size)
            at_entry_point = True
        elif op in effects:
            pops, pushes = effects[op]
            depth = len(stack)
            if depth >= pops:
                if depth - pops + pushes > stack_limit and not will_reflect(state, op):
                    state.stop(Status.QUOTA_EXCEEDED, "stack")
                    break
            elif state.dialect.underflow == "fault":
                state.stop(Status.FAULTED, "underflow")
                break
            elif pushes > stack_limit:
                state.stop(Status.QUOTA_EXCEEDED, "stack")
                break
            elif op not in calls:
                stack[:0] = [0] * (pops - depth)

            if op in DIGITS:
                stack.append(op - ZERO)
            elif op in calls:
                # The function can look at the machine, and write to its playfield.
                state.pc, state.steps, state.status = pack(index, direction, False), first + done, NEEDS_CALL
                state.call = op
                if pops == 0 == pushes and not _fits_string_call(state, op):
                    break
                if handler is None or not handler.call(op):
                    break
                if handler.deadline == TURN_OVER:
                    budget = done
                cells, at_entry_point, arrived = state.cells, seek_entry or bool(stops), seek_entry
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
                delta, edge, restart = straight_line(index, direction, width, size)
                at_entry_point, arrived = True, seek_entry
            elif op == SWAP:
                stack[-1], stack[-2] = stack[-2], stack[-1]
            elif op == BRIDGE:
                index += delta
                if index == edge:
                    index, at_entry_point = restart, True
            elif op == PUT:
                y, x, value = stack.pop(), stack.pop(), stack.pop()
                if 0 <= x < width and 0 <= y < height:
                    state.put(y * width + x, value)
                    cells = state.cells
                    if cells[y * width + x] != value:
                        state.note(CELL_CUT, index, value)
                else:
                    state.note(PUT_OUTSIDE, index, x, y)
            elif op == QUOTE:
                quoting = not quoting
            elif op == DISCARD:
                stack.pop()
            elif op == NOT:
                stack[-1] = 0 if stack[-1] else 1
            elif not (outcome := transfer(state, op, index)):
                # The instruction did not execute, so remove the zeros that stood in for its missing
                # operands. `@` does count as a step, and the counter stays on it.
                del stack[: len(stack) - depth]
                done += state.status is Status.HALTED
                break
            elif op in (READ_NUMBER, READ_CHAR):
                at_entry_point, arrived = True, seek_entry
                if outcome == REFLECTED:
                    direction = reverse(direction)
                    delta, edge, restart = straight_line(index, direction, width, size)
        elif not state.noted & NOT_AN_INSTRUCTION and is_visible(op, state.dialect.unicode):
            state.note(NOT_AN_INSTRUCTION, index, op)

        done += 1
        index += delta
        if index == edge:
            index, at_entry_point = restart, True
        if at_entry_point:
            if arrived or (stops and pack(index, direction, quoting) in stops):
                arrived = True
                break
            at_entry_point = False

    state.pc = pack(index, direction, quoting)
    state.steps = first + done
    return arrived


def _fits_string_call(state: State, op: int) -> bool:
    """Make the checks that depend on how long a call's strings are. If one fails, stop the run."""
    signature = state.calls[op]
    if isinstance(signature.pops, int):
        return True
    try:
        pops, underflows = signature.measure(state.stack)
    except ValueError as error:
        state.fail_call(error)
        return False
    if underflows and state.dialect.underflow == "fault":
        state.stop(Status.FAULTED, "underflow")
    elif len(state.stack) - pops + count_of(signature.pushes) > state.stack_limit:
        state.stop(Status.QUOTA_EXCEEDED, "stack")
    return state.status is NEEDS_CALL
