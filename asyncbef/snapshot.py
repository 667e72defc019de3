"""A machine's state as bytes. `docs/snapshots.md` describes the format, which must stay readable."""

from __future__ import annotations

import hashlib
import json
import struct
import sys
from array import array
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

from .core import counter
from .core.arithmetic import HIGHEST, LOWEST
from .core.calls import Signature, to_signature, to_signatures
from .core.checks import check_choice, check_int, check_type
from .core.dialect import CELL_CODES, Dialect
from .core.errors import SnapshotError
from .core.input import SATURATED, Stage
from .core.instructions import DIRECTION_NAMES
from .core.loader import Layout
from .core.program import from_layout, intern
from .core.slips import CODES, MANY_END_READS
from .core.state import State
from .core.status import Status

MAGIC = b"asyncbef"
VERSION = 2

_PREFIX = struct.Struct("<8sI")
# By version: the lengths in bytes of the header, the playfield, the stack, the input, the output and the
# changed blocks of the playfield as they were loaded.
_LENGTHS = {1: struct.Struct("<5Q"), 2: struct.Struct("<6Q")}
_BLOCK_CELLS = 256
_BLOCK_START = struct.Struct("<Q")
_NO_BLOCKS = memoryview(b"")
_CHECKSUM_SIZE = 32
_KINDS = {"int": int, "str": str}
# What version 1 did not keep.
_NEW_IN_2 = {"first_line": 1, "slips": {}, "end_reads": 0, "cut_short": False}


def dump(state: State) -> bytes:
    source = state.input
    _, direction, quoting = counter.unpack(state.pc)
    header = {
        "dialect": asdict(state.dialect),
        "width": state.width,
        "height": state.height,
        "warnings": state.program.warnings,
        "position": state.position,
        "direction": DIRECTION_NAMES[direction],
        "string_mode": quoting,
        "halted": state.status is Status.HALTED,
        "steps": state.steps,
        "seed": state.seed,
        "random": state.random,
        "calls": {call.name: _dump_call(call) for _, call in sorted(state.calls.items())},
        "prompted": state.prompted,
        "input_read": source.consumed,
        "input_ended": source.is_closed,
        "number": [source.stage, source.negative, source.magnitude],
        "output_taken": state.output_taken,
        "first_line": state.layout.first_line,
        "slips": {CODES[slip.kind]: slip[1:] for slip in sorted(state.slips)},
        "end_reads": state.end_reads,
        "cut_short": state.is_cut_short,
    }
    sections = (
        json.dumps(header, separators=(",", ":")).encode(),
        _little_endian(state.cells).tobytes(),
        _little_endian(array("q", state.stack)).tobytes(),
        source.buffer[source.cursor :] + source.held,
        state.output,
        b"".join(_loaded_blocks(state)),
    )
    body = b"".join((_PREFIX.pack(MAGIC, VERSION), _LENGTHS[VERSION].pack(*map(len, sections)), *sections))
    return body + hashlib.sha256(body).digest()


def _dump_call(call: Signature) -> list[object]:
    pops, pushes = (
        values if isinstance(values, int) else [kind.__name__ for kind in values]
        for values in (call.pops, call.pushes)
    )
    return [pops, pushes, call.ends_turn]


def _load_call(name: str, pops: Any, pushes: Any, ends_turn: object = False) -> Signature:
    pops, pushes = (
        tuple(map(_KINDS.get, values)) if isinstance(values, list) else values for values in (pops, pushes)
    )
    return to_signature(name, pops, pushes, ends_turn)


def _loaded_blocks(state: State) -> Iterator[bytes]:
    """With these, a restored machine knows its program as loaded, and so finds that program's code."""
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


def is_snapshot(data: bytes) -> bool:
    """Whether data that may be source is a snapshot. No text has the zero bytes of the version."""
    return data.startswith(MAGIC) and data[_PREFIX.size - 2 : _PREFIX.size] == b"\0\0"


def load(data: bytes) -> State:
    header, *sections = _split(memoryview(data))
    try:
        fields = check_type("its header", json.loads(bytes(header)), dict)
        return _build(fields | _NEW_IN_2 if _PREFIX.unpack_from(data)[1] == 1 else fields, *sections)
    except KeyError as error:
        raise _damaged(f"its header has no {error}") from None
    except (TypeError, ValueError, RecursionError) as error:
        raise _damaged(str(error)) from None


def _damaged(cause: str) -> SnapshotError:
    return SnapshotError(f"the snapshot is damaged: {cause}; restore from another copy")


