"""Letting a WebSocket client watch its program, and pause, step or slow it, or stop it at breakpoints."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

import anyio

from ...core.checks import check_int, check_number
from ...core.counter import QUOTING
from ...core.instructions import SPACE
from ...core.status import NEEDS_CALL, Status
from ...host.serving import ServedProgram
from ...loop import Wakeup
from .request import Refusal, flag_field, to_json
from .service import Session
from .view import View, describe_playfield

_STEP_OPTIONS = ("skip_blanks", "ignore_breakpoints")
CONTROLS = ("pause", "step", "speed", "breakpoints", *_STEP_OPTIONS)
MAX_BREAKPOINTS = 256
_MAX_SPEED = 10**9


class Controls(NamedTuple):
    """The control fields of one message. `None` leaves a setting as it is."""

    pause: bool | None = None
    step: int | None = None
    speed: float | None = None
    breakpoints: frozenset[tuple[int, int]] | None = None
    skip_blanks: bool = False
    ignore_breakpoints: bool = False


def read_controls(message: dict[str, Any], watching: bool) -> Controls:
    for name in CONTROLS:
        if name in message and not watching:
            raise Refusal(400, f'{name} needs "watch": true in the start request')
    options = [name for name in _STEP_OPTIONS if flag_field(message, name)]
    if options and "step" not in message:
        raise Refusal(400, f'{options[0]} needs "step" in the same message')
    if len(options) > 1:
        raise Refusal(400, "skip_blanks cannot go with ignore_breakpoints; leave one out")
    try:
        return Controls(
            flag_field(message, "pause") if "pause" in message else None,
            check_int("step", message["step"], least=1) if "step" in message else None,
            min(check_number("speed", message["speed"]), _MAX_SPEED) if "speed" in message else None,
            _read_breakpoints(message["breakpoints"]) if "breakpoints" in message else None,
            "skip_blanks" in options,
            "ignore_breakpoints" in options,
        )
    except (TypeError, ValueError) as error:
        raise Refusal(400, str(error)) from None


def _read_breakpoints(value: object) -> frozenset[tuple[int, int]]:
    if isinstance(value, list) and len(value) > MAX_BREAKPOINTS:
        raise ValueError(f"there are too many breakpoints; send at most {MAX_BREAKPOINTS}")
    if not isinstance(value, list) or not all(isinstance(pair, list) and len(pair) == 2 for pair in value):
        raise ValueError("breakpoints must be a list of [x, y] pairs")
    return frozenset((check_int("a breakpoint's x", x), check_int("a breakpoint's y", y)) for x, y in value)


# The least seconds between two views, and the seconds between checks of a paused or waiting program.
FRAME, _IDLE_SECONDS = 0.05, 1.0
# After the program ends, at most this many more views are sent, to deliver the remaining changed cells.
_LAST_FRAMES = 8


class Watcher:
    """The server's side of a watched run: it applies the client's controls, and sends it views."""

    def __init__(
        self,
        program: ServedProgram,
        session: Session,
        send: Callable[[str], Awaitable[None]],
        controls: Controls,
    ) -> None:
        self._program, self._session, self._send = program, session, send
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
        steps = self._program.state.steps
        if controls.speed is not None:
            self._speed = controls.speed
        if controls.breakpoints is not None:
            self._breakpoints = controls.breakpoints
        if self._paused and self._program.process.status is Status.PAUSED:
            self._breaks_from = steps + 1  # going on will leave the cell that it is at
        if controls.pause is not None:
            self._breaks_from = min(self._breaks_from, steps + 1)
            self._paused, self._goal, self._cells_left = controls.pause, steps, 0
        if controls.step is not None:
            self._add_steps(controls.step, controls)
        # Checking each step is slow, so it is done only while something could stop the program.
        ignores_all = self._paused and self._goal <= self._breaks_from
        is_checked = self._cells_left or (self._breakpoints and not ignores_all)
        self._program.trace(self._pause_if_due if is_checked else None)
        if self._paused:
            # An async call that answers during a pause takes the program one step past its goal.
            self._program.run_for(None if self._cells_left else max(self._goal - steps, 0))
        elif controls != Controls():
            self._program.run_for(0 if self._speed else None)
        self.wake()

    def _add_steps(self, count: int, controls: Controls) -> None:
        steps = self._program.state.steps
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
        state = self._program.state
        is_due = state.steps >= self._breaks_from and state.position in self._breakpoints
        if self._cells_left and state.steps > self._goal:
            is_blank = state.cells[state.pc >> 3] == SPACE and not state.pc & QUOTING
            # More blanks in a row than the playfield's longer side means a path that has nothing else.
            if not is_blank or state.steps - self._goal > max(state.width, state.height):
                self._goal, self._cells_left = state.steps, self._cells_left - 1
                is_due = is_due or not self._cells_left
        if is_due:
            self._paused, self._goal, self._cells_left = True, state.steps, 0
            self._program.process.pause()
            self.wake()
        return is_due

    def wake(self) -> None:
        self._woken = True
        self._changed.notify()

    async def report_until_ended(self) -> None:
        program, write = self._program, self._session.write
        # The seed is sent first, so that a client whose connection is lost can repeat the run.
        seed = str(program.state.seed)
        await self._send(
            await write(lambda: to_json({"playfield": {**describe_playfield(program.state), "seed": seed}}))
        )
        view, frames_left = View(program.state), _LAST_FRAMES
        while frames_left:
            ended, status, self._woken = program.has_ended, self._status(), False
            if view.is_stale(status):
                await self._send(await write(lambda: to_json({"view": view.update(self._status())})))
            elif program.wants_input or (status is Status.PAUSED and program.state.status is not NEEDS_CALL):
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
        status = self._program.process.status
        return Status.RUNNING if status is Status.PAUSED and not self._paused else status

    def _pace(self) -> None:
        if self._speed and not self._paused:
            steps, self._step_fraction = divmod(self._step_fraction + self._speed * FRAME, 1)
            if steps:
                self._program.run_for(int(steps))
