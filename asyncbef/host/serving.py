"""The one interface through which the servers in `net/` reach a host, beyond its public names.

- `ServedHost` admits clients, and does work for a client within that client's share of the time.
- `ServedProgram` lets a server watch, step and finish one program.
- A `Connection` gives `Host.spawn` a `Channel` of the server's own, such as a socket.
"""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Hashable
from typing import Generic, TypeVar

import anyio

from ..core.checks import check_type
from ..core.quota import GroupQuota, Quota, stricter
from ..core.result import Result
from ..core.state import State
from ..loop import uninterruptible
from .groups import Account
from .host import BriefHost, Host, core_of
from .host_core import RefusalCause
from .jobs.channel import Channel, Listener
from .jobs.phases import ENDED, INPUT
from .jobs.streams import Connection, Stdin, Stdout
from .process import Process, job_of
from .scheduling.runqueue import TURN, Schedulable
from .scheduling.scheduler import Scheduler
from .spawn import check_calls, check_yield_every

__all__ = [
    "TURN",
    "BriefHost",
    "Channel",
    "Connection",
    "Host",
    "Listener",
    "Process",
    "RefusalCause",
    "Scheduler",
    "ServedHost",
    "ServedProgram",
    "Stdin",
    "Stdout",
    "check_calls",
    "check_yield_every",
]

T = TypeVar("T")


@uninterruptible
class ServedHost:
    """A server's view of a host, which may be open or closed."""

    def __init__(self, host: Host) -> None:
        self.host, self._core = check_type("host", host, Host), core_of(host)
        # Such a host has no turns for chores, and its programs must use streams.
        self.is_ticked = self._core.is_ticked
        self.check_open, self.has_room = self._core.check_open, self._core.has_room

    @property
    def is_open(self) -> bool:
        return self._core.is_open

    def lower(self, quota: Quota) -> Quota:
        """`quota`, lowered by the host's default one."""
        return stricter(quota, self._core.defaults.quota)

    def quota_of(self, group: Hashable) -> GroupQuota:
        return self._core.groups.quota_of(group)

    def count_refusal(self, cause: RefusalCause) -> None:
        self._core.refusals[cause] += 1

    @property
    def scheduler(self) -> Scheduler:
        """That of the open host. A server may use its `defer`, `call_at`, `now` and `stopwatch`."""
        return self._core.scheduler

    def is_next(self, group: Hashable) -> bool:
        """Whether nobody waits for a turn, and the group has no allowance that it could have used up."""
        is_idle = not self.is_open or not self.scheduler.queue.has_work()
        return is_idle and self.quota_of(group).cpu_time is None

    async def do_chore(self, group: Hashable, function: Callable[[], T]) -> T:
        """Call `function` in a turn of its own, which counts against the group's share and allowance.

        If the host has no turns to give, as when it is ticked or closing, the call is made here.
        """
        core = self._core
        if self.is_ticked or core.is_stopped:
            return function()
        scheduler, account = core.scheduler, core.groups.open(group)
        chore = _Chore(function, account, scheduler.stopwatch)
        scheduler.queue.enrol(chore, group)
        core.groups.join(account)
        core.on_stop.add(chore.done)
        try:
            scheduler.reschedule(chore, True)
            await chore.done.wait()
        finally:
            core.on_stop.remove(chore.done)
            scheduler.queue.retire(chore)
            core.groups.leave(account)
        if chore.errors:
            raise chore.errors.pop()
        return chore.values.pop() if chore.values else function()


class _Chore(Schedulable, Generic[T]):
    """One call of a function, queued like a program. Its value or its error ends up in a list."""

    def __init__(self, function: Callable[[], T], account: Account, stopwatch: Callable[[], float]) -> None:
        super().__init__(1.0)
        self._function, self._account, self._stopwatch = function, account, stopwatch
        self.runnable, self.done = True, anyio.Event()
        self.values: list[T] = []
        self.errors: list[Exception] = []

    def take_turn(self, steps: int, seconds: float, started: float) -> float:
        self.runnable = False
        try:
            self.values.append(self._function())
        except Exception as error:
            self.errors.append(error)
        self.done.set()
        ended = self._stopwatch()
        self._account.spend(ended - started)
        return ended


class ServedProgram:
    """A server's view of a program that it has spawned."""

    def __init__(self, process: Process) -> None:
        self.process, self._job = process, job_of(process)
        self.state: State = self._job.state  # for reading only

    @property
    def has_ended(self) -> bool:
        """Whether `until_ended` has nothing to wait for."""
        return self._job.phase is ENDED

    @property
    def wants_input(self) -> bool:
        """Unlike its status, this holds while it is paused too."""
        return self._job.phase is INPUT

    def until_ended(self) -> Awaitable[None]:
        """As `Process.wait`, but it leaves the work of making the result to `take_result`."""
        return self._job.until_ended()

    def gather_output(self) -> None:
        self._job.channel.collect()

    def take_result(self) -> Result:
        return self._job.take_result()

    def run_for(self, steps: int | None) -> None:
        """Resume, and pause after so many more steps; or with `None`, never."""
        self._job.run_for(steps)

    def trace(self, before_step: Callable[[], object] | None) -> None:
        """Call `before_step` before each step, which is slow. It ends the turn by returning a true value."""
        self._job.driver.trace(before_step)

    def watch_end_reads(self, should_end: Callable[[], bool]) -> None:
        """Once the program has read at the end of its input, ask after each turn whether to cancel it."""
        self._job.should_end = should_end
