"""A machine's state as bytes. `docs/formats.md` describes the format, which must stay readable."""

from __future__ import annotations

import json
import struct
import sys
from array import array
from collections.abc import Iterator
from typing import Any

from .core import counter
from .core.arithmetic import HIGHEST, LOWEST
from .core.calls import KINDS_BY_NAME, Signature, to_signature, to_signatures
from .core.checks import check_choice, check_int, check_type
from .core.dialect import CELL_CODES, DIALECT_FIELDS, Dialect, Setting
from .core.framing import MACHINE
from .core.input import SATURATED, Stage
from .core.instructions import DIRECTION_NAMES
from .core.lint import Doubt, known_warnings
from .core.loader import Layout
from .core.program import Program, from_layout, intern
from .core.state import CODES, MANY_END_READS, State
from .core.status import NEEDS_CALL, Status

_BLOCK_CELLS = 256
_BLOCK_START = struct.Struct("<Q")
_NO_BLOCKS = memoryview(b"")
# By version, the values to assume for the fields that it did not keep.
_NEW_IN_4 = {"call": None}
_NEW_IN_3 = {"input_newline": False, **_NEW_IN_4}
_ASSUMED: dict[int, dict[str, Any]] = {
    1: {"first_line": 1, "slips": {}, "end_reads": 0, "cut_short": False, **_NEW_IN_3},
    2: _NEW_IN_3,
    3: _NEW_IN_4,
    4: {},
}


def dump(state: State, *, bare: bool = False, more_input: bytes = b"", input_ends: bool = False) -> bytes:
    """Make a snapshot of `state`.

    A `bare` one leaves out the program, and is for a run that has not written to its playfield.
    `more_input` and `input_ends` are what a pipe has accepted, but has not yet given to the machine.
    """
    source = state.input
    _, direction, quoting = counter.unpack(state.pc)
    header = {
        **({} if bare else _describe_program(state)),
        "position": state.position,
        "direction": DIRECTION_NAMES[direction],
        "string_mode": quoting,
        "halted": state.status is Status.HALTED,
        "steps": state.steps,
        "seed": state.seed,
        "random": state.random,
        "calls": {call.name: _dump_call(call) for _, call in sorted(state.calls.items())},
        "call": chr(state.call) if state.status is NEEDS_CALL or state.call_step == state.steps else None,
        "prompted": state.prompted,
        "input_read": source.consumed,
        "input_ended": source.ended or input_ends,
        "input_newline": more_input.endswith(b"\n") if more_input else source.ends_in_newline,
        "number": [source.stage, source.negative, source.magnitude],
        "output_taken": state.output_taken,
        "slips": {CODES[slip.kind]: slip[1:] for slip in sorted(state.slips)},
        "end_reads": state.end_reads,
        "cut_short": state.is_cut_short,
    }
    sections = (
        json.dumps(header, separators=(",", ":")).encode(),
        b"" if bare else _little_endian(state.cells).tobytes(),
        _little_endian(array("q", state.stack)).tobytes(),
        source.buffer[source.cursor :] + more_input,
        state.output,
        b"".join(_loaded_blocks(state)),
    )
    return MACHINE.pack(sections)


def _describe_program(state: State) -> dict[str, object]:
    return {
        "dialect": {name: getattr(state.dialect, name) for name in DIALECT_FIELDS},
        "width": state.width,
        "height": state.height,
        "warnings": state.layout.warnings,
        "doubts": state.layout.doubts,
        "first_line": state.layout.first_line,
    }


def _dump_call(call: Signature) -> list[object]:
    pops, pushes = (
        values if isinstance(values, int) else [kind.__name__ for kind in values]
        for values in (call.pops, call.pushes)
    )
    return [pops, pushes, call.ends_turn]


def _load_call(name: str, pops: Any, pushes: Any, ends_turn: object = False) -> Signature:
    pops, pushes = (
        tuple(map(KINDS_BY_NAME.get, values)) if isinstance(values, list) else values
        for values in (pops, pushes)
    )
    return to_signature(name, pops, pushes, ends_turn)


def _load_doubt(line: object, column: object, advice: list[Any], facts: list[object]) -> Doubt:
    pieces = tuple(piece if isinstance(piece, str) else Setting(*map(str, piece)) for piece in advice)
    return Doubt(check_count("line", line), check_count("column", column), pieces, tuple(map(str, facts)))


def _loaded_blocks(state: State) -> Iterator[bytes]:
    """The original contents of each block of the playfield that the run has changed.

    With these, a restored machine can rebuild its program as loaded, and so share that program's compiled
    code.
    """
    if state.writable:
        now, loaded = state.cells, state.layout.cells
        for start in range(0, len(now), _BLOCK_CELLS):
            block = slice(start, start + _BLOCK_CELLS)
            if now[block].tobytes() != loaded[block].tobytes():
                yield _BLOCK_START.pack(start) + _little_endian(loaded[block]).tobytes()


