"""A hosted program, behind its `Process`: its turns, its phase and its ending."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Hashable
from contextvars import copy_context
from time import perf_counter
from typing import NamedTuple, Protocol

from anyio import BrokenResourceError
from anyio.abc import TaskGroup
from anyio.lowlevel import checkpoint

from ...core.arithmetic import HIGHEST
from ...core.lazy import Charge
from ...core.result import Result, result_of, with_output
from ...core.status import FINAL, NEEDS_CALL, NEEDS_INPUT, NEEDS_OUTPUT, RUNNING, Reason, Status
from ...engines.driver import Driver
from ...engines.reference.transfers import must_wait
from ..scheduling.backend import interruptible, uninterruptible
from ..scheduling.runqueue import Task
from ..scheduling.scheduler import Scheduler
from .calls import Caller, Functions
from .channel import Channel
from .phases import (
    CALL,
    CLOSING,
    DRAINING,
    ENDED,
    IDLE,
    INPUT,
    MOVES,
    OUTPUT,
    READY,
    STATUSES,
    THROTTLED,
    Phase,
)
from .tasks import Work, Worker
from .timers import Elapsed, Timer, Timers

logger = logging.getLogger("asyncbef")


# The status, the reason and the error.
Ending = tuple[Status, Reason | None, BaseException | None]


class Owner(Protocol):
    scheduler: Scheduler

    @property
    def tasks(self) -> TaskGroup: ...

    def job_closing(self, job: Job) -> None: ...

    def job_ended(self, job: Job) -> None: ...


class Payer(Protocol):
    """The account of a job's group."""

    key: Hashable
    dry: bool

    def spend(self, seconds: float) -> None: ...

    def charger(self) -> Charge:
        """A function that charges the group for work outside its turns, even once this account has gone."""


class Progress(NamedTuple):
    """What a saved job needs beside its machine."""

    cpu_time: float
    elapsed: Elapsed
    paused: bool
    waiting: Status | None
    reader_gone: bool


