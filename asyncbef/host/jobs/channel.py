"""The one interface between a job's buffers and the outside: pipes, streams and sockets.

The buffers are the machine's own, so a snapshot holds all that has been accepted. Output leaves them only
once its receiver has taken it, so no ending can lose a byte.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Sized
from typing import Protocol

from anyio.lowlevel import checkpoint

from ...core.state import PIPE_SIZE, State
from ...loop import Wakeup, uninterruptible
from ...recording import Recorder
from ...snapshot import dump

# About what the event loop spends on one send or receive, in seconds. It is charged to the program, or
# programs that exchange many short messages would take far more than their share.
_IO_COST = 25e-6


class Listener(Protocol):
    """What a channel tells its job."""

    def input_arrived(self) -> None: ...

    def output_left(self) -> None: ...

    def output_came(self) -> None: ...

    def fail_io(self, error: BaseException) -> None: ...

    def add_overhead(self, seconds: float) -> None: ...


@uninterruptible
class Channel:
    """A job's input and output, as a pair of pipes that the application feeds and reads.

    A subclass moves the bytes itself, to and from a stream or a socket. It starts that in `_send` and
    `request_input`, which must not raise or wait.
    """

    __slots__ = (
        "_announced",
        "_collectors",
        "_flushed",
        "_listener",
        "changed",
        "ended_as",
        "followers",
        "is_broken",
        "on_drained",
        "reader_gone",
        "recorder",
        "state",
        "watched",
    )

    sends = False
    """Whether it delivers the output, so that the job waits for that before it reads, calls or ends."""
    batches = False
    """Whether output waits for the end of the program's part of a tick, and not of each turn."""

    def __init__(self, listener: Listener, state: State) -> None:
        self._listener: Listener | None = listener  # None once the job has ended
        self._flushed = 0  # counted from the first byte ever written
        self._collectors = 0
        self.followers: Sized = ()  # the host's loops over `updates`
        self._announced = 0  # they know of the output up to this count of bytes
        self.on_drained: Callable[[Channel], None] | None = None  # for when an ended program's output is read
        self.recorder: Recorder | None = None
        self.state = state
        self.ended_as: State | None = None  # a copy, once the application has gone on using its `Machine`
        self.changed = Wakeup()  # there is output in the pipe, room, or an end
        self.watched = False  # somebody is in `wait_for_room`
        self.reader_gone = False  # the application has closed the stdout pipe
        self.is_broken = False  # and the program faults when it next writes

    # For the job

    @property
    def has_unsent(self) -> bool:
        return self.sends and bool(self.state.output)

    def has_pending_io(self) -> bool:
        """Whether the input or the room that the job waits for has come, and is yet to reach it."""
        return False

    def flush(self) -> None:
        """Offer the receiver all that has been written."""
        if self._flushed < (written := self.state.written):
            self._flushed = written
            if self.sends:
                self._send()
            else:
                self._notify()
                if self.followers:
                    self._announce()

    def _announce(self) -> None:
        """Tell the followers of output in the pipe that is new to them, and that nobody is gathering."""
        is_new = self._announced < self.state.written and not self.sends
        if is_new and self._listener is not None and not self.is_collecting:
            self._announced = self.state.written
            self._listener.output_came()

    def _send(self) -> None:
        """Start sending the output up to `_flushed`, and report each part taken to `output_taken`."""

    def request_input(self) -> None:
        """Give the next chunk to `feed` once there is one."""
        if self._collectors:  # `ask` waits for this
            self._notify()

    def input_read(self) -> None:
        if self.state.input.unread < PIPE_SIZE:
            self._notify_room()

    def program_ended(self) -> None:
        """The job has its result. It may still be sending its last output."""

    def detach(self) -> None:
        self._listener = None
        self.changed.notify()

    def snapshot(self) -> bytes:
        return dump(self.ended_as or self.state)

    # For streams and sockets

    def feed(self, data: bytes | memoryview | None) -> None:
        """Add input. `None` is its end."""
        if data is None:
            self.state.input.close()
        else:
            self.state.input.feed(data)
        if self.recorder is not None and self._listener is not None:
            self.recorder.fed(data)
        if self._listener is not None:
            self._listener.input_arrived()

    def output_taken(self, count: int) -> None:
        """The receiver has the first `count` bytes ever written."""
        self.state.drop_output(count)
        if self.watched:
            self._notify_room()
        if self._listener is not None:
            self._listener.output_left()
        elif self.on_drained is not None and not self.state.output:
            self.on_drained(self)

    def _fail(self, error: BaseException) -> None:
        if self._listener is not None:
            self._listener.fail_io(error)

    def _charge_io(self) -> None:
        if self._listener is not None:
            self._listener.add_overhead(_IO_COST)

    # For the application's ends of the pipes

    def room(self) -> int:
        """The bytes that the stdin pipe would take now. It is negative if the pipe is overfull."""
        return PIPE_SIZE - self.state.input.unread

    def readable(self) -> int:
        """The bytes that the stdout pipe would give now."""
        if self.ended_as is None:
            return len(self.state.output)
        return max(self.ended_as.written - self.state.output_taken, 0)

    def is_input_closed(self) -> bool:
        return self.state.input.ended

    def is_up_to_date(self) -> bool:
        """Whether the program has been given all its input, and all its output can be read."""
        return True

    def write_pipe(self, data: bytes | memoryview | None) -> None:
        self.feed(data)
        if data is None:
            self._notify_room()  # a sender that waits must fail

    def read_pipe(self, most: int) -> bytes:
        if data := bytes(memoryview(self.state.output)[: min(most, self.readable())]):
            self.output_taken(self.state.output_taken + len(data))
        return data

    def collect(self) -> None:
        """Let the output gather with no waiting, until as many calls of `stop_collecting`."""
        self._collectors += 1
        self._resize()

    def stop_collecting(self) -> None:
        self._collectors -= 1
        self.fit_output()
        if self.followers:  # output stays in the pipe if the gathering was cancelled
            self._announced = 0
            self._announce()

    @property
    def is_collecting(self) -> bool:
        return self._collectors > 0

    def close_pipe(self) -> None:
        """Nobody will read the output. As with a broken pipe, the program faults when it next writes."""
        self.reader_gone = True
        self.changed.notify()
        self._break_pipe()

    def checkpoint(self) -> Awaitable[None]:
        """Await this before using a pipe with no wait."""
        return checkpoint()

    def check_may_wait(self) -> None:
        """Raise `RuntimeError` if the caller would wait for ever for this program to run."""

    def wait(self, wakeup: Wakeup | None = None) -> Awaitable[None]:
        """Every wait on this program comes here. By default it is for `changed`."""
        return (wakeup or self.changed).next().wait()

    def wait_for_room(self) -> Awaitable[None]:
        """Wait until input has been read or output has been taken, or for the end."""
        self.watched = True
        return self.wait()

    def _break_pipe(self) -> None:
        self.is_broken = True
        self._resize()

    def _resize(self) -> None:
        if self._listener is not None:
            self.fit_output()
            self._listener.output_left()

    def fit_output(self) -> None:
        if self._listener is None:  # the machine may be another job's by now
            return
        if self.is_broken:
            self.state.set_output_capacity(0)
        elif self.is_collecting:
            self.state.collect_output()
        else:
            self.state.pipe_output()

    def _notify(self) -> None:
        self.changed.notify()

    def _notify_room(self) -> None:
        self.watched = False
        self._notify()
