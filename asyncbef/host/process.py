"""`Process`: the application's handle on a hosted program."""

from __future__ import annotations

import codecs
from collections.abc import Hashable, Mapping
from functools import partial
from typing import Any

from anyio.lowlevel import checkpoint

from ..core.arithmetic import HIGHEST
from ..core.calls import HostCall, HostCalls, to_signatures
from ..core.checks import Data, to_bytes
from ..core.hints import Hint, hints_of
from ..core.program import Program, to_program
from ..core.quota import Quota
from ..core.result import Result
from ..core.state import State, View
from ..core.status import FINAL, NEEDS_CALL, Status
from ..loop import uninterruptible
from ..recording import Recorder
from .jobs.job import Job
from .jobs.phases import ENDED, INPUT, THROTTLED
from .jobs.pipes import PipeLock, StdinPipe, StdoutPipe, finish_input
from .spawn import check_calls


@uninterruptible
class Process(View):
    """A program in a `Host`. Get one from `Host.spawn`."""

    __slots__ = ("__weakref__", "_askers", "_job", "_stdin", "_stdin_piped", "_stdout")

    def __init__(self, job: Job, stdin_piped: bool) -> None:
        self._job, self._stdin_piped = job, stdin_piped
        # The pipes' ends are made on demand: every object that a crowd holds slows garbage collection.
        self._stdin: StdinPipe | None = None
        self._stdout: StdoutPipe | None = None
        self._askers: PipeLock | None = None

    @property
    def _state(self) -> State:  # type: ignore[override]
        return self._job.state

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
        if self._stdout is None and not self._job.channel.sends:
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

    def set_cell(self, x: int, y: int, value: int) -> None:
        """Write a cell as `p` would, for the next step to see. Raises `ValueError` outside the playfield.

        It does nothing to a program that has ended.
        """
        job = self._job
        job.check_thread()
        if job.ending is None and job.state.status not in FINAL:  # it may still be sending its last output
            waiting = job.state.status
            job.state.set_cell(x, y, value)
            if job.channel.recorder is not None:
                job.channel.recorder.wrote(x, y, value)
            if job.state.status is not waiting:
                job.update_phase(True)

    def replace(self, program: Program | Data, *, calls: Mapping[str, HostCall] | None = None) -> None:
        """Start another program in this process, from the top and with an empty stack.

        All else stays: the pipes and what is in them, the place in the order, what has been used of the
        quota, and the calls unless `calls` is given. An async host call under way is cancelled, unless it is
        the caller: then the new program starts when that call has finished. Raises `RuntimeError` if the
        program has ended.
        """
        job, state = self._job, self._job.state
        job.check_thread()
        start_over = partial(
            self._start_over, job.charger()(partial(to_program, program)), check_calls(calls)
        )
        if job.ending is not None or state.status in FINAL:  # it may still be sending its last output
            raise RuntimeError(f"{job.name} has ended, so its program cannot be replaced; spawn the new one")
        if state.status is NEEDS_CALL and (job.scheduler.current is job or job.is_in_call_task()):
            # The engine that is making this call has to finish its step first.
            job.after_call(lambda: None if state.status in FINAL else start_over())
            return
        job.cancel_call()
        start_over()
        if job.phase is not THROTTLED:
            job.update_phase(False)

    def _start_over(self, program: Program, calls: HostCalls | None) -> None:
        job = self._job
        if calls is not None:
            job.state.set_calls(to_signatures(calls))
            job.bind(self, calls)
        job.driver.replace(program)
        if job.channel.recorder is not None:
            job.channel.recorder.begin_segment()

    def renew(self, quota: Quota | None = None) -> None:
        """Start the quota again from now: the one that it has, or this one under the host's ceiling.

        `steps`, `cpu_time` and the result stay totals. It does nothing to a program that has ended.
        """
        self._job.check_thread()
        self._job.renew(quota)

    def record(self) -> None:
        """Start a recording from here, in place of any earlier one."""
        job = self._job
        job.check_thread()
        job.channel.recorder = recorder = Recorder(job.state)
        if job.caller is not None and job.ending is None:
            job.caller.record(recorder)
            if job.state.status is NEEDS_CALL:  # what that call has done so far is not in the recording
                job.after_call(recorder.restart)

    def recording(self) -> bytes:
        """The most recent part of the recording so far, for `asyncbef debug`. It goes on."""
        job, result = self._job, self.result
        if (recorder := job.channel.recorder) is None:
            raise RuntimeError(f"{job.name} is not being recorded; call record() first")
        reason, sentence = (None, None) if result is None else (result.reason, str(result))
        return recorder.dump(job.state, job.name, job.status, reason, sentence)

    @property
    def status(self) -> Status:
        return self._job.status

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
        await self._job.until_ended()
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
        return await (self.wait() if job.channel.sends else collect(job))

    async def ask(self, text: Data = "") -> str:
        """Send `text` as it is, wait until the program wants more or has ended, and return its unread output.

        Calls take it in turns, so each gets its own reply. The output is limited as in `communicate`, and
        stays in the pipe if this is cancelled. So does the start of a character that is not complete.
        """
        data = to_bytes("text", text)
        if self._job.channel.sends or (data and not self._stdin_piped):
            raise ValueError("ask() needs pipes; spawn the program without stdin and stdout")
        self._job.check_thread()
        await self._job.channel.checkpoint()
        self._askers = self._askers or PipeLock(self._job.channel)
        async with self._askers:
            return await self._converse(data)

    async def _converse(self, data: bytes) -> str:
        job, channel = self._job, self._job.channel
        if data:
            channel.check_may_wait()  # before anything is sent
        channel.collect()
        try:
            if data:
                await self.stdin.send_whole(data)
            while job.phase is not ENDED and not (job.phase is INPUT and channel.is_up_to_date()):
                await channel.wait()
        finally:
            channel.stop_collecting()
        text, size = codecs.utf_8_decode(
            channel.state.output[: channel.readable()], "replace", job.phase is ENDED
        )
        channel.read_pipe(size)
        return text

    def read_nowait(self) -> bytes:
        """Take the bytes in the stdout pipe, or `b""`.

        With a stream as its stdout, that is what the stream had not taken when `wait` returned.
        """
        job = self._job
        job.check_thread()
        return job.channel.read_pipe(HIGHEST) if not job.channel.sends or job.phase is ENDED else b""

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


def job_of(process: Process) -> Job:
    """For the rest of `host/`."""
    return process._job


@uninterruptible
async def collect(job: Job) -> Result:
    """Wait for the end, and put all the output in the result. If this is cancelled, it stays in the pipe."""
    if job.phase is not ENDED:
        job.channel.collect()
        try:
            while job.phase is not ENDED:
                await job.channel.wait()
        finally:
            job.channel.stop_collecting()
    elif job.scheduler.is_pass_due():  # a checkpoint for each of a crowd's results would be slow
        await checkpoint()
    return job.take_result()
