"""Playing a recording: a machine that is given, at each step, what the recorded program was given."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

from .core.calls import PendingCall
from .core.framing import RECORDING
from .core.quota import Quota
from .core.status import NEEDS_CALL, Status
from .engines.choice import Engine
from .engines.reference.transfers import prompt
from .machine import Machine, state_of
from .recording import Answered, Event, Fed, Recording, Start, Written

_NO_LIMITS = Quota(stack=None)


class Called(NamedTuple):
    """A host call that has been played, with its real arguments and answer."""

    step: int
    call: PendingCall
    values: tuple[int | str, ...]


# Something that reached the program. Here a `Start` means that the program was replaced.
Change = Called | Fed | Written | Start
# What happens in a run: the program's output, or a change.
Happening = bytes | Change
# A moment to come back to: a snapshot, and how far the events had been played.
Mark = tuple[bytes, tuple[int, ...]]


def describe(change: Change) -> str:
    """One line with no control characters."""
    match change:
        case Called(_, (name, args), values):
            answer = f" -> {', '.join(map(repr, values))}" if values else ""
            return f"{name}({', '.join(map(repr, args))}){answer}"
        case Fed(_, data):
            return "end of input" if data is None else f"input {repr(data)[1:]}"
        case Written(_, x, y, value):
            return f"set_cell({x}, {y}, {value})"
        case _:
            return "the program is replaced"


class Replay:
    """One moment of a recording. `machine` is the program then, and is a new object after each `Start`."""

    def __init__(
        self,
        recording: Recording,
        engine: Engine = "auto",
        quota: Quota = _NO_LIMITS,
        on_machine: Callable[[Machine], None] | None = None,
    ) -> None:
        """`on_machine` is given each new machine before it runs.

        `quota` limits the replay. The program's own is not needed, since the recording says where to stop.
        """
        self.recording, self._engine, self._quota, self._on_machine = recording, engine, quota, on_machine
        self.restart()

    def restart(self) -> None:
        first = self.recording.events[0]
        assert isinstance(first, Start)
        self.rewind((first.snapshot, (1,)))

    def mark(self) -> Mark:
        return self.machine.snapshot(), (self._next,)

    def rewind(self, mark: Mark) -> None:
        snapshot, (self._next,) = mark
        self.machine = Machine.restore(snapshot, quota=self._quota, engine=self._engine)
        if self._on_machine:
            self._on_machine(self.machine)

    @property
    def is_over(self) -> bool:
        return self.machine.steps >= self.recording.steps or self.machine.status is Status.QUOTA_EXCEEDED

    @property
    def ending(self) -> str:
        """Why it `is_over`. The text may come from the recording, and hold any characters."""
        machine = self.machine
        if machine.status is Status.QUOTA_EXCEEDED:
            return f"The replay stops at step {machine.steps:,}, at this command's {machine.reason} quota."
        return self.recording.ending or f"The recording stops here, at step {machine.steps:,}."

    def run(self, steps: int) -> Iterator[Happening]:
        """Go forward by `steps`, or to the end. Raises `SnapshotError` for events that make no sense."""
        goal, events = min(self.machine.steps + steps, self.recording.steps), self.recording.events
        while True:
            machine, state = self.machine, state_of(self.machine)
            if output := machine.take_output():
                yield output
            if machine.status is Status.QUOTA_EXCEEDED:
                return
            event = events[self._next] if self._next < len(events) else None
            # The question that `/` asks is the only output that comes before its step is taken.
            moment = event if isinstance(event, Start) else self.recording if event is None else None
            step = event.step if event else self.recording.steps
            is_unasked = moment is not None and step == machine.steps and state.written < moment.written
            if is_unasked and not state.prompted and prompt(state, state.pc >> 3):
                continue
            if event is None or event.step != machine.steps:
                if machine.steps >= goal:
                    return
                before = machine.steps, state.input.consumed
                machine.run((goal if event is None else min(goal, event.step)) - machine.steps)
                if (machine.steps, state.input.consumed) == before and not (state.output or self.is_over):
                    raise RECORDING.damaged(f"its program cannot go on from step {machine.steps:,}")
            # What happened between two steps is shown with the first. What is part of a call waits for the
            # call's step, unless the recording ends without that step.
            elif _is_in_call(event) and machine.steps == goal < self.recording.steps:
                return
            elif _is_in_call(event) and machine.status is not NEEDS_CALL:
                if machine.run(1) not in (NEEDS_CALL, Status.QUOTA_EXCEEDED):
                    raise RECORDING.damaged(f"there is no host call at step {event.step:,}")
            else:
                self._next += 1
                with RECORDING.checking():
                    change = self._apply(event)
                if change is not None:
                    yield change

    def _apply(self, event: Event) -> Change | None:
        machine = self.machine
        if isinstance(event, Start):
            return self._begin_segment(event)
        if isinstance(event, Answered):
            assert machine.call is not None
            called = Called(event.step + 1, machine.call, event.values)
            if not self.is_over:  # otherwise this answer is what ended the program
                machine.answer(event.values)
            return called
        if isinstance(event, Written):
            machine.set_cell(event.x, event.y, event.value)
        elif event.data is None:
            machine.feed_eof()
        else:
            machine.feed(event.data)
        return event

    def _begin_segment(self, start: Start) -> Change | None:
        """Return what the snapshot changes: the program, the cell under the counter, or nothing."""
        old = state_of(self.machine)
        self.rewind((start.snapshot, (self._next,)))
        new = state_of(self.machine)
        new.drop_output(old.written)  # that much has been shown
        if (new.program, new.pc, new.stack) != (old.program, old.pc, old.stack):
            return start
        x, y = new.position
        if new.cell(x, y) != old.cell(x, y):
            return Written(start.step, x, y, new.cell(x, y), False)
        return None if new.cells == old.cells else start


def _is_in_call(event: Event) -> bool:
    return isinstance(event, Answered) or (isinstance(event, Written) and event.in_call)
