"""The instructions that can wait or end the run: input, output, division by zero and `@`."""

import codecs

from ...core.arithmetic import encode_char, to_cell
from ...core.counter import QUOTING
from ...core.input import Short, Stage
from ...core.instructions import DIVIDE, MODULO, READ_CHAR, READ_NUMBER, WRITE_CHAR, WRITE_NUMBER
from ...core.state import DIV_ZERO, INPUT_ENDED, MANY_END_READS, NOT_A_NUMBER, State
from ...core.status import NEEDS_INPUT, NEEDS_OUTPUT, RUNNING, Status

STOPPED, DONE, REFLECTED = range(3)


def transfer(state: State, op: int, cell: int) -> int:
    """Execute `op`, whose operands are on the stack. If it cannot complete, leave them and say `STOPPED`."""
    stack, dialect = state.stack, state.dialect
    if op in (WRITE_CHAR, WRITE_NUMBER):
        if op == WRITE_CHAR:
            data = encode_char(stack[-1], dialect.unicode)
        else:
            data = (b"%d " if dialect.number_space else b"%d") % stack[-1]
        if not _write(state, data):
            return STOPPED
        stack.pop()
    elif op in (READ_CHAR, READ_NUMBER):
        return _read(state, op, cell)
    elif op in (DIVIDE, MODULO):
        if (value := _divide_by_zero(state, op, cell)) is None:
            return STOPPED
        stack[-2:] = (value,)
    else:
        state.stop(Status.HALTED)
        return STOPPED
    return DONE


def will_reflect(state: State, op: int) -> bool:
    """Whether `op` is a read that is sure to push nothing."""
    if op not in (READ_CHAR, READ_NUMBER) or state.dialect.eof != "reflect":
        return False
    return state.input.is_exhausted and state.input.stage is not Stage.DIGITS


def _read(state: State, op: int, cell: int) -> int:
    source, dialect = state.input, state.dialect
    if op == READ_NUMBER:
        read = source.read_number(dialect.numbers)
    else:
        read = source.read_code_point() if dialect.unicode else source.read_byte()
    if (value := _received(state, read, -1)) is None:
        return STOPPED
    if read is Short.NO_NUMBER:
        state.note(NOT_A_NUMBER, cell, source.buffer[source.cursor])
    elif read is Short.END:
        state.all_end_reads += 1
        state.end_reads = min(state.end_reads + 1, MANY_END_READS)
        if state.end_reads == MANY_END_READS or (op == READ_NUMBER and not source.consumed):
            state.note(INPUT_ENDED, cell, state.end_reads, int(source.ends_in_newline))
        if dialect.eof == "reflect":
            return REFLECTED
        value = 0 if dialect.eof == "zero" else value
    state.stack.append(to_cell(value, dialect.cell) if op == READ_CHAR and value >= 0 else value)
    return DONE


def wait_at_read(state: State) -> bool:
    """If the next step is a `~` with no byte to read, stop there, as the interpreter would but sooner."""
    source, pc = state.input, state.pc
    if state.cells[pc >> 3] != READ_CHAR or pc & QUOTING or len(state.stack) >= state.stack_limit:
        return False
    if source.ended or source.cursor < len(source.buffer):
        return False
    source.drop_read()
    state.status = NEEDS_INPUT
    return True


def must_wait(state: State, status: Status) -> bool:
    """Whether the next step of a running machine could be one that waits for input, or for room."""
    op, source = state.cells[state.pc >> 3], state.input
    if state.status is not RUNNING or state.pc & QUOTING:
        return False
    if status is NEEDS_OUTPUT:
        return op in (WRITE_CHAR, WRITE_NUMBER, DIVIDE) and state.output_full
    unread = source.buffer[source.cursor : source.cursor + 4]
    if op == READ_CHAR and state.dialect.unicode and not codecs.utf_8_decode(unread, "replace", False)[1]:
        return not source.ended  # it has only the start of a character
    reads = op in (READ_CHAR, READ_NUMBER) or (op == DIVIDE and state.prompted)
    return reads and not unread and not source.ended


def _write(state: State, data: bytes) -> bool:
    if len(state.output) + len(data) > state.output_end:
        if state.written + len(data) > state.output_limit:
            state.stop(Status.QUOTA_EXCEEDED, "output")
            return False
        if state.output_full:
            state.stop(NEEDS_OUTPUT)
            return False
    state.output += data
    return True


def _received(state: State, read: int | Short, default: int) -> int | None:
    if isinstance(read, int):
        return read
    if read is Short.END or read is Short.NO_NUMBER:
        return default
    if read is Short.WAIT:
        state.input.drop_read()
        state.stop(NEEDS_INPUT)
    elif read is Short.QUOTA:
        state.stop(Status.QUOTA_EXCEEDED, "input")
    return None


def prompt(state: State, cell: int) -> bool:
    """Have the `/` at `cell` ask for its result unless it has. Say whether it has."""
    dividend = [0, 0, *state.stack[-2:]][-2]
    if state.prompted or _write(state, b"What do you want %d/0 to be? " % dividend):
        state.prompted = True
        state.note(DIV_ZERO, cell, dividend)
    return state.prompted


def _divide_by_zero(state: State, op: int, cell: int) -> int | None:
    rule = state.dialect.div_zero
    if rule == "fault":
        state.stop(Status.FAULTED, "div_zero")
        return None
    if rule == "zero" or op == MODULO:
        return 0
    dividend = state.stack[-2]
    if not prompt(state, cell):
        return None
    answer = _received(state, state.input.read_number(state.dialect.numbers), dividend)
    state.prompted = answer is None
    return answer
