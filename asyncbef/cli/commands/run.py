"""`asyncbef run`."""

from __future__ import annotations

import codecs
import os
import time
from dataclasses import replace

import anyio
import click

from ...core.framing import RECORDING
from ...core.hints import advice_of
from ...core.quota import DEFAULT_QUOTA
from ...core.result import Result
from ...core.state import State
from ...core.status import Status
from ...engines.tiering import compile_early
from ...host.host import Host
from ...host.process import Process
from ...machine import Machine, state_of
from ..shared.console import (
    EXIT_FAULTED,
    EXIT_HALTED,
    EXIT_INTERRUPTED,
    EXIT_QUOTA,
    Stdout,
    complain,
    has_piped_input,
    read_stdin,
    report,
)
from ..shared.loading import STDIN, expand_patterns, load_machine, name_inputs, opening, warn_of_unused_limits
from ..shared.messages import advise, describe_ending, printable
from ..shared.options import QUOTA_OPTIONS, Settings, shared_options
from ..shared.progress import StatusLine, trace_steps

_EXIT_STATUSES = {Status.HALTED: EXIT_HALTED, Status.QUOTA_EXCEEDED: EXIT_QUOTA}
# A line that never ends is broken here, so that it cannot grow without limit.
_LONGEST_LINE = 64 * 1024
_REPLAY_STEPS = 100_000  # between two writes of a replay's output


class _Run:
    """One of the programs named on the command line, with its process once it has been spawned."""

    def __init__(self, name: str, prefix: str, machine: Machine, *, trace: bool) -> None:
        self.name, self.prefix, self.machine, self.state = name, prefix, machine, state_of(machine)
        self.process: Process | None = None
        self.error: OSError | None = None  # in writing its last line
        if calls := self.state.calls:
            names = ", ".join(call.name for call in calls.values())
            raise click.ClickException(
                f"cannot run {name}: it has the host calls {names}; answer them in 'asyncbef debug'"
            )
        if trace:
            trace_steps(machine, prefix)

    @property
    def result(self) -> Result | None:
        result = self.process.result if self.process else None
        if result and self.error:
            return replace(result, status=Status.FAULTED, reason="io", error=self.error)
        return result


@click.command()
@click.argument("files", nargs=-1, metavar="FILE...")
@click.option("-e", "sources", multiple=True, metavar="SOURCE", help="Run this source instead of a file.")
@click.option("--stats", is_flag=True, help="Print steps, time and engine on standard error.")
@click.option("--trace", is_flag=True, help="Print each step, with the stack before it, on standard error.")
@click.option("-q", "--quiet", is_flag=True, help="Hide warnings and hints.")
@shared_options(DEFAULT_QUOTA)
def run(
    files: tuple[str, ...],
    sources: tuple[str, ...],
    stats: bool,
    trace: bool,
    quiet: bool,
    settings: Settings,
) -> int:
    """Run programs.

    A FILE is source, a snapshot to carry on, a recording to replay, or - for standard input. One program
    reads standard input and writes standard output. Several run side by side with no input, and each line of
    their output starts with the file's name.

    Exit status: 0 halted, 1 faulted, 2 bad usage or unreadable file, 3 quota, 130 interrupted.
    """
    inputs = name_inputs(expand_patterns(files), sources)
    several = len(inputs) > 1
    if not several and RECORDING.marks(inputs[0][1]):
        warn_of_unused_limits(settings, "a replay", "rate")
        with opening(inputs[0][0], RECORDING, settings):
            return anyio.run(_replay, inputs[0][1], settings, trace, stats)
    runs = [
        _Run(path, f"{name}: " * several, load_machine(path, data, settings), trace=trace)
        for (path, data), name in zip(inputs, _names([path for path, _ in inputs]), strict=True)
    ]
    for one in runs if not quiet else ():
        for doubt in one.state.layout.doubts:
            advise("warning", one.name, doubt.advice)
    if not quiet and (several or runs[0].state.input.ended) and STDIN not in files and has_piped_input():
        cause = (
            "several programs get no input; run one at a time"
            if several
            else "the snapshot's input has ended"
        )
        complain(f"warning: standard input is not read, since {cause}")

    compile_early()
    interrupted = False
    try:
        anyio.run(_run_all, runs, settings, trace, quiet)
    except KeyboardInterrupt:
        interrupted = True
    ended = [(one, result) for one in runs if (result := one.result) is not None]
    if any(isinstance(result.error, BrokenPipeError) for _, result in ended):
        return EXIT_HALTED  # the reader, such as `head`, has all it wants
    for one, result in ended:
        if several:
            report(one.prefix + describe_ending(result))
        elif not result.ok and not interrupted:
            complain(describe_ending(result))
        for hint in result.hints if not quiet else ():
            advise("hint", one.name, advice_of(hint))
        if stats:
            report(one.prefix + _statistics(one.machine, result))
    if interrupted:
        return EXIT_INTERRUPTED
    return max(_EXIT_STATUSES.get(result.status, EXIT_FAULTED) for _, result in ended)