def _split(data: memoryview) -> list[memoryview]:
    """Check the frame. Every later size comes from these views, so none can exceed the data."""
    if not data or not MAGIC.startswith(data[: len(MAGIC)]):
        raise SnapshotError("this is not an asyncbef snapshot; pass the bytes that snapshot() returned")
    version = _PREFIX.unpack_from(data)[1] if len(data) >= _PREFIX.size else VERSION
    if version > VERSION:
        raise SnapshotError(
            f"the snapshot has format version {version}, newer than this release's {VERSION}; "
            "upgrade asyncbef"
        )
    if version not in _LENGTHS:
        raise _damaged(f"there is no format version {version}")
    if len(data) < (offset := _PREFIX.size + _LENGTHS[version].size):
        raise _damaged(f"it is truncated to {len(data)} bytes")
    lengths = _LENGTHS[version].unpack_from(data, _PREFIX.size)
    expected = offset + sum(lengths) + _CHECKSUM_SIZE
    if len(data) != expected:
        cause = "is truncated" if len(data) < expected else "has extra data"
        raise _damaged(f"it {cause}, with {len(data):,} bytes where it declares {expected:,}")
    if hashlib.sha256(data[:-_CHECKSUM_SIZE]).digest() != data[-_CHECKSUM_SIZE:]:
        raise _damaged("its checksum does not match, so it has been altered")
    sections = []
    for length in lengths:
        sections.append(data[offset : offset + length])
        offset += length
    return sections


def _build(
    header: dict[str, Any],
    playfield: memoryview,
    stack: memoryview,
    unread: memoryview,
    untaken: memoryview,
    blocks: memoryview = _NO_BLOCKS,
) -> State:
    def count(name: str, value: object, most: int = HIGHEST) -> int:
        """No run takes a count past `HIGHEST`, as that is the limit where the quota sets none."""
        if (number := check_int(name, value)) > most:
            raise ValueError(f"{name} is out of range")
        return number

    def flag(name: str) -> bool:
        return check_type(name, header[name], bool)

    dialect = Dialect(**header["dialect"])
    width, height = (check_int(name, header[name], least=1) for name in ("width", "height"))
    cells = _to_array(CELL_CODES[dialect.cell], playfield)
    if len(cells) != width * height:
        raise ValueError("its playfield is not of the size it declares")
    warnings = tuple(check_type("a warning", text, str) for text in header["warnings"])
    layout = Layout(
        width, height, _as_loaded(cells, blocks), warnings, count("first_line", header["first_line"])
    )
    program = intern(from_layout(dialect, layout))

    state = State(program, count("seed", header["seed"], 2**64 - 1))
    if blocks:
        state.cells = cells
    x, y = header["position"]
    index = count("y", y, height - 1) * width + count("x", x, width - 1)
    direction = DIRECTION_NAMES.index(check_choice("direction", header["direction"], DIRECTION_NAMES))
    state.pc = counter.pack(index, direction, flag("string_mode"))
    if flag("halted"):
        state.stop(Status.HALTED)
    state.stack = _to_array("q", stack).tolist()
    state.steps = count("steps", header["steps"])
    state.random = count("random", header["random"], 2**64 - 1)
    state.set_calls(
        to_signatures({name: _load_call(name, *call) for name, call in dict(header["calls"]).items()})
    )
    state.prompted = flag("prompted")
    state.output += untaken
    state.output_taken = count("output_taken", header["output_taken"], HIGHEST - len(untaken))
    state.end_reads = count("end_reads", header["end_reads"], MANY_END_READS)
    state.cut_short_at = state.steps if flag("cut_short") else -1
    kinds = {code: kind for kind, code in CODES.items()}
    for code, (cell, *facts) in check_type("slips", header["slips"], dict).items():
        if len(facts) != 2 or not all(type(fact) is int and LOWEST <= fact <= HIGHEST for fact in facts):
            raise ValueError(f"the facts of {code!r:.40} are not two 64-bit integers")
        state.note(
            kinds[check_choice("a slip", code, kinds)], count("a slip's cell", cell, len(cells) - 1), *facts
        )

    source = state.input
    source.feed(unread)
    source.dropped = count("input_read", header["input_read"])
    source.ended = flag("input_ended")
    stage, negative, magnitude = header["number"]
    source.stage = Stage(stage)
    source.negative = check_type("the number's sign", negative, bool)
    source.magnitude = count("the number's magnitude", magnitude, SATURATED)
    return state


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
