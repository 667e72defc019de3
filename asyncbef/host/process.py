"""`Process`: the application's handle on a hosted program."""

from __future__ import annotations

from dataclasses import replace

from anyio.abc import ByteReceiveStream, ByteSendStream
from anyio.lowlevel import checkpoint

from ..core.arithmetic import HIGHEST
from ..core.checks import Data, to_bytes
from ..core.result import Result
from ..core.state import PIPE_SIZE
from ..core.status import Status
from .job import Job
from .pipes import StdinPipe, StdoutPipe


class Process:
    """A program in a `Host`. Get one from `Host.spawn`."""

    __slots__ = ("__weakref__", "_job", "_stdin", "_stdin_piped", "_stdout", "_stdout_piped")

    def __init__(self, job: Job, *, stdin_piped: bool, stdout_piped: bool) -> None:
        self._job, self._stdin_piped, self._stdout_piped = job, stdin_piped, stdout_piped
        # The pipes' ends are made on demand: every object that a crowd holds slows garbage collection.
        self._stdin: StdinPipe | None = None
        self._stdout: StdoutPipe | None = None
        job.process = self

    @property
    def stdin(self) -> ByteSendStream | None:
        """The pipe to the program, or `None` if `spawn` was given its input. `aclose()` ends the input."""
        if self._stdin is None and self._stdin_piped:
            self._stdin = StdinPipe(self._job)
        return self._stdin

    @property
    def stdout(self) -> ByteReceiveStream | None:
        """The pipe from the program, or `None` if `spawn` was given a stream. It ends after the last byte."""
        if self._stdout is None and self._stdout_piped:
            self._stdout = StdoutPipe(self._job)
        return self._stdout

    @property
    def name(self) -> str:
        return self._job.name

    @property
    def status(self) -> Status:
        return self._job.status

    @property
    def steps(self) -> int:
        return (self._job.result or self._job.state).steps

    @property
    def cpu_time(self) -> float:
        return self._job.cpu_time

    @property
    def result(self) -> Result | None:
        """`None` until the program has ended."""
        return self._job.result

    async def wait(self) -> Result:
        """Wait for the end. Output stays in the pipe, and a program whose pipe is full does not end."""
        if self._job.result is not None:
            await checkpoint()
        return await self._job.wait()

    async def communicate(self, input: Data = b"") -> Result:
        """Send `input`, end the input, and wait. The result holds all output not read before.

        The output is limited to 64 MiB where the quota sets no limit. Cancelling this call leaves the
        program running, with its output still in the pipe.
        """
        job, data = self._job, to_bytes("input", input)
        if self._stdin_piped:
            StdinPipe(job).finish(data)
        elif data:
            raise ValueError("input cannot be sent: this process was spawned with a stdin of its own")
        if not self._stdout_piped:
            return await self.wait()

        state = job.state
        limit = state.output_limit
        state.collect_output()
        job.output_taken()
        try:
            result = await self.wait()
        finally:
            state.limit_output(limit, PIPE_SIZE)
        if state.output:
            job.result = replace(result, output=result.output + state.take_output())
        return job.result or result

    def read_nowait(self) -> bytes:
        """Take the bytes in the stdout pipe, or `b""`."""
        return StdoutPipe(self._job).take(HIGHEST) if self._stdout_piped else b""

    def cancel(self) -> None:
        """End the program now. Does nothing to one that has ended."""
        self._job.cancel()

    def pause(self) -> None:
        """Give the program no turns until `resume`. Its `wall_time` runs on; `idle_time` restarts."""
        self._job.set_paused(True)

    def resume(self) -> None:
        self._job.set_paused(False)

    def snapshot(self) -> bytes:
        """The program's state, with what is in both pipes, for `Machine.restore`. It runs on."""
        return self._job.machine.snapshot()

    def __repr__(self) -> str:
        return f"<Process {self.name!r} {self.status} after {self.steps} steps>"
