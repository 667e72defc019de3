"""Programs whose input and output pass without their tasks, which wake only when output has to wait."""

from __future__ import annotations

from abc import ABC, abstractmethod

from ..core.status import NEEDS_INPUT, NEEDS_OUTPUT, RUNNING, Status
from .gate import ERRAND_COST, FairGate
from .job import Job
from .turn import spend_turn


class Wire(ABC):
    """Both of a program's channels. Give it to `spawn` as `stdin` and `stdout`, in a host with no ticks."""

    __slots__ = ("job",)
    job: WiredJob

    @abstractmethod
    def request_input(self) -> None:
        """Give the next chunk to `job.receive` once there is one, or end the job if the channel breaks."""

    @abstractmethod
    def is_ready(self) -> bool:
        """Whether the input or the room that the program waits for has come, and is yet to be seen to."""

    @abstractmethod
    def send_nowait(self, data: bytearray) -> int:
        """Send what can go at once, and return how many bytes that was."""

    @abstractmethod
    async def send(self, data: bytes) -> None:
        """Send what could not."""


class WiredJob(Job):
    __slots__ = ("wire",)
    wire: Wire
    gate: FairGate

    def receive(self, chunk: bytes) -> None:
        """Take input. An empty chunk is its end."""
        if chunk:
            self.state.input.feed(chunk)
        else:
            self.state.input.ended = True
        self.input_arrived()

    def take_turn(self, steps: int, seconds: float) -> bool:
        self._away = True
        spend_turn(self, steps, seconds)
        # A write that wakes its reader leaves the processor's caches cold. Writing after all the
        # turns of a pass, and not between them, makes a short reply a fifth cheaper.
        self.gate.after_turns.append(self._finish_turn)
        return False

    def _finish_turn(self, now: float) -> None:
        state = self.state
        if self._owner is None:  # it has been ended meanwhile
            return
        try:
            if state.output:
                self.owed += ERRAND_COST
                state.drop_output(self.wire.send_nowait(state.output))
            if state.output or self.pacer is not None:
                self._go_on_errands()
            elif state.status is NEEDS_INPUT:
                # What `_come_back` comes to, by a shorter way. The turn took it out of the queue.
                self._away = False
                if self.quota.idle_time is not None:
                    self._owner.idle_watch.start(self, self.quota.idle_time, now)
                self.wire.request_input()
            else:
                self._come_back(woken=False)
        except Exception as error:  # this may be a neighbour's task
            self.end(Status.FAULTED, "io", error)

    def _come_back(self, *, woken: bool) -> None:
        if self.state.status is NEEDS_OUTPUT:  # all of it has been sent by now
            self.state.stop(RUNNING)
        super()._come_back(woken=woken)
        if self.state.status is NEEDS_INPUT and self.result is None:
            try:
                self.wire.request_input()
            except Exception as error:
                self.end(Status.FAULTED, "io", error)

    def end_if_idle(self) -> None:
        # After the loop has been held up, a crowd's messages take many passes to read.
        if self.idle and self.wire.is_ready():
            self._time_wait()
        else:
            super().end_if_idle()
