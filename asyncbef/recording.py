"""A recording as bytes: snapshots of one program, and all that reached it after each.

`docs/formats.md` describes the format, which must stay readable. `replay` plays one.
"""

from __future__ import annotations

import base64
import json
from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple, get_args

from . import snapshot
from .core.calls import MAX_CALL_VALUES
from .core.checks import check_choice, check_int, check_type
from .core.framing import RECORDING, cut
from .core.state import State
from .core.status import NEEDS_CALL, Reason, Status

# A new segment begins when the events since the last snapshot take this many bytes, or as many as that
# snapshot. The oldest segments are dropped while all together take more than `MAX_BYTES`, but two are kept.
SEGMENT_BYTES, MAX_BYTES = 256 * 1024, 1024 * 1024


class Start(NamedTuple):
    """The machine was as in this snapshot."""

    step: int
    snapshot: bytes
    written: int


class Fed(NamedTuple):
    """It was given input, or with `None` the end of input."""

    step: int
    data: bytes | None


class Answered(NamedTuple):
    """The host call that is its next step had this answer."""

    step: int
    values: tuple[int | str, ...]


class Written(NamedTuple):
    """The application called `set_cell`."""

    step: int
    x: int
    y: int
    value: int
    in_call: bool
    """The host call that is its next step had begun."""


# Each has the steps that the program had taken by then.
Event = Start | Fed | Answered | Written


class Recording(NamedTuple):
    """All that the bytes of a recording hold."""

    name: str
    events: Sequence[Event]
    """The first is a `Start`."""
    steps: int
    """The program's steps when the recording was taken."""
    written: int
    """And the bytes that it had written."""
    status: Status
    reason: Reason | None
    ending: str | None
    """The sentence of its `Result`, if it had ended."""


class Recorder:
    """The recent past of one run. Whoever changes the run from outside tells this straight afterwards."""

    def __init__(self, state: State) -> None:
        self._state = state
        self._segments: deque[tuple[bytes, bytearray]] = deque()  # a snapshot, and a line for each event
        self._size = 0  # of all but the last of them
        self.begin_segment()

    @property
    def size(self) -> int:
        return self._size + sum(map(len, self._segments[-1]))

    def restart(self) -> None:
        self._segments.clear()
        self.begin_segment()

    def begin_segment(self) -> None:
        """Also call this after a change that no event can describe."""
        segments = self._segments
        self._size = self.size if segments else 0
        segments.append((snapshot.dump(self._state), bytearray()))
        while len(segments) > 2 and self._size + len(segments[-1][0]) + SEGMENT_BYTES > MAX_BYTES:
            self._size -= sum(map(len, segments.popleft()))

    def make_room(self) -> None:
        """Begin a segment if the last is full."""
        start, events = self._segments[-1]
        if len(events) >= max(SEGMENT_BYTES, len(start)):
            self.begin_segment()

    def fed(self, data: bytes | memoryview | None) -> None:
        self._add("input", None if data is None else base64.b64encode(data).decode())
        self.make_room()

    def wrote(self, x: int, y: int, value: int) -> None:
        state = self._state
        if (x, y) == state.position and state.status is not NEEDS_CALL:
            self.begin_segment()  # the instruction that was there may have read half a number
        else:
            self._add("cell", x, y, value, state.status is NEEDS_CALL)
            self.make_room()

    def answered(self, answer: object) -> None:
        """Call it before the answer is applied. One that no call can take ends the run, and is left out."""
        values = () if answer is None else answer if isinstance(answer, tuple) else (answer,)
        fits = all(isinstance(v, str) or (isinstance(v, int) and v.bit_length() <= 64) for v in values)
        if fits and sum(len(v) if isinstance(v, str) else 1 for v in values) <= MAX_CALL_VALUES:
            self._add("answer", *(value if isinstance(value, str) else int(value) for value in values))

    def _add(self, kind: str, *facts: object) -> None:
        line = json.dumps([self._state.steps, kind, *facts], separators=(",", ":"))
        self._segments[-1][1].extend(f"{line}\n".encode())

    def dump(
        self, state: State, name: str, status: Status, reason: Reason | None, ending: str | None
    ) -> bytes:
        """The recording up to `state`. A machine may have run on since the end that was recorded."""
        parts = [part for segment in self._segments for part in segment]
        header = {
            "name": name,
            "steps": state.steps,
            "written": state.written,
            "status": status,
            "reason": reason,
            "ending": ending,
        }
        text = json.dumps({**header, "sizes": list(map(len, parts))}, separators=(",", ":"))
        return RECORDING.pack([text.encode(), b"".join(parts)])


def load(data: bytes) -> Recording:
    """Raises `SnapshotError` if the data is damaged or too new."""
    _, (text, body) = RECORDING.unpack(memoryview(data))
    with RECORDING.checking():
        header = check_type("its header", json.loads(bytes(text)), dict)
        parts = cut(body, [check_int("a size", size) for size in header["sizes"]])
        events: list[Event] = []
        for start, lines in zip(parts[::2], parts[1::2], strict=True):
            state = snapshot.load(start)
            events.append(Start(state.steps, bytes(start), state.written))
            events += [
                _load_event(*check_type("an event", json.loads(line), list))
                for line in bytes(lines).splitlines()
            ]
        steps = [*(event.step for event in events), snapshot.check_count("steps", header["steps"])]
        if not events or steps != sorted(steps):
            raise ValueError("it has no snapshot, or its events are out of order")
        reason, ending = header["reason"], header["ending"]
        return Recording(
            name=check_type("name", header["name"], str),
            events=events,
            steps=steps[-1],
            written=check_int("written", header["written"]),
            status=Status(header["status"]),
            reason=None if reason is None else check_choice("reason", reason, get_args(Reason)),
            ending=None if ending is None else check_type("ending", ending, str),
        )


def _load_event(step: Any, kind: object, *facts: Any) -> Event:
    step = check_int("an event's step", step)
    if check_choice("an event's kind", kind, ("input", "answer", "cell")) == "input":
        [text] = facts
        return Fed(step, None if text is None else base64.b64decode(text, validate=True))
    if kind == "answer":
        return Answered(
            step, tuple(v if isinstance(v, str) else check_int("an answer", v, least=None) for v in facts)
        )
    x, y, value = (check_int("a cell's fact", fact, least=None) for fact in facts[:-1])
    return Written(step, x, y, value, check_type("in_call", facts[-1], bool))
