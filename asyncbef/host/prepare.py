"""From the arguments of `spawn` and `run` to a job. A bad one raises before anything has changed."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

from ..core.calls import HostCall, to_signatures
from ..core.checks import Data, check_int, to_bytes, wrong_type
from ..core.program import Program
from ..core.quota import Quota, to_quota
from ..machine import Calls, Machine
from .gate import Gate
from .job import Job
from .process import Process
from .streams import to_sink, to_source
from .wire import Wire, WiredJob


def check_yield_every(yield_every: int | None) -> int | None:
    return None if yield_every is None else check_int("yield_every", yield_every, least=1)


def prepare(
    program: Program | Machine | Data,
    gate: Gate,
    *,
    stdin: object,
    stdout: object,
    quota: Quota | None,
    default_quota: Quota,
    seed: int | None,
    engine: str,
    calls: Calls | None,
    weight: float,
    yield_every: int | None,
) -> tuple[Job, Process]:
    data = to_bytes("stdin", stdin) if isinstance(stdin, Data) else None
    source = None if stdin is None or data is not None or isinstance(stdin, Wire) else to_source(stdin)
    sink = None if stdout is None else to_sink(stdout)
    if isinstance(program, Machine):
        machine = program
        _check_machine(machine, seed, has_input=bool(data) or source is not None)
        quota = to_quota(quota, machine._quota or default_quota)
        calls = machine._calls if calls is None else calls
        functions = _functions(calls)
        if calls is None and machine._state.calls:
            names = ", ".join(repr(chr(op)) for op in machine._state.calls)
            raise ValueError(f"calls is needed: the machine was saved with host calls bound to {names}")
        machine._reconfigure(quota, calls, engine)
    else:
        quota = to_quota(quota, default_quota)
        functions = _functions(calls)
        machine = Machine(program, quota=quota, seed=seed, engine=engine, calls=calls)
    if data is not None:
        machine.feed(data)
        machine.feed_eof()

    job: Job
    if isinstance(stdin, Wire):
        job = WiredJob(machine, quota, gate, weight, yield_every)
        job.wire, stdin.job = stdin, job
    else:
        job = Job(machine, quota, gate, weight, yield_every)
    job.functions, job.source, job.sink = functions, source, sink
    return job, Process(job, stdin_piped=stdin is None, stdout_piped=stdout is None)


def _check_machine(machine: Machine, seed: int | None, *, has_input: bool) -> None:
    machine._check_free()
    if seed is not None:
        raise ValueError("seed cannot be given with a Machine, which has its own")
    if has_input and machine._state.input.ended:
        raise ValueError("stdin cannot be given: this machine's input has already ended")


def _functions(calls: Calls | None) -> Mapping[str, Callable[..., Any]] | None:
    if calls is None:
        return None
    to_signatures(calls)
    functions = {}
    for name, call in calls.items():
        if not isinstance(call, HostCall):
            raise wrong_type(f"calls[{name!r}]", "a HostCall", call)
        functions[name] = call.function
    return functions