@uninterruptible
class Job(Task):
    """The machine's own buffers are the pipes, and output leaves them only once it has been taken."""

    __slots__ = (
        "__weakref__",
        "_borrowed",
        "_call_worker",
        "_caller",
        "_context",
        "_cpu_limit",
        "_driver",
        "_first_cpu_time",
        "_first_step",
        "_goal",
        "_owner",
        "_result",
        "_scheduler",
        "_timers",
        "_turn_steps",
        "_workers",
        "account",
        "after_end_reads",
        "channel",
        "cpu_time",
        "ending",
        "name",
        "paused",
        "phase",
        "process",
        "state",
        "turns",
    )

    def __init__(
        self,
        driver: Driver,
        owner: Owner,
        name: str,
        weight: float,
        turn_steps: int | None,
        functions: Functions | None,
        open_channel: Callable[[Job], Channel] | None,
        borrowed: bool,
    ) -> None:
        """`borrowed` is for the driver of a `Machine` that the application holds."""
        Task.__init__(self, weight)  # `super()` is slow before Python 3.12
        self._driver, self._owner, self._scheduler = driver, owner, owner.scheduler
        self.state = state = driver.state
        self.name = name
        self.phase = READY
        self.paused = self.yielded = False
        self.account: Payer | None = None
        self.ending: Ending | None = None
        self._result: Result | None = None
        self._borrowed = borrowed
        self.process: object = None  # what host calls are given
        # Once it has read at the end of its input, this is called after each turn, and may stop the machine.
        self.after_end_reads: Callable[[Job], None] | None = None
        self.turns = 0
        self.cpu_time = self._first_cpu_time = 0.0
        self._first_step = state.steps
        self._turn_steps = turn_steps or HIGHEST
        self._goal: int | None = None  # the step at which it is to pause
        self._cpu_limit = math.inf if state.quota.cpu_time is None else state.quota.cpu_time
        self._context = copy_context()
        self._caller = Caller(driver, functions) if functions else None
        self._timers: Timers | None = None
        self._workers: tuple[Worker, ...] = ()
        self._call_worker: Worker | None = None
        self.channel = Channel(self, state) if open_channel is None else open_channel(self)

    def start(self, process: object, account: Payer | None) -> None:
        self.process, self.account = process, account
        group = self.group_key
        self._driver.acquire(group)
        if self._caller is not None:
            self._caller.attach(self, process, self._context)
        quota = self.state.quota
        if quota.wall_time is not None or quota.idle_time is not None or quota.rate is not None:
            self._timers = Timers(quota, self._scheduler, self._timer_due)
        self._scheduler.queue.enrol(self, group)
        self._reschedule(False)

    def progress(self) -> Progress:
        status = self.state.status
        return Progress(
            self.cpu_time,
            Elapsed() if self._timers is None else self._timers.elapsed(),
            self.paused,
            status if status is NEEDS_INPUT or status is NEEDS_OUTPUT else None,
            self.channel.reader_gone,
        )

    def restore(self, progress: Progress) -> None:
        """Call it straight after `start`."""
        if self.ending is None:
            self.cpu_time = self._first_cpu_time = progress.cpu_time
            self.paused = progress.paused
            if progress.reader_gone:
                self.channel.close_pipe()
            # Saved data may be wrong, and a program that waited for nothing would never be woken.
            if progress.waiting is not None and must_wait(self.state, progress.waiting):
                self.state.stop(progress.waiting)
            self._settle(False)
        if self.ending is None and self._timers is not None:
            self._timers.backdate(progress.elapsed)

    def check_thread(self) -> None:
        """Once it has ended, any thread may use it."""
        if self.phase is not ENDED:
            self._scheduler.check_thread()

    @property
    def group_key(self) -> Hashable:
        return None if self.account is None else self.account.key

    @property
    def status(self) -> Status:
        if self.ending is not None:
            return self.ending[0]
        return Status.PAUSED if self.paused else STATUSES[self.phase]

    @property
    def steps(self) -> int:
        return (self._result or self.state).steps

    @property
    def steps_run(self) -> int:
        return self.steps - self._first_step

    @property
    def cpu_time_run(self) -> float:
        return self.cpu_time - self._first_cpu_time

    @property
    def result(self) -> Result | None:
        return None if self.ending is None else self._make_result(b"")

    def _make_result(self, output: bytes) -> Result:
        """It is made on demand, since that costs as much as all the rest of an ending."""
        assert self.ending is not None
        if self._result is None:
            status, reason, error = self.ending
            started, charge = perf_counter(), None if self.account is None else self.account.charger()
            self._result = result_of(self.state, status, reason, output, self.cpu_time, error, charge)
            if charge is not None:
                charge(perf_counter() - started)
        elif output:
            self._result = with_output(self._result, self._result.output + output)
        return self._result

    # Turns

    @interruptible
    def take_turn(self, steps: int, seconds: float, started: float) -> float:
        state, timers = self.state, self._timers
        if steps > self._turn_steps:
            steps = self._turn_steps
        if self.cpu_time + seconds > self._cpu_limit:
            seconds = self._cpu_limit - self.cpu_time
        if timers is not None:
            steps, seconds = timers.limit_turn(steps, seconds)
        first = state.steps
        if self._goal is not None:
            steps = min(steps, self._goal - first)
        if self._caller is None:
            self._driver.advance(steps, started + seconds)
        else:
            self._context.run(self._caller.advance, steps, started + seconds)
        ended = perf_counter()
        self.turns += 1
        self.cpu_time += ended - started
        if (account := self.account) is not None:
            account.spend(ended - started)
            self.yielded |= account.dry
        if state.all_end_reads and self.after_end_reads is not None:
            self.after_end_reads(self)
        if state.steps == self._goal:
            self.set_paused(True)
        still_ready = state.status is RUNNING and timers is None and self.cpu_time < self._cpu_limit
        if still_ready and not state.output and not self.channel.watched:
            return ended
        if self.ending is None:
            self._end_turn(state.steps - first)
        return perf_counter()

    def _end_turn(self, steps: int) -> None:
        state = self.state
        if self._timers is not None:
            self._timers.spend(steps + (state.status is NEEDS_CALL))
        if self.cpu_time >= self._cpu_limit and state.status not in FINAL:
            state.stop(Status.QUOTA_EXCEEDED, "cpu_time")
        if self.channel.watched:
            self.channel.input_read()
        self._settle(False)

    # Phases

    def _settle(self, woken: bool) -> None:
        """Move to the phase that the machine's status calls for."""
        state, channel = self.state, self.channel
        status, unsent = state.status, channel.sends and state.output
        if status is RUNNING:
            phase = THROTTLED if self._timers is not None and self._timers.start_rest() else READY
        elif status is NEEDS_INPUT:
            phase = OUTPUT if unsent else INPUT
        elif status is NEEDS_OUTPUT:
            if channel.is_broken:
                self.fail_io(BrokenResourceError("its stdout pipe was closed"))
                return
            phase = OUTPUT
        elif status is NEEDS_CALL:
            phase = OUTPUT if unsent and not channel.batches else CALL
        elif unsent:
            phase = DRAINING
        else:
            self.end(status, state.reason, state.take_error())
            return
        self._move(phase, woken)
        if state.output and not (phase in (READY, CALL) and channel.batches):
            channel.flush()

    def _move(self, phase: Phase, woken: bool = False) -> None:
        if phase not in MOVES[self.phase]:
            raise RuntimeError(f"{self.name} cannot go from {self.phase} to {phase}")
        self.phase = phase
        if phase is ENDED:
            self._scheduler.queue.retire(self)
            # These refer back to this job.
            self.process = self._caller = self._timers = self._call_worker = None
            self.channel.detach()
            self._owner.job_ended(self)
            return
        self._reschedule(woken)
        if phase is INPUT:
            self.channel.request_input()
        elif phase is CALL:
            if self._call_worker is None:
                self._call_worker = self.add_worker(self, self._await_call, self._charge_call)
            self._call_worker.wake()
            self._scheduler.queue.expect(self)
        elif phase in (DRAINING, CLOSING) and self._caller is not None:
            self._caller.abandon()

    def _reschedule(self, woken: bool) -> None:
        self.runnable = self.phase is READY and not self.paused
        if self._timers is not None:
            self._timers.set_idle(self.phase in IDLE and not self.paused)
        self._scheduler.reschedule(self, woken)

    def set_paused(self, paused: bool) -> None:
        if self.ending is None and paused != self.paused:
            self.paused = paused
            if self._timers is not None:
                self._timers.drop_savings()
            self._reschedule(False)

    def run_for(self, steps: int | None) -> None:
        """Go on, and pause after so many more steps. `None` is never."""
        self._goal = None if steps is None else self.state.steps + steps
        self.set_paused(steps == 0)

    def set_cell(self, x: int, y: int, value: int) -> None:
        if self.ending is None:
            waiting = self.state.status
            self.state.set_cell(x, y, value)
            if self.state.status is not waiting:
                self._settle(True)

    def _timer_due(self, quota: Timer) -> None:
        if quota == "rate":
            self._move(READY)
        elif quota == "idle_time" and self.channel.has_pending_io():
            self._reschedule(False)  # a crowd's messages take many passes to read
        else:
            self.end(Status.QUOTA_EXCEEDED, quota)

    # What its channel reports

    def input_arrived(self) -> None:
        if self.ending is None and self.state.status is NEEDS_INPUT:
            self.state.stop(RUNNING)
            self._settle(True)
        elif not self.turns and self.runnable:
            self._reschedule(True)  # it would have been waiting, had it started sooner

    def output_left(self) -> None:
        if self.phase is OUTPUT or self.phase is DRAINING:
            if self.state.status is NEEDS_OUTPUT and not self.state.output_full:
                self.state.stop(RUNNING)
            self._settle(True)
        elif self.phase is CLOSING and not self.state.output:
            self.close()

    def fail_io(self, error: BaseException) -> None:
        self.end(Status.FAULTED, "io", error)

    # Event-loop tasks

    def add_worker(self, actor: object, work: Work, charge: Callable[[float], None]) -> Worker:
        worker = Worker(actor, self._scheduler, self._context, work, charge, self._worker_exited)
        self._workers += (worker,)
        self._scheduler.defer(lambda: worker.start(self._owner.tasks, self.name))
        return worker

    def _worker_exited(self, worker: Worker) -> None:
        self._workers = tuple(other for other in self._workers if other is not worker)
        self.end(Status.CANCELLED)  # if somebody has cancelled that task
        self.close()

    async def _await_call(self, worker: Worker) -> None:
        assert self._caller is not None
        await self._caller.finish(worker.supervise, self._context)
        if self.phase is CALL:
            self._settle(True)

    def is_in_call_task(self) -> bool:
        """Whether the running task was started by the async host call that this job is waiting on."""
        return self.phase is CALL and self._caller is not None and self._caller.has_started_this_task()

    def _charge_call(self, seconds: float) -> None:
        self.cpu_time += seconds
        self.add_overhead(seconds)
        if self.account is not None:
            self.account.spend(seconds)

    # Ending

    def cancel(self) -> None:
        if self._scheduler.current is self and self.ending is None and self.state.status is NEEDS_CALL:
            # It comes from the program's own host call, so what the program has written is still sent.
            self.state.stop(Status.CANCELLED)
            if self.phase is not READY:
                self._settle(False)
        else:
            self.end(Status.CANCELLED)

    def end(self, status: Status, reason: Reason | None = None, error: BaseException | None = None) -> None:
        """Fix the ending, if there is none yet. This does the least it can, as a crowd may end at once."""
        if self.ending is not None:
            return
        self.ending = status, reason, error
        self._move(CLOSING)
        self._owner.job_closing(self)
        if self._timers is not None:
            self._timers.cancel()
        self._driver.release()
        self.channel.program_ended()
        if self._borrowed:  # the application can carry it on at once
            self._make_result(b"")
            self._driver.call_before_reuse(self.close)
            self.state.pipe_output()
        self._scheduler.call_paced(self._wind_up)

    def _wind_up(self) -> None:
        assert self.ending is not None
        _, reason, error = self.ending
        # A call that fails is the application's own bug; all else is a program's everyday life.
        if logger.isEnabledFor(level := logging.INFO if reason == "call" else logging.DEBUG):
            self._context.copy().run(logger.log, level, "%s: %s", self.name, self.result, exc_info=error)
        if self.channel.has_unsent and reason != "io":
            self.channel.flush()
            self._scheduler.call_when_settled(self.close)
        else:
            self.close()

    def close(self) -> None:
        """Give up on whatever a job with a result is still awaiting."""
        for worker in self._workers:
            worker.stop()
        if not self._workers and self.phase is CLOSING:
            self._move(ENDED)

    async def until_ended(self) -> None:
        if self.phase is ENDED:
            await checkpoint()
        while self.phase is not ENDED:
            await self.channel.wait()

    async def wait(self) -> Result:
        await self.until_ended()
        return self._make_result(b"")

    async def collect(self) -> Result:
        """Wait, and let the output gather for the result. If this is cancelled, it stays in the buffer."""
        if self.phase is ENDED:
            if self._scheduler.is_pass_due():
                await checkpoint()
            return self.take_result()
        self.channel.collect()
        try:
            while self.phase is not ENDED:
                await self.channel.wait()
        finally:
            self.channel.stop_collecting()
        return self.take_result()

    def take_result(self) -> Result:
        return self._make_result(self.state.take_output())
