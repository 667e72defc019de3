"""Letting a WebSocket client watch its program, and pause, step or slow it, or stop it at breakpoints."""

from __future__ import annotations

from collections.abc import Awaitable, Callable

import anyio

from ...core.counter import QUOTING
from ...core.instructions import SPACE
from ...core.status import Status
from ...host.jobs.job import Job
from ...host.jobs.phases import ENDED, INPUT
from ...host.scheduling.wakeup import Wakeup
from .controls import Controls
from .request import to_json
from .service import Session
from .view import View, describe_playfield

# The least seconds between two views, and the seconds between checks of a paused or waiting program.
FRAME, _IDLE_SECONDS = 0.05, 1.0
# After the program ends, at most this many more views are sent, to deliver the remaining changed cells.
_LAST_FRAMES = 8


class Watcher:
    """The server's side of a watched run: it applies the client's controls, and sends it views."""

    def __init__(
        self, job: Job, session: Session, send: Callable[[str], Awaitable[None]], controls: Controls
    ) -> None:
        self._job, self._session, self._send = job, session, send
        self._paused, self._speed = False, 0.0  # in steps a second; 0 is full speed
        self._goal = 0  # while it is paused, the step that it has been asked to reach
        self._cells_left = 0  # how many cells that are not blank it is to reach after that step
        self._breakpoints: frozenset[tuple[int, int]] = frozenset()
        self._breaks_from = 0  # breakpoints are ignored before this step
        self._step_fraction = 0.0  # carried over to the next frame, at a set speed
        self._woken = False
        self._changed = Wakeup()
        self.control(controls)

    def control(self, controls: Controls) -> None:
        """Call it for every message from the client, as input also sets a program going."""
        steps = self._job.state.steps
        if controls.speed is not None:
            self._speed = controls.speed
        if controls.breakpoints is not None:
            self._breakpoints = controls.breakpoints
        if self._paused and self._job.paused:
            self._breaks_from = steps + 1  # going on will leave the cell that it is at
        if controls.pause is not None:
            self._breaks_from = min(self._breaks_from, steps + 1)
            self._paused, self._goal, self._cells_left = controls.pause, steps, 0
        if controls.step is not None:
            self._add_steps(controls.step, controls)
        # Checking each step is slow, so it is done only while something could stop the program.
        ignores_all = self._paused and self._goal <= self._breaks_from
        is_checked = self._cells_left or (self._breakpoints and not ignores_all)
        self._job.driver.trace(self._pause_if_due if is_checked else None)
        if self._paused:
            self._job.run_for(None if self._cells_left else self._goal - steps)
        elif controls != Controls():
            self._job.run_for(0 if self._speed else None)
        self.wake()

    def _add_steps(self, count: int, controls: Controls) -> None:
        steps = self._job.state.steps
        if not self._paused:
            self._breaks_from = steps + 1
        self._paused, self._goal = True, max(self._goal, steps)
        if controls.skip_blanks:
            self._cells_left += count
        else:
            self._goal += count
        if controls.ignore_breakpoints:
            self._breaks_from = self._goal

    def _pause_if_due(self) -> bool:
        """The driver calls this in the program's turn, before each step. Return whether it paused."""
        state = self._job.state
        is_due = state.steps >= self._breaks_from and state.position in self._breakpoints
        if self._cells_left and state.steps > self._goal:
            is_blank = state.cells[state.pc >> 3] == SPACE and not state.pc & QUOTING
            # More blanks in a row than the playfield's longer side means a path that has nothing else.
            if not is_blank or state.steps - self._goal > max(state.width, state.height):
                self._goal, self._cells_left = state.steps, self._cells_left - 1
                is_due = is_due or not self._cells_left
        if is_due:
            self._paused, self._goal, self._cells_left = True, state.steps, 0
            self._job.set_paused(True)
            self.wake()
        return is_due

    def wake(self) -> None:
        self._woken = True
        self._changed.notify()

    async def report_until_ended(self) -> None:
        job, write = self._job, self._session.write
        seed = str(job.state.seed)  # sent first, so that a client whose connection is lost can repeat the run
        await self._send(
            await write(lambda: to_json({"playfield": {**describe_playfield(job.state), "seed": seed}}))
        )
        view, frames_left = View(job.state), _LAST_FRAMES
        while frames_left:
            ended, self._woken = job.phase is ENDED, False
            if view.is_stale(self._status()):
                await self._send(await write(lambda: to_json({"view": view.update(self._status())})))
            elif job.phase is INPUT or (self._paused and job.paused):
                with anyio.move_on_after(_IDLE_SECONDS):
                    if not self._woken and not ended:
                        await self._changed.next().wait()
            if ended and not view.is_behind:
                return
            frames_left -= ended
            self._pace()
            await anyio.sleep(FRAME)

    def _status(self) -> Status:
        """A program that is slowed pauses between its steps, but to its client it is running."""
        status = self._job.status
        return Status.RUNNING if status is Status.PAUSED and not self._paused else status

    def _pace(self) -> None:
        if self._speed and not self._paused:
            steps, self._step_fraction = divmod(self._step_fraction + self._speed * FRAME, 1)
            if steps:
                self._job.run_for(int(steps))
