"""The one interface between a job's buffers and the outside: pipes, streams and sockets.

The buffers are the machine's own, so a snapshot holds all that has been accepted. Output leaves them only
once its receiver has taken it, so no ending can lose a byte.
"""

from __future__ import annotations

from typing import Protocol

from ..core.state import PIPE_SIZE, State
from .backend import uninterruptible
from .wakeup import Wakeup

# About what the event loop spends round one send or receive, in seconds. Were it free, a crowd of
# talkers would take far more than its share.
_IO_COST = 25e-6


class Listener(Protocol):
    """What a channel tells its job, and asks of it."""

    def input_arrived(self) -> None: ...

    def output_left(self) -> None: ...

    def fail_io(self, error: BaseException) -> None: ...

    def add_overhead(self, seconds: float) -> None: ...

    def hides_io(self) -> bool:
        """Whether a tick is under way, and the code that is running is no part of it."""


@uninterruptible
class Channel:
    """A pair of pipes, which the application feeds and reads.

    A subclass does that on the application's behalf, in `_send` and `request_input`.
    Neither may raise or wait.
    """

    __slots__ = ("_collectors", "_flushed", "_listener", "changed", "reader_gone", "state", "watched")

    sends = False
    """Whether it delivers the output, so that the job waits for that before it reads, calls or ends."""

    def __init__(self, listener: Listener, state: State) -> None:
        self._listener: Listener | None = listener  # None once the job has ended
        self._flushed = 0  # counted from the first byte ever written
        self._collectors = 0
        self.state = state
        self.changed = Wakeup()  # there is output in the pipe, or an end
        self.watched = False  # somebody is in `wait_for_room`
        self.reader_gone = False

    # For the job

    @property
    def has_unsent(self) -> bool:
        return self.sends and bool(self.state.output)

    @property
    def busy(self) -> bool:
        """Whether a send or a receive is under way."""
        return False

    def has_news(self) -> bool:
        """Whether the input or the room that the job waits for has come, and is yet to be seen to."""
        return bool(self.state.input.held) or self.state.is_output_frozen

    def flush(self) -> None:
        """Offer the receiver all that has been written."""
        if self._flushed < (written := self.state.written):
            self._flushed = written
            if self.sends:
                self._send()
            else:
                self.changed.notify()

    def _send(self) -> None:
        """Start sending the output up to `_flushed`, and report each part taken to `output_taken`."""

    def request_input(self) -> None:
        """Give the next chunk to `feed` once there is one."""
        if self._collectors:  # `ask` waits for this
            self.changed.notify()

    def input_read(self) -> None:
        if self.state.input.unread < PIPE_SIZE:
            self._notify_room()

    def thaw(self) -> None:
        """Let the program see what a tick has hidden from it."""
        if (listener := self._listener) is not None:
            if self.state.input.release():
                listener.input_arrived()
            if self.state.is_output_frozen:
                self.state.thaw_output()
                self._fit_output()
                listener.output_left()

    def detach(self) -> None:
        self._listener = None
        self.changed.notify()

    # For the outside

    def feed(self, data: bytes | memoryview | None) -> None:
        """Add input. `None` is its end."""
        if data is None:
            self.state.input.close()
        else:
            self.state.input.feed(data)
        if self._listener is not None:
            self._listener.input_arrived()

    def output_taken(self, count: int) -> None:
        """The receiver has the first `count` bytes ever written."""
        self._freeze_output()
        self.state.drop_output(count)
        if self.watched:
            self._notify_room()
        if self._listener is not None:
            self._listener.output_left()

    def write_pipe(self, data: bytes | memoryview | None) -> None:
        if self._listener is not None and self._listener.hides_io():
            self.state.input.hold(data)
        else:
            self.feed(data)
        if data is None:
            self._notify_room()  # a sender that waits must fail

    def read_pipe(self, most: int) -> bytes:
        if data := bytes(self.state.output[:most]):
            self.output_taken(self.state.output_taken + len(data))
        return data

    def collect(self) -> None:
        """Let the output gather with no waiting, until as many calls of `stop_collecting`."""
        self._collectors += 1
        self._resize()

    def stop_collecting(self) -> None:
        self._collectors -= 1
        self._fit_output()

    def close_pipe(self) -> None:
        """Nobody will read the output. As with a broken pipe, the program faults when it next writes."""
        self.reader_gone = True
        self.changed.notify()
        self._resize()

    @property
    def is_broken(self) -> bool:
        """Whether the program has come to see that its reader has gone."""
        return self.reader_gone and not self.state.is_output_frozen

    def _resize(self) -> None:
        if self._listener is not None:
            self._freeze_output()
            self._fit_output()
            self._listener.output_left()

    def _fit_output(self) -> None:
        if self._listener is None:  # the machine may be another job's by now
            return
        if self.is_broken:
            self.state.refuse_output()
        elif self._collectors:
            self.state.collect_output()
        else:
            self.state.pipe_output()

    async def wait_for_room(self) -> None:
        """Wait until input has been read or output has been taken, or for the end."""
        self.watched = True
        await self.changed.next().wait()

    def _fail(self, error: BaseException) -> None:
        if self._listener is not None:
            self._listener.fail_io(error)

    def _charge_io(self) -> None:
        if self._listener is not None:
            self._listener.add_overhead(_IO_COST)

    def _notify_room(self) -> None:
        self.watched = False
        self.changed.notify()

    def _freeze_output(self) -> None:
        if self._listener is not None and self._listener.hides_io():
            self.state.freeze_output()
