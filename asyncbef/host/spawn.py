"""From the arguments of `spawn` and `run` to a job. A bad one raises before anything has changed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import NamedTuple, cast

from ..core.calls import HostCall, to_signatures
from ..core.checks import Data, check_int, to_bytes, wrong_type
from ..core.program import Program
from ..core.quota import Quota, stricter, to_quota
from ..engines.driver import Driver
from ..machine import Calls, Machine, new_driver, new_state, reconfigure, unwrap
from .accounts.table import JobTable
from .jobs.calls import Functions
from .jobs.channel import Channel
from .jobs.job import Job
from .jobs.streams import StreamChannel, to_sink, to_source
from .process import Process, load_charging
from .scheduling.backend import uninterruptible
from .scheduling.scheduler import Scheduler
from .tick_channel import TickChannel
from .ticks import TickRunQueue


class Defaults(NamedTuple):
    """A host's settings for every program."""

    quota: Quota
    engine: str
    yield_every: int | None
    ceiling: Quota | None = None
    calls: Mapping[str, HostCall] | None = None

    def limit(self, quota: Quota | None) -> Quota:
        """The quota of a program that is spawned with this one."""
        quota = to_quota(quota, self.quota)
        return quota if self.ceiling is None else stricter(quota, self.ceiling)


class Connection(ABC):
    """A source of channels. The socket server passes one to `spawn` as both `stdin` and `stdout`."""

    @abstractmethod
    def open(self, job: Job) -> Channel: ...


def check_yield_every(yield_every: int | None) -> int | None:
    return None if yield_every is None else check_int("yield_every", yield_every, least=1)


@uninterruptible
def spawn(
    table: JobTable,
    defaults: Defaults,
    program: Program | Machine | Data,
    *,
    stdin: object,
    stdout: object = None,
    quota: Quota | None,
    seed: int | None,
    name: str,
    group: Hashable = None,
    weight: float = 1,
    calls: Calls | None,
) -> Process:
    if group is not None and isinstance(program, Data):
        program = load_charging(program, partial(table.groups.charge, group))
    data = None if stdin is None or not isinstance(stdin, Data) else to_bytes("stdin", stdin)
    streams_in = stdin is not None and data is None
    open_channel = channel_for(table.scheduler, stdin if streams_in else None, stdout)
    if borrowed := isinstance(program, Machine):
        driver, functions = _carry_on(program, defaults, quota, seed, calls, bool(data) or streams_in)
    else:
        calls = defaults.calls if calls is None else calls
        quota, functions = defaults.limit(quota), to_functions(calls)
        driver = new_driver(new_state(program, seed), quota, defaults.engine, calls)
    if data is not None:
        driver.state.input.feed(data)
        driver.state.input.close()

    job = Job(
        driver,
        table,
        name=name,
        weight=weight,
        turn_steps=defaults.yield_every,
        functions=functions,
        open_channel=open_channel,
        borrowed=borrowed,
    )
    process = Process(job, stdin_piped=stdin is None, stdout_piped=stdout is None)
    table.add(job, process, group)
    return process


def channel_for(scheduler: Scheduler, stdin: object, stdout: object) -> Callable[[Job], Channel] | None:
    """How to make a job's channel. `None` is for plain pipes."""
    if isinstance(stdin, Connection):
        return stdin.open
    source, sink = None if stdin is None else to_source(stdin), None if stdout is None else to_sink(stdout)
    if scheduler.queue.ticked:
        return partial(TickChannel, cast(TickRunQueue, scheduler.queue).pipes, scheduler, source, sink)
    return None if source is None and sink is None else partial(StreamChannel, source, sink)


def _carry_on(
    machine: Machine,
    defaults: Defaults,
    quota: Quota | None,
    seed: int | None,
    calls: Calls | None,
    has_input: bool,
) -> tuple[Driver, Functions | None]:
    """Make a `Machine` ready to run on in a host."""
    driver, own_quota, own_calls = unwrap(machine)
    if seed is not None:
        raise ValueError("seed cannot be given with a Machine, which has its own")
    if has_input and driver.state.input.ended:
        raise ValueError("stdin cannot be given: this machine's input has already ended")
    quota = defaults.limit(own_quota if quota is None else quota)
    if calls is None:
        has_functions = own_calls is not None and all(
            isinstance(call, HostCall) for call in own_calls.values()
        )
        calls = own_calls if has_functions or defaults.calls is None else defaults.calls
    functions = to_functions(calls)
    if calls is None and driver.state.calls:
        names = ", ".join(repr(chr(op)) for op in driver.state.calls)
        raise ValueError(f"calls is needed: the machine was saved with host calls bound to {names}")
    if calls is defaults.calls and (missing := driver.state.calls.keys() - (functions or ())):
        raise ValueError(f"calls must bind {chr(min(missing))!r}, which the machine was saved with")
    reconfigure(driver, quota, defaults.engine, calls)
    return driver, functions


def to_functions(calls: Calls | None) -> Functions | None:
    if calls is None:
        return None
    to_signatures(calls)
    functions = {}
    for name, call in calls.items():
        if not isinstance(call, HostCall):
            raise wrong_type(f"calls[{name!r}]", "a HostCall", call)
        functions[ord(name)] = call.function
    return functions
