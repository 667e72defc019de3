"""`asyncbef run`."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

import anyio
import click

from ..core.quota import DEFAULT_QUOTA, Quota
from ..core.result import Result
from ..core.status import Status
from ..host.host import Host
from ..machine import Machine
from .console import EXIT_FAULTED, EXIT_HALTED, EXIT_QUOTA, Stdout, complain, read_stdin, report
from .options import QUOTA_OPTIONS, build_quota, load_file, load_source, shared_options

_EXIT_STATUSES = {Status.HALTED: EXIT_HALTED, Status.QUOTA_EXCEEDED: EXIT_QUOTA}
# A line that never ends is broken here, so that it cannot grow without limit.
_LONGEST_LINE = 64 * 1024


@dataclass
class _Run:
    name: str
    machine: Machine
    result: Result | None = None


@click.command()
@click.argument("files", nargs=-1, metavar="FILE...")
@click.option("-e", "sources", multiple=True, metavar="SOURCE", help="Run this source instead of a file.")
@click.option("--stats", is_flag=True, help="Print steps, time and engine on standard error.")
@shared_options(DEFAULT_QUOTA)
def run(
    files: tuple[str, ...],
    sources: tuple[str, ...],
    stats: bool,
    dialect: str,
    engine: str,
    seed: int | None,
    yield_every: int | None,
    **limits: Any,
) -> int:
    """Run programs.

    One program reads standard input and writes standard output. Several run side by side with no
    input, and each line of their output starts with the file's name.

    Exit status: 0 halted, 1 faulted, 2 bad usage or unreadable file, 3 quota, 130 interrupted.
    """
    if len(sources) != (0 if files else 1):
        raise click.UsageError("Give either a FILE or -e SOURCE, and -e only once.")
    programs = [("-e", load_source(source, dialect)) for source in sources]
    programs += [(name, load_file(path, dialect)) for name, path in zip(_names(files), files, strict=True)]
    runs = [_Run(name, Machine(program, seed=seed, engine=engine)) for name, program in programs]
    anyio.run(_run_all, runs, build_quota(DEFAULT_QUOTA, limits), yield_every)

    results = [run.result for run in runs if run.result is not None]
    if any(isinstance(result.error, BrokenPipeError) for result in results):
        return EXIT_HALTED  # the reader, such as `head`, has all it wants
    for one, result in zip(runs, results, strict=True):
        prefix = f"{one.name}: " if len(runs) > 1 else ""
        if prefix:
            report(prefix + _describe(result))
        elif not result.ok:
            complain(_describe(result))
        if stats:
            report(prefix + _statistics(one.machine, result))
    return max(_EXIT_STATUSES.get(result.status, EXIT_FAULTED) for result in results)


def _names(paths: tuple[str, ...]) -> tuple[str, ...]:
    """The files' own names, unless two directories share one."""
    names = tuple(map(os.path.basename, paths))
    return names if len(set(names)) == len(set(paths)) else paths


async def _run_all(runs: list[_Run], quota: Quota, yield_every: int | None) -> None:
    stdout = Stdout()
    async with Host(quota=quota, yield_every=yield_every) as host:
        if len(runs) == 1:
            runs[0].result = await host.spawn(runs[0].machine, stdin=read_stdin(), stdout=stdout).wait()
        else:
            async with anyio.create_task_group() as tasks:
                for one in runs:
                    tasks.start_soon(_run_prefixed, host, one, stdout)
    stdout.end_line()


async def _run_prefixed(host: Host, one: _Run, stdout: Stdout) -> None:
    prefix = os.fsencode(one.name) + b": "
    partial = b""

    async def write(data: bytes) -> None:
        nonlocal partial
        *lines, partial = (partial + data).split(b"\n")
        if len(partial) >= _LONGEST_LINE:
            lines, partial = [*lines, partial], b""
        if lines:
            await stdout.send(b"".join(prefix + line + b"\n" for line in lines))

    one.result = result = await host.spawn(one.machine, stdin=b"", stdout=write, name=one.name).wait()
    if partial and result.error is None:
        try:
            await write(b"\n")
        except OSError as error:
            one.result = result = replace(result, status=Status.FAULTED, reason="io", error=error)
    if result.error is not None:
        host.cancel()  # they all write to the stream that broke


def _describe(result: Result) -> str:
    if result.reason in QUOTA_OPTIONS:
        return f"{result} To allow more, raise {QUOTA_OPTIONS[result.reason][0]}."
    return str(result)


def _statistics(machine: Machine, result: Result) -> str:
    used = [f"{engine} {steps:,}" for engine, steps in machine.steps_by_engine.items() if steps]
    return (
        f"{result.steps:,} steps in {result.cpu_time:.4f} s of CPU time; "
        f"steps by engine: {', '.join(used) or 'none'}; seed {result.seed}"
    )