def _as_loaded(cells: array[int], blocks: memoryview) -> array[int]:
    loaded = cells[:] if blocks else cells
    while blocks:
        start = int.from_bytes(blocks[: _BLOCK_START.size], "little")
        count = min(len(cells) - start, _BLOCK_CELLS)
        end = _BLOCK_START.size + count * cells.itemsize
        if count <= 0 or len(blocks) < end:
            raise ValueError("a block of its playfield is out of range")
        loaded[start : start + count] = _to_array(cells.typecode, blocks[_BLOCK_START.size : end])
        blocks = blocks[end:]
    return loaded


def load(data: bytes | memoryview, program: Program | None = None) -> State:
    """Make a `State` from a snapshot. A bare snapshot needs its `program`."""
    version, (text, playfield, stack, unread, untaken, *later) = MACHINE.unpack(memoryview(data))
    with MACHINE.checking():
        header = check_type("its header", json.loads(bytes(text)), dict) | _ASSUMED[version]
        seed = check_count("seed", header["seed"], 2**64 - 1)
        state = _start(header, seed, playfield, *later) if program is None else State(program, seed)
        _fill(state, header, stack, unread, untaken)
        return state


def check_count(name: str, value: object, most: int = HIGHEST) -> int:
    """Return `value` if it is an int from 0 to `most`. No count in a run can pass the default."""
    if (number := check_int(name, value)) > most:
        raise ValueError(f"{name} is out of range")
    return number


def _start(
    header: dict[str, Any], seed: int, playfield: memoryview, blocks: memoryview = _NO_BLOCKS
) -> State:
    dialect = Dialect(**header["dialect"])
    width, height = (check_int(name, header[name], least=1) for name in ("width", "height"))
    cells = _to_array(CELL_CODES[dialect.cell], playfield)
    if len(cells) != width * height:
        raise ValueError("its playfield is not of the size it declares")
    warnings = tuple(check_type("a warning", text, str) for text in header["warnings"])
    first_line = check_count("first_line", header["first_line"])
    doubts = tuple(_load_doubt(*doubt) for doubt in header.get("doubts", ()))
    layout = Layout(width, height, _as_loaded(cells, blocks), known_warnings(doubts) or warnings, first_line)
    state = State(intern(from_layout(dialect, layout)), seed)
    if blocks:
        state.cells = cells
    return state


def _fill(
    state: State, header: dict[str, Any], stack: memoryview, unread: memoryview, untaken: memoryview
) -> None:
    def flag(name: str) -> bool:
        return check_type(name, header[name], bool)

    width, height, cells = state.width, state.height, state.cells
    x, y = header["position"]
    index = check_count("y", y, height - 1) * width + check_count("x", x, width - 1)
    direction = DIRECTION_NAMES.index(check_choice("direction", header["direction"], DIRECTION_NAMES))
    state.pc = counter.pack(index, direction, flag("string_mode"))
    if flag("halted"):
        state.stop(Status.HALTED)
    state.stack = _to_array("q", stack).tolist()
    state.steps = check_count("steps", header["steps"])
    state.random = check_count("random", header["random"], 2**64 - 1)
    state.set_calls(
        to_signatures({name: _load_call(name, *call) for name, call in dict(header["calls"]).items()})
    )
    if header["call"] is not None:
        state.call, state.call_step = ord(check_choice("call", header["call"], header["calls"])), state.steps
    state.prompted = flag("prompted")
    state.output += untaken
    state.output_taken = check_count("output_taken", header["output_taken"], HIGHEST - len(untaken))
    state.end_reads = check_count("end_reads", header["end_reads"], MANY_END_READS)
    state.cut_short_at = state.steps if flag("cut_short") else -1
    kinds = {code: kind for kind, code in CODES.items()}
    for code, (cell, *facts) in check_type("slips", header["slips"], dict).items():
        if len(facts) != 2 or not all(type(fact) is int and LOWEST <= fact <= HIGHEST for fact in facts):
            raise ValueError(f"the facts of {code!r:.40} are not two 64-bit integers")
        state.note(
            kinds[check_choice("a slip", code, kinds)],
            check_count("a slip's cell", cell, len(cells) - 1),
            *facts,
        )

    source = state.input
    source.ends_in_newline = flag("input_newline")
    source.feed(unread)
    source.dropped = check_count("input_read", header["input_read"])
    source.ended = flag("input_ended")
    stage, negative, magnitude = header["number"]
    source.stage = Stage(stage)
    source.negative = check_type("the number's sign", negative, bool)
    source.magnitude = check_count("the number's magnitude", magnitude, SATURATED)


def _to_array(code: str, data: memoryview) -> array[int]:
    values = array(code)
    values.frombytes(data)
    return _little_endian(values)


def _little_endian(values: array[int]) -> array[int]:
    """Convert between this machine's byte order and the format's."""
    if sys.byteorder == "big":
        values = values[:]
        values.byteswap()
    return values
