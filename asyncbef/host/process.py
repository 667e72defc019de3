"""`Process`: the application's handle on a hosted program."""

from __future__ import annotations

from collections.abc import Hashable
from time import perf_counter
from typing import Any

from ..core.arithmetic import HIGHEST
from ..core.checks import Data, to_bytes
from ..core.counter import unpack
from ..core.hints import Hint, hints_of
from ..core.instructions import VECTORS
from ..core.lazy import Charge
from ..core.program import Program, to_program
from ..core.quota import Quota
from ..core.result import Result
from ..core.status import Status
from .jobs import changes
from .jobs.job import Job
from .jobs.phases import ENDED
from .jobs.pipes import PipeLock, StdinPipe, StdoutPipe, finish_input
from .jobs.waiting import collect, converse, until_ended


class Process:
    """A program in a `Host`. Get one from `Host.spawn`."""

    __slots__ = ("__weakref__", "_askers", "_job", "_stdin", "_stdin_piped", "_stdout", "_stdout_piped")

    def __init__(self, job: Job, *, stdin_piped: bool, stdout_piped: bool) -> None:
        self._job, self._stdin_piped, self._stdout_piped = job, stdin_piped, stdout_piped
        # The pipes' ends are made on demand: every object that a crowd holds slows garbage collection.
        self._stdin: StdinPipe | None = None
        self._stdout: StdoutPipe | None = None
        self._askers: PipeLock | None = None

    # These may be `None`. They are typed with `Any` instead, as typeshed types `Popen.stdin`, so that a
    # caller who has asked for a pipe needs no assert.

    @property
    def stdin(self) -> StdinPipe | Any:
        """The pipe to the program, or `None` if `spawn` was given its input. `aclose()` ends the input."""
        if self._stdin is None and self._stdin_piped:
            self._stdin = StdinPipe(self._job)
        return self._stdin

    @property
    def stdout(self) -> StdoutPipe | Any:
        """The pipe from the program, or `None` if `spawn` was given a stream. It ends after the last byte."""
        if self._stdout is None and self._stdout_piped:
            self._stdout = StdoutPipe(self._job)
        return self._stdout

    @property
    def name(self) -> str:
        return self._job.name

    @property
    def group(self) -> Hashable:
        return self._job.group_key

    @property
    def weight(self) -> float:
        return self._job.weight

    @property
    def quota(self) -> Quota:
        """The quota that it runs under, after the host's ceiling."""
        return self._job.state.quota

    @property
    def program(self) -> Program:
        """As it was loaded, without any writes."""
        return self._job.state.program

    @property
    def stack(self) -> tuple[int, ...]:
        """The stack, bottom first. During a host call, it still holds the arguments."""
        result = self._job.result
        return tuple(self._job.state.stack) if result is None else result.stack

    @property
    def position(self) -> tuple[int, int]:
        """`(x, y)` of the next cell, or of the one it ended on."""
        return (self._job.result or self._job.state).position

    @property
    def direction(self) -> tuple[int, int]:
        """`(dx, dy)`: `(1, 0)` is right and `(0, 1)` is down."""
        return VECTORS[unpack((self._job.ending or self._job.state).pc)[1]]

    @property
    def string_mode(self) -> bool:
        return unpack((self._job.ending or self._job.state).pc)[2]

    def cell(self, x: int, y: int) -> int:
        """What `g` would read: the cell's value, or 0 outside the playfield."""
        return self._job.state.cell(x, y)

    def set_cell(self, x: int, y: int, value: int) -> None:
        """Write a cell as `p` would, for the next step to see. Raises `ValueError` outside the playfield.

        It does nothing to a program that has ended.
        """
        self._job.check_thread()
        changes.set_cell(self._job, x, y, value)

    def replace(self, program: Program | Data) -> None:
        """Start another program in this process, from the top and with an empty stack.

        All else stays: the pipes and what is in them, the calls, the place in the order, and what has been
        used of the quota. An async host call under way is cancelled, unless it is the caller: then the new
        program starts when that call has finished. Raises `RuntimeError` if the program has ended.
        """
        job = self._job
        job.check_thread()
        changes.replace(job, load_charging(program, None if job.account is None else job.account.charger()))

    def record(self) -> None:
        """Start a recording from here, in place of any earlier one."""
        self._job.check_thread()
        changes.record(self._job)

    def recording(self) -> bytes:
        """The most recent part of the recording so far, for `asyncbef debug`. It goes on."""
        return changes.recording(self._job)

    @property
    def status(self) -> Status:
        return self._job.status

    @property
    def steps(self) -> int:
        return self._job.steps

    @property
    def cpu_time(self) -> float:
        return self._job.cpu_time

    @property
    def result(self) -> Result | None:
        """`None` until the program has ended."""
        return self._job.result

    @property
    def hints(self) -> tuple[Hint, ...]:
        """The likely causes of trouble that the program has met so far."""
        result = self._job.result
        return hints_of(self._job.state, cut_short=False) if result is None else result.hints

    async def wait(self) -> Result:
        """Wait for the end. Output stays in the pipe, and a program whose pipe is full does not end."""
        self._job.check_thread()
        await until_ended(self._job)
        return self._job.make_result()

    async def communicate(self, input: Data = b"") -> Result:
        """Send `input`, end the input, and wait. The result holds all output not read before.

        The output is limited to 64 MiB where the quota sets no limit. Cancelling this call leaves the
        program running, with its output still in the pipe.
        """
        job, data = self._job, to_bytes("input", input)
        job.check_thread()
        job.channel.check_may_wait()  # before anything is sent
        if self._stdin_piped:
            finish_input(job, data)
        elif data:
            raise ValueError("input cannot be sent: this process was spawned with a stdin of its own")
        return await (collect(job) if self._stdout_piped else self.wait())

    async def ask(self, text: Data = "") -> str:
        """Send `text` as it is, wait until the program wants more or has ended, and return its unread output.

        Calls take it in turns, so each gets its own reply. The output is limited as in `communicate`, and
        stays in the pipe if this is cancelled. So does the start of a character that is not complete.
        """
        data = to_bytes("text", text)
        if not self._stdout_piped or (data and not self._stdin_piped):
            raise ValueError("ask() needs pipes; spawn the program without stdin and stdout")
        self._job.check_thread()
        await self._job.channel.checkpoint()
        self._askers = self._askers or PipeLock(self._job.channel)
        async with self._askers:
            return await converse(self._job, self.stdin, data)

    def read_nowait(self) -> bytes:
        """Take the bytes in the stdout pipe, or `b""`.

        With a stream as its stdout, that is what the stream had not taken when `wait` returned.
        """
        job = self._job
        job.check_thread()
        return job.channel.read_pipe(HIGHEST) if self._stdout_piped or job.phase is ENDED else b""

    def cancel(self) -> None:
        """End the program now. Does nothing to one that has ended."""
        self._job.check_thread()
        self._job.cancel()

    def pause(self) -> None:
        """Give the program no turns until `resume`. Its `wall_time` runs on; `idle_time` restarts."""
        self._job.check_thread()
        self._job.set_paused(True)

    def resume(self) -> None:
        self._job.check_thread()
        self._job.set_paused(False)

    def snapshot(self) -> bytes:
        """The program's state, with what is in both pipes, for `Machine.restore`. It runs on.

        To move a program, `cancel()` it and `await wait()` first, so that no byte is on its way.
        """
        return self._job.channel.snapshot()

    def __repr__(self) -> str:
        return f"<Process {self.name!r} {self.status} after {self.steps} steps>"


def load_charging(program: Program | Data, charge: Charge | None) -> Program:
    """Load source, and tell `charge` how long that took, even if it fails."""
    started = perf_counter()
    try:
        return to_program(program)
    finally:
        if charge is not None:
            charge(perf_counter() - started)


def job_of(process: Process) -> Job:
    """For the package's other layers."""
    return process._job
