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
from .service import Visit
from .view import View, describe_playfield

CONTROLS = ("pause", "step", "speed")
# The least seconds between two views, and how often a program that is at rest is looked at all the same.
FRAME, _REST = 0.05, 1.0
# The views in which changed cells can still catch up, once the program has ended.
_LAST_FRAMES = 8
_FASTEST = 10**9


class Controls(NamedTuple):
    """`None` leaves a setting as it is."""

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
            min(check_number("speed", message["speed"]), _FASTEST) if "speed" in message else None,
        )
    except (TypeError, ValueError) as error:
        raise Refusal(400, str(error)) from None


class Watcher:
    def __init__(
        self, job: Job, visit: Visit, send: Callable[[str], Awaitable[None]], controls: Controls
    ) -> None:
        self._job, self._visit, self._send = job, visit, send
        self._paused, self._speed = False, 0.0  # 0 is flat out
        self._goal = 0  # while it is paused, the step that it has been asked to reach
        self._earned = 0.0  # the part of a step that its speed has earned
        self._stirred = False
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
        self._stirred = True
        self._changed.notify()

    async def report_until_ended(self) -> None:
        job, write = self._job, self._visit.write
        await self._send(await write(lambda: to_json({"playfield": describe_playfield(job.state)})))
        view, frames_left = View(job.state), _LAST_FRAMES
        while frames_left:
            ended, self._stirred = job.phase is ENDED, False
            if view.is_stale(self._status()):
                await self._send(await write(lambda: to_json({"view": view.update(self._status())})))
            elif job.phase is INPUT or (self._paused and job.paused):
                with anyio.move_on_after(_REST):
                    if not self._stirred and not ended:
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
            steps, self._earned = divmod(self._earned + self._speed * FRAME, 1)
            if steps:
                self._job.run_for(int(steps))
