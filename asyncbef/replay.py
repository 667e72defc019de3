"""Playing a recording: a machine that is given, at each step, what the recorded program was given."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from .core.calls import PendingCall
from .core.framing import RECORDING
from .core.quota import Quota
from .core.status import NEEDS_CALL
from .engines.choice import Engine
from .machine import Machine, state_of
from .recording import Answered, Event, Fed, Recording, Start, Written

# A quota that ended the program is not applied again, since the recording says at which step to stop.
_NO_LIMITS = Quota(stack=None)


class Called(NamedTuple):
    """A host call that has been played, with its real arguments and answer."""

    call: PendingCall
    values: tuple[int | str, ...]


# What happens in a replay: the program's output, or something that reached it.
Happening = bytes | Called | Fed | Written | Start


class Replay:
    """One moment of a recording. `machine` is the program then, and is a new object after each `Start`."""

    def __init__(
        self, recording: Recording, engine: Engine = "auto", mark: tuple[int, bytes] | None = None
    ) -> None:
        """It begins at the start, or at what `mark` gave."""
        self.recording, self._engine = recording, engine
        first = recording.events[0]
        assert isinstance(first, Start)
        self._next, start = mark or (1, first.snapshot)
        self.machine = Machine.restore(start, quota=_NO_LIMITS, engine=engine)

    def mark(self) -> tuple[int, bytes]:
        return self._next, self.machine.snapshot()

    @property
    def is_over(self) -> bool:
        return self.machine.steps >= self.recording.steps

    def run(self, steps: int) -> Iterator[Happening]:
        """Go forward by `steps`, or to the end. Raises `SnapshotError` for events that make no sense."""
        goal, events = min(self.machine.steps + steps, self.recording.steps), self.recording.events
        while True:
            machine = self.machine
            if output := machine.take_output():
                yield output
            event = events[self._next] if self._next < len(events) else None
            # What happened between two steps is shown with the first. What is part of a call waits for its
            # step.
            if event and event.step == machine.steps and (machine.steps < goal or not _is_in_call(event)):
                self._next += 1
                with RECORDING.checking():
                    happening = self._apply(event)
                yield happening
            elif machine.steps >= goal:
                return
            else:
                before = machine.steps, state_of(machine).input.consumed
                machine.run((goal if event is None else min(goal, event.step)) - machine.steps)
                if (machine.steps, state_of(machine).input.consumed) == before and not state_of(
                    machine
                ).output:
                    raise RECORDING.damaged(f"its program cannot go on from step {machine.steps:,}")

    def _apply(self, event: Event) -> Happening:
        machine = self.machine
        if _is_in_call(event) and machine.status is not NEEDS_CALL and machine.run(1) is not NEEDS_CALL:
            raise ValueError(f"there is no host call at step {event.step:,}")
        if isinstance(event, Answered):
            assert machine.call is not None
            called = Called(machine.call, event.values)
            machine.answer(event.values)
            return called
        if isinstance(event, Start):
            self.machine = Machine.restore(event.snapshot, quota=_NO_LIMITS, engine=self._engine)
            state_of(self.machine).drop_output(state_of(machine).written)  # that much has been shown
        elif isinstance(event, Written):
            machine.set_cell(event.x, event.y, event.value)
        elif event.data is None:
            machine.feed_eof()
        else:
            machine.feed(event.data)
        return event


def _is_in_call(event: Event) -> bool:
    return isinstance(event, Answered) or (isinstance(event, Written) and event.in_call)
