"""One program under the debugger: going forward, going back, and breakpoints. It draws nothing."""

from __future__ import annotations

import shlex
import time
from typing import NamedTuple

from ..core.calls import Signature, kinds_of
from ..core.hints import Hint, hints_of
from ..core.quota import Quota
from ..core.status import Status
from ..engines.choice import Engine
from ..machine import Machine, state_of

# Only so much of the output is kept, from its end.
KEPT_OUTPUT = 32 * 1024
_KEPT_PIECES = 400
_FIRST_SPACING = 2_000
_MAX_MARKS, _MAX_MARK_BYTES = 64, 64 * 2**20
_CHUNK = 10_000


# What the program wrote and what it was sent, in order. Each piece says whether it is input.
Transcript = tuple[tuple[bytes, bool], ...]


class _Mark(NamedTuple):
    """A checkpoint to replay from: a snapshot, and how much input had been given by then."""

    steps: int
    snapshot: bytes
    transcript: Transcript
    lines_fed: int
    answers_given: int


class Session:
    """One run under the debugger. It steps back by restoring an earlier snapshot and replaying from there.

    Input and answers are remembered, and given only when asked for, so a replay gets the same ones.
    """

    def __init__(self, start: Machine, *, quota: Quota, engine: Engine) -> None:
        """`start` may be part of the way through its run. It is never run itself."""
        self._quota, self._engine, self._start = quota, engine, start
        state = state_of(start)
        self.unicode, self.warnings, self._calls = state.dialect.unicode, state.layout.warnings, state.calls
        self._loaded = Machine(state.program)
        self.breakpoints: set[tuple[int, int]] = set()
        self.restart()

    def restart(self) -> None:
        """Go back to the start with the same seed, and forget the input and the answers."""
        self._typed: list[bytes | None] = []  # None is the end of input
        self._answers: list[tuple[int | str, ...]] = []
        self._marks = [_Mark(self._start.steps, self._start.snapshot(), (), 0, 0)]
        self._spacing = _FIRST_SPACING
        self._restore(self._marks[0])

    def _restore(self, mark: _Mark) -> None:
        self.machine = Machine.restore(mark.snapshot, quota=self._quota, engine=self._engine)
        _, _, self.transcript, self._lines_fed, self._answers_given = mark
        self._record(self.machine.take_output(), False)

    def _record(self, data: bytes, is_input: bool) -> None:
        if not data:
            return
        pieces = list(self.transcript[-_KEPT_PIECES:])
        if pieces and pieces[-1][1] == is_input:
            data = pieces.pop()[0] + data
        pieces.append((data[-KEPT_OUTPUT:], is_input))
        while sum(len(text) for text, _ in pieces[1:]) > KEPT_OUTPUT:
            del pieces[0]
        self.transcript = tuple(pieces)

    @property
    def output(self) -> bytes:
        return b"".join(text for text, is_input in self.transcript if not is_input)

    @property
    def hints(self) -> tuple[Hint, ...]:
        """With no quota to end it here, a program that can never halt is told so at once."""
        state = state_of(self.machine)
        return hints_of(state, cut_short=state.status is not Status.FAULTED)

    @property
    def question(self) -> Signature | None:
        """The host call that the program waits on, if it has had no answer yet."""
        call = self.machine.call
        return self._calls[ord(call.name)] if call and self._answers_given == len(self._answers) else None

    def answer(self, text: str) -> None:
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
        self.machine.answer(values)
        self._answers.append(values)
        self._answers_given += 1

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

    def changed(self, x: int, y: int) -> bool:
        return self.machine.cell(x, y) != self._loaded.cell(x, y)

    def step(self, count: int = 1) -> None:
        """Go forward `count` steps, or until the program ends or waits."""
        machine = self.machine
        goal = machine.steps + count
        while machine.steps < goal and not machine.status.done and not self.waiting:
            if machine.status is Status.NEEDS_CALL:
                machine.answer(self._answers[self._answers_given])
                self._answers_given += 1
            elif machine.status is Status.NEEDS_INPUT:
                data = self._typed[self._lines_fed]
                self._lines_fed += 1
                if data is None:
                    machine.feed_eof()
                else:
                    machine.feed(data)
                    self._record(data, True)
            machine.run(goal - machine.steps)
            self._record(machine.take_output(), False)
        # A large state is marked less often, so that marking never outweighs running.
        last = self._marks[-1]
        if (
            machine.steps >= last.steps + max(self._spacing, len(last.snapshot) // 2)
            and not machine.status.done
        ):
            self._mark()

    def run(self, steps: int | None, seconds: float) -> bool:
        """Go forward within both limits. Return True on reaching a breakpoint."""
        machine, deadline = self.machine, time.perf_counter() + seconds
        goal = float("inf") if steps is None else machine.steps + steps
        while machine.steps < goal and not machine.status.done and not self.waiting:
            before = machine.steps
            # Compiled code cannot stop at a cell, so breakpoints mean going a step at a time.
            self.step(1 if self.breakpoints else int(min(goal - before, _CHUNK)))
            if machine.position in self.breakpoints and machine.steps > before and not machine.status.done:
                return True
            if time.perf_counter() > deadline:
                break
        return False

    def step_back(self) -> None:
        """Undo one step; or, after a quota or a fault, the attempt that ended the run."""
        machine = self.machine
        goal = machine.steps if machine.reason else max(machine.steps - 1, self._start.steps)
        while len(self._marks) > 1 and self._marks[-1].steps > goal:
            self._marks.pop()
        self._restore(self._marks[-1])
        # A mark just behind the goal makes the next steps back quick.
        if (far := goal - _FIRST_SPACING - self.machine.steps) > 0:
            self.step(far)
            self._mark()
        self.step(goal - self.machine.steps)

    def _mark(self) -> None:
        marks = self._marks
        if marks[-1].steps == self.machine.steps:
            return
        marks.append(
            _Mark(
                self.machine.steps,
                self.machine.snapshot(),
                self.transcript,
                self._lines_fed,
                self._answers_given,
            )
        )
        if len(marks) > _MAX_MARKS or (
            len(marks) > 3 and sum(len(m.snapshot) for m in marks) > _MAX_MARK_BYTES
        ):
            del marks[1:-1:2]
            self._spacing = max(self._spacing, (self.machine.steps - self._start.steps) // len(marks))


def describe_answer(call: Signature) -> str:
    kinds = kinds_of(call.pushes)
    if str not in kinds:
        return {0: "empty", 1: "a number"}.get(len(kinds), f"{len(kinds)} numbers")
    return ", then ".join(
        "a number" if kind is int else "text" + " in quotes" * (len(kinds) > 1) for kind in kinds
    )
