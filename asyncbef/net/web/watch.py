"""Letting a WebSocket client watch its program, and pause, step or slow it."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

import anyio

from ...core.checks import check_int, check_number
from ...core.status import Status
from ...host.jobs.job import Job
from ...host.jobs.phases import ENDED, INPUT
from ...host.scheduling.wakeup import Wakeup
from .request import Refusal, flag_field, to_json
from .service import Session
from .view import View, describe_playfield

CONTROLS = ("pause", "step", "speed")
# The least seconds between two views, and the seconds between checks of a paused or waiting program.
FRAME, _IDLE_SECONDS = 0.05, 1.0
# After the program ends, at most this many more views are sent, to deliver the remaining changed cells.
_LAST_FRAMES = 8
_MAX_SPEED = 10**9


class Controls(NamedTuple):
    """The pause, step and speed fields of one message. `None` leaves a setting as it is."""

    pause: bool | None = None
    step: int | None = None
    speed: float | None = None


def read_controls(message: dict[str, Any], watching: bool) -> Controls:
    if not watching and not message.keys().isdisjoint(CONTROLS):
        raise Refusal(400, 'pause, step and speed need "watch": true in the start request')
    try:
        return Controls(
            flag_field(message, "pause") if "pause" in message else None,
            check_int("step", message["step"], least=1) if "step" in message else None,
            min(check_number("speed", message["speed"]), _MAX_SPEED) if "speed" in message else None,
        )
    except (TypeError, ValueError) as error:
        raise Refusal(400, str(error)) from None


class Watcher:
    """The server's side of a watched run: it applies the client's controls, and sends it views."""

    def __init__(
        self, job: Job, session: Session, send: Callable[[str], Awaitable[None]], controls: Controls
    ) -> None:
        self._job, self._visit, self._send = job, session, send
        self._paused, self._speed = False, 0.0  # in steps a second; 0 is full speed
        self._goal = 0  # while it is paused, the step that it has been asked to reach
        self._step_fraction = 0.0  # carried over to the next frame, at a set speed
        self._woken = False
        self._changed = Wakeup()
        self.control(controls)

    def control(self, controls: Controls) -> None:
        """Call it for every message from the client, as input also sets a program going."""
        steps = self._job.state.steps
        if controls.speed is not None:
            self._speed = controls.speed
        if controls.pause is not None:
            self._paused, self._goal = controls.pause, steps
        if controls.step is not None:
            self._paused, self._goal = True, max(self._goal, steps) + controls.step
        if self._paused:
            self._job.run_for(self._goal - steps)
        elif controls != Controls():
            self._job.run_for(0 if self._speed else None)
        self.wake()

    def wake(self) -> None:
        self._woken = True
        self._changed.notify()

    async def report_until_ended(self) -> None:
        job, write = self._job, self._visit.write
        await self._send(await write(lambda: to_json({"playfield": describe_playfield(job.state)})))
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