async def _replay(data: bytes, settings: Settings, trace: bool, stats: bool) -> int:
    """Print what a recorded program printed, and return the exit status of its ending."""
    from ... import recording
    from ...replay import Replay, describe

    started = time.process_time()
    replay = Replay(recording.load(data), settings.engine, settings.quota, trace_steps if trace else None)
    stdout = Stdout(lambda: None)
    # A pipe or a file gets the exact bytes, but a recording must not control the terminal.
    decoder = codecs.getincrementaldecoder("utf-8")("replace") if os.isatty(1) else None

    async def play(steps: int) -> None:
        for happening in replay.run(steps):
            if not isinstance(happening, bytes):
                if trace:
                    report(f"{'':6} {describe(happening)}")
            elif decoder:
                await stdout.send(printable(decoder.decode(happening), also="\n\t").encode())
            else:
                await stdout.send(happening)

    try:
        await play(0)
        while not replay.is_over:
            await play(1 if trace else _REPLAY_STEPS)
            await anyio.lowlevel.checkpoint()  # for Ctrl-C
    except BrokenPipeError:
        return EXIT_HALTED
    except OSError as error:
        complain(f"cannot write the output: {error.strerror}")
        return EXIT_FAULTED
    finally:
        stdout.end_line()
    machine, status = replay.machine, replay.recording.status
    if machine.status is Status.QUOTA_EXCEEDED and machine.reason:
        status = machine.status
        complain(f"{replay.ending} To allow more, raise {QUOTA_OPTIONS[machine.reason][0]}.")
    elif trace or status is not Status.HALTED:
        complain(printable(replay.ending))
    if stats:
        steps, seconds = machine.steps - replay.recording.events[0].step, time.process_time() - started
        report(f"{steps:,} steps replayed in {seconds:.4f} s of CPU time; seed {machine.seed}")
    return _EXIT_STATUSES.get(status, EXIT_FAULTED) if status.done else EXIT_HALTED


def _names(paths: list[str]) -> list[str]:
    """The files' own names, unless two directories share one."""
    names = list(map(os.path.basename, paths))
    return names if len(set(names)) == len(set(paths)) else paths


async def _run_all(runs: list[_Run], settings: Settings, trace: bool, quiet: bool) -> None:
    def computing() -> tuple[str, State] | None:
        busy = (one for one in runs if one.process and one.process.status is Status.RUNNING)
        return None if trace else next(((one.prefix, one.state) for one in busy), None)

    status = StatusLine(with_hints=not quiet)
    stdout = Stdout(status.hide)
    try:
        async with Host(
            quota=settings.quota, yield_every=settings.yield_every, threads=settings.threads
        ) as host:
            async with anyio.create_task_group() as background:
                background.start_soon(status.keep_updated, computing)
                if len(runs) == 1:
                    one = runs[0]
                    stdin = b"" if one.state.input.ended or one.name == STDIN else read_stdin(status.hide)
                    one.process = host.spawn(one.machine, stdin=stdin, stdout=stdout)
                    await one.process.wait()
                else:
                    async with anyio.create_task_group() as tasks:
                        for one in runs:
                            tasks.start_soon(_run_prefixed, host, one, stdout)
                background.cancel_scope.cancel()
    except anyio.get_cancelled_exc_class():
        stdout.end_line(after_interrupt=True)
        raise
    stdout.end_line()


async def _run_prefixed(host: Host, one: _Run, stdout: Stdout) -> None:
    prefix, partial = os.fsencode(one.prefix), b""

    async def write(data: bytes) -> None:
        nonlocal partial
        *lines, partial = (partial + data).split(b"\n")
        if len(partial) >= _LONGEST_LINE:
            lines, partial = [*lines, partial], b""
        if lines:
            await stdout.send(b"".join(prefix + line + b"\n" for line in lines))

    one.process = host.spawn(one.machine, stdin=b"", stdout=write, name=one.name)
    result = await one.process.wait()
    if partial and result.error is None:
        try:
            await write(b"\n")
        except OSError as error:
            one.error = error
    if result.error or one.error:
        host.cancel()  # they all write to the stream that broke


def _statistics(machine: Machine, result: Result) -> str:
    used = [f"{engine} {steps:,}" for engine, steps in machine.steps_by_engine.items() if steps]
    return (
        f"{result.steps:,} steps in {result.cpu_time:.4f} s of CPU time; "
        f"steps by engine: {', '.join(used) or 'none'}; seed {result.seed}"
    )
