"""One program under the debugger: going forward, going back, and breakpoints. It draws nothing."""

from __future__ import annotations

import time
from collections import deque
from typing import NamedTuple

from ..core.calls import Signature
from ..core.errors import SnapshotError
from ..core.hints import Hint, hints_of
from ..core.quota import Quota
from ..core.status import Status
from ..engines.choice import Engine
from ..machine import Machine, state_of
from ..recording import Fed, Recording
from ..replay import Change, Happening, Mark, Replay
from .live import LiveRun

# Only so much of the output is kept, from its end.
KEPT_OUTPUT = 32 * 1024
_KEPT_PIECES, _KEPT_CHANGES = 400, 50
_FIRST_SPACING = 2_000
_MAX_MARKS, _MAX_MARK_BYTES = 64, 64 * 2**20
_CHUNK = 10_000


# What the program wrote and what it was sent, in order. Each piece says whether it is input.
Transcript = tuple[tuple[bytes, bool], ...]


class _Checkpoint(NamedTuple):
    """A moment to replay from, with what had been shown by then."""

    steps: int
    mark: Mark
    transcript: Transcript
    changes: tuple[Change, ...]


class Session:
    """A live run or a recording under the debugger.

    It steps back by restoring an earlier snapshot and replaying from there.
    """

    def __init__(self, start: Machine | Recording, *, quota: Quota, engine: Engine) -> None:
        self._player = (
            LiveRun(start, engine, quota) if isinstance(start, Machine) else Replay(start, engine, quota)
        )
        self.live = self._player if isinstance(self._player, LiveRun) else None
        self.doubts = state_of(self.machine).layout.doubts
        self.breakpoints: set[tuple[int, int]] = set()
        self.restart()

    def restart(self) -> None:
        self._player.restart()
        self._marks = [_Checkpoint(self.machine.steps, self._player.mark(), (), ())]
        self._spacing = _FIRST_SPACING
        self._restore(self._marks[0])

    def _restore(self, checkpoint: _Checkpoint) -> None:
        self._player.rewind(checkpoint.mark)
        self.transcript = checkpoint.transcript
        self.changes = deque(checkpoint.changes, _KEPT_CHANGES)  # the latest that have reached the program
        self._damage: str | None = None
        self.step(0)

    def _note(self, happening: Happening) -> None:
        if isinstance(happening, bytes):
            self._record(happening, False)
        else:
            self.changes.append(happening)
            if isinstance(happening, Fed) and happening.data:
                self._record(happening.data, True)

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
    def machine(self) -> Machine:
        """The program now. Any move may make it a new object, even with another playfield."""
        return self._player.machine

    @property
    def unicode(self) -> bool:
        return state_of(self.machine).dialect.unicode

    @property
    def shows_changes(self) -> bool:
        """Whether more than the user's own input can reach the program."""
        return self.live is None or bool(state_of(self.machine).calls)

    @property
    def is_over(self) -> bool:
        return self._damage is not None or self._player.is_over

    @property
    def ending(self) -> str | None:
        """Why a recording can go no further, once that is so. The text is not to be trusted."""
        player = self._player
        return self._damage or (player.ending if isinstance(player, Replay) and player.is_over else None)

    @property
    def final_status(self) -> str:
        """A few words on a session that `is_over`."""
        if self._damage:
            return "damaged"
        player, machine = self._player, self.machine
        end = player.recording if isinstance(player, Replay) and not machine.reason else machine
        if not end.status.done:
            return "end of the recording"
        return end.status + (f": {end.reason}" if end.reason else "")

    @property
    def output(self) -> bytes:
        return b"".join(text for text, is_input in self.transcript if not is_input)

    @property
    def hints(self) -> tuple[Hint, ...]:
        """With no quota to end it here, a live program that can never halt is told so at once."""
        state = state_of(self.machine)
        return hints_of(state, cut_short=self.live is not None and state.status is not Status.FAULTED)

    @property
    def question(self) -> Signature | None:
        return self.live.question if self.live else None

    def answer(self, text: str) -> None:
        """As `LiveRun.answer`."""
        assert self.live is not None
        self._note(self.live.answer(text))

    @property
    def waiting(self) -> bool:
        return self.live is not None and self.live.waiting

    def changed(self, x: int, y: int) -> bool:
        state = state_of(self.machine)
        cell = y * state.width + x
        return state.cells[cell] != state.layout.cells[cell]

    def step(self, count: int = 1) -> None:
        """Go forward `count` steps, or until the program ends or waits."""
        if self._damage:
            return
        try:
            for happening in self._player.run(count):
                self._note(happening)
        except SnapshotError as error:
            self._damage = str(error)  # what came before it can still be looked at
        # A large state is marked less often, so that marking never outweighs running.
        steps, (snapshot, _), _, _ = self._marks[-1]
        if self.machine.steps >= steps + max(self._spacing, len(snapshot) // 2):
            self._mark()

    def run(self, steps: int | None, seconds: float) -> bool:
        """Go forward within both limits. Return True on reaching a breakpoint."""
        deadline = time.perf_counter() + seconds
        goal = float("inf") if steps is None else self.machine.steps + steps
        while (before := self.machine.steps) < goal and not self.is_over and not self.waiting:
            # Compiled code cannot stop at a cell, so breakpoints mean going a step at a time.
            self.step(1 if self.breakpoints else int(min(goal - before, _CHUNK)))
            if self.machine.position in self.breakpoints and self.machine.steps > before and not self.is_over:
                return True
            if time.perf_counter() > deadline:
                break
        return False

    def step_back(self) -> None:
        """Undo one step; or, after a quota or a fault, the attempt that ended the run."""
        machine = self.machine
        goal = machine.steps if machine.reason else max(machine.steps - 1, self._marks[0].steps)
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
        if marks[-1].steps == self.machine.steps or self.is_over:
            return
        marks.append(
            _Checkpoint(self.machine.steps, self._player.mark(), self.transcript, tuple(self.changes))
        )
        if len(marks) > _MAX_MARKS or (
            len(marks) > 3 and sum(len(m.mark[0]) for m in marks) > _MAX_MARK_BYTES
        ):
            del marks[1:-1:2]
            self._spacing = max(self._spacing, (self.machine.steps - marks[0].steps) // len(marks))
