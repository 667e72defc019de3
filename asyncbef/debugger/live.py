"""A run whose input and answers come from the user. It is played as a `Replay` is."""

from __future__ import annotations

import shlex
from collections.abc import Iterator

from ..core.calls import Signature, kinds_of
from ..core.quota import Quota
from ..core.status import Status
from ..engines.choice import Engine
from ..machine import Machine, state_of
from ..recording import Fed
from ..replay import Called, Happening, Mark


class LiveRun:
    """Input and answers are remembered, and given only when asked for, so a rewound run gets the same."""

    def __init__(self, start: Machine, engine: Engine, quota: Quota) -> None:
        """`start` may be part of the way through its run. It is never run itself."""
        self._start, self._engine, self._quota = start, engine, quota
        self.restart()

    def restart(self) -> None:
        """Go back to the start with the same seed, and forget the input and the answers."""
        self._typed: list[bytes | None] = []  # None is the end of input
        self._answers: list[tuple[int | str, ...]] = []
        self.rewind((self._start.snapshot(), (0, 0)))

    def mark(self) -> Mark:
        return self.machine.snapshot(), (self._lines_fed, self._answers_given)

    def rewind(self, mark: Mark) -> None:
        snapshot, (self._lines_fed, self._answers_given) = mark
        self.machine = Machine.restore(snapshot, quota=self._quota, engine=self._engine)

    @property
    def is_over(self) -> bool:
        return self.machine.status.done

    @property
    def _asked(self) -> Signature | None:
        """The host call that the program waits on, if it pushes anything."""
        state = state_of(self.machine)
        call = state.calls[state.call] if state.status is Status.NEEDS_CALL else None
        return call if call and call.pushes else None

    @property
    def question(self) -> Signature | None:
        """The host call that the user must answer now."""
        return self._asked if self._answers_given == len(self._answers) else None

    def answer(self, text: str) -> Called:
        """Take the step of the `question`. Raises `ValueError` if the text does not suit it."""
        assert self.question is not None
        kinds = kinds_of(self.question.pushes)
        try:
            words = (
                [text] if kinds == (str,) else shlex.split(text if str in kinds else text.replace(",", " "))
            )
            values = tuple(kind(word) for kind, word in zip(kinds, words, strict=True))
        except ValueError:
            raise ValueError(f"The answer must be {describe_answer(self.question)}.") from None
        called = self._finish_call(values)
        self._answers.append(values)
        return called

    def _finish_call(self, values: tuple[int | str, ...]) -> Called:
        machine = self.machine
        assert machine.call is not None
        called = Called(machine.steps + 1, machine.call, values)
        machine.answer(values)
        self._answers_given += bool(values)
        return called

    @property
    def input_ended(self) -> bool:
        return self._typed[-1:] == [None] or state_of(self._start).input.ended

    def type(self, data: bytes | None) -> None:
        """Add input, or end it with None."""
        if not self.input_ended:
            self._typed.append(data)

    @property
    def waiting(self) -> bool:
        """For input, or for an answer."""
        starved = self.machine.status is Status.NEEDS_INPUT and self._lines_fed == len(self._typed)
        return starved or self.question is not None

    def run(self, steps: int) -> Iterator[Happening]:
        """Go forward by `steps`, or until the program ends or waits."""
        machine = self.machine
        goal = machine.steps + steps
        yield machine.take_output()  # which a snapshot may hold
        while machine.steps < goal and not self.is_over and not self.waiting:
            if machine.status is Status.NEEDS_CALL:
                yield self._finish_call(self._answers[self._answers_given] if self._asked else ())
            elif machine.status is Status.NEEDS_INPUT:
                data = self._typed[self._lines_fed]
                self._lines_fed += 1
                if data is None:
                    machine.feed_eof()
                else:
                    machine.feed(data)
                yield Fed(machine.steps, data)
            machine.run(goal - machine.steps)
            yield machine.take_output()


def describe_answer(call: Signature) -> str:
    kinds = kinds_of(call.pushes)
    if str not in kinds:
        return "a number" if len(kinds) == 1 else f"{len(kinds)} numbers"
    return ", then ".join(
        "a number" if kind is int else "text" + " in quotes" * (len(kinds) > 1) for kind in kinds
    )
