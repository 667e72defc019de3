"""A hosted program, behind its `Process`: its turns, and its moves from one phase to the next."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Hashable
from contextvars import copy_context
from functools import partial
from time import perf_counter
from typing import Any, Protocol

from anyio import BrokenResourceError
from anyio.abc import TaskGroup

from ...core.arithmetic import HIGHEST
from ...core.lazy import Charge
from ...core.result import Result
from ...core.status import FINAL, NEEDS_CALL, NEEDS_INPUT, NEEDS_OUTPUT, RUNNING, Reason, Status
from ...engines.driver import Driver
from ..scheduling.backend import interruptible, uninterruptible
from ..scheduling.runqueue import Schedulable
from ..scheduling.scheduler import Scheduler
from .calls import Caller, Functions
from .channel import Channel
from .ending import Ending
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
from .tasks import JobTask, JobTasks, Work
from .timers import Timer, Timers

logger = logging.getLogger("asyncbef")


class Owner(Protocol):
    """The table that a job is in."""

    scheduler: Scheduler
    followers: list[Any]

    @property
    def tasks(self) -> TaskGroup: ...

    def announce(self, job: Job) -> None: ...

    def job_closing(self, job: Job) -> None: ...

    def job_ended(self, job: Job) -> None: ...


class Payer(Protocol):
    """The account of a job's group."""

    key: Hashable
    dry: bool

    def spend(self, seconds: float) -> None: ...

    def charger(self) -> Charge:
        """A function that charges the group for work outside its turns, even once this account has gone."""


@uninterruptible
class Job(Schedulable):
    """One program in a host: a state machine whose phases are in `phases`.

    After each turn, and whenever its channel or a timer reports, `update_phase` works out the phase from the
    machine's status, and `_move` enters it.
    """

    __slots__ = (
        "__weakref__",
        "_after_call",
        "_borrowed",
        "_cpu_limit",
        "_goal",
        "_is_limited",
        "_owner",
        "_tasks",
        "_turn_steps",
        "account",
        "after_end_reads",
        "caller",
        "channel",
        "context",
        "cpu_time",
        "driver",
        "ending",
        "first_cpu_time",
        "first_step",
        "name",
        "paused",
        "phase",
        "process",
        "scheduler",
        "state",
        "timers",
        "turns",
    )

    def __init__(
        self,
        driver: Driver,
        owner: Owner,
        *,
        name: str,
        weight: float,
        turn_steps: int | None,
        functions: Functions | None,
        open_channel: Callable[[Job], Channel] | None,
        borrowed: bool = False,
    ) -> None:
        """`borrowed` says that the driver belongs to a `Machine`, which the application gets back."""
        Schedulable.__init__(self, weight)  # `super()` is slow before Python 3.12
        self.driver, self._owner, self.scheduler = driver, owner, owner.scheduler
        self.state = state = driver.state
        self.name = name
        self.phase = READY
        self.paused = False
        self.yielded = False  # its part of the tick is over
        self.account: Payer | None = None
        self.ending: Ending | None = None
        self._borrowed = borrowed
        self.process: object = None  # what host calls are given
        # Once it has read at the end of its input, this is called after each turn, and may stop the machine.
        self.after_end_reads: Callable[[Job], None] | None = None
        self.turns = 0
        # A restored program has used some already, which this host's totals leave out.
        self.cpu_time = self.first_cpu_time = 0.0
        self.first_step = state.steps
        self._turn_steps = turn_steps or HIGHEST
        self._goal: int | None = None  # the step at which it is to pause
        self._cpu_limit = math.inf if state.quota.cpu_time is None else state.quota.cpu_time
        self._is_limited = (
            turn_steps is not None or state.quota.cpu_time is not None
        )  # false while a turn needs no checks but the usual
        self.context = copy_context()
        self.caller = Caller(self, driver, functions) if functions else None
        self._after_call: tuple[Callable[[], object], ...] = ()
        self.timers: Timers | None = None
        self._tasks: JobTasks | None = None
        self.channel = Channel(self, state) if open_channel is None else open_channel(self)
        self.channel.followers = owner.followers

    def start(self, process: object, account: Payer | None) -> None:
        self.process, self.account = process, account
        group, quota = self.group_key, self.state.quota
        self.driver.acquire(group)
        if quota.wall_time is not None or quota.idle_time is not None or quota.rate is not None:
            self.timers = Timers(quota, self.scheduler, self._timer_due)
            self._is_limited = True
        self.scheduler.queue.enrol(self, group)
        self._reschedule(False)

    def check_thread(self) -> None:
        """Once it has ended, any thread may use it."""
        if self.phase is not ENDED:
            self.scheduler.check_thread()

    @property
    def group_key(self) -> Hashable:
        return None if self.account is None else self.account.key

    @property
    def status(self) -> Status:
        if self.ending is not None:
            return self.ending.status
        return Status.PAUSED if self.paused else STATUSES[self.phase]

    @property
    def steps(self) -> int:
        """A borrowed machine may have run on since the result was made."""
        return ((self.ending and self.ending.made) or self.state).steps

    @property
    def result(self) -> Result | None:
        return None if self.ending is None else self.make_result()

    def make_result(self, output: bytes = b"") -> Result:
        assert self.ending is not None
        charge = None if self.account is None else self.account.charger()
        return self.ending.make_result(self.state, self.cpu_time, output, charge)

    def take_result(self) -> Result:
        return self.make_result(self.state.take_output())

    # Turns

    @interruptible
    def take_turn(self, steps: int, seconds: float, started: float) -> float:
        first = self.state.steps
        if self._is_limited:
            steps, seconds = self._limit_turn(steps, seconds)
        if self.caller is None:
            self.driver.advance(steps, started + seconds)
        else:
            self.context.run(self.driver.advance, steps, started + seconds, self.caller)
        ended = perf_counter()
        return ended if self._finish_turn(first, ended - started) else perf_counter()

    def is_parallel(self) -> bool:
        return self.caller is None and self.driver.is_in_native_code

    def split_turn(self, seconds: float) -> tuple[Callable[[], object], Callable[[float], object]]:
        steps, seconds = self._limit_turn(HIGHEST, seconds)
        work = partial(self.driver.advance, steps, perf_counter() + seconds)
        return work, partial(self._finish_turn, self.state.steps)

    def _limit_turn(self, steps: int, seconds: float) -> tuple[int, float]:
        """Shorten a turn to what its quotas, `yield_every` and `run_for` leave."""
        if steps > self._turn_steps:
            steps = self._turn_steps
        if self.cpu_time + seconds > self._cpu_limit:
            seconds = self._cpu_limit - self.cpu_time
        if self._goal is not None:
            steps = min(steps, self._goal - self.state.steps)
        return (steps, seconds) if self.timers is None else self.timers.limit_turn(steps, seconds)

    def _finish_turn(self, first: int, seconds: float) -> bool:
        """Account for a turn that began at step `first`. Return whether that was all there was to do."""
        state = self.state
        self.turns += 1
        self.cpu_time += seconds
        if (account := self.account) is not None:
            account.spend(seconds)
            self.yielded |= account.dry
        if self.after_end_reads is not None and state.all_end_reads:
            self.after_end_reads(self)
        is_routine = state.status is RUNNING and not state.output and not self.channel.watched
        if self._is_limited:
            if state.steps == self._goal:
                self.set_paused(True)
            is_routine = is_routine and self.timers is None and self.cpu_time < self._cpu_limit
            if self._after_call and state.status is not NEEDS_CALL and self.ending is None:
                self._run_after_call()
                is_routine = False
        if not is_routine and self.ending is None:
            self._end_turn(state.steps - first)
        return is_routine

    def _end_turn(self, steps: int) -> None:
        state = self.state
        if self.timers is not None:
            self.timers.spend(steps + (state.status is NEEDS_CALL))  # an async call is a step still to come
        if self.cpu_time >= self._cpu_limit and state.status not in FINAL:
            state.stop(Status.QUOTA_EXCEEDED, "cpu_time")
        if self.channel.watched:
            self.channel.input_read()
        self.update_phase(False)

    # Phases

    def update_phase(self, woken: bool) -> None:
        """Move to the phase that the machine's status calls for. It is `woken` if a wait has just ended."""
        state, channel = self.state, self.channel
        status, unsent = state.status, channel.sends and state.output
        if status is RUNNING:
            phase = THROTTLED if self.timers is not None and self.timers.start_rest() else READY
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
            self.scheduler.queue.retire(self)
            # Break the reference cycles, so that the job is freed without waiting for a collection.
            if self.caller is not None:
                self.caller.detach()
            self.caller = self.timers = self._tasks = None
            self.channel.detach()
            self._owner.job_ended(self)
            self.process, self._after_call = None, ()
            return
        self._reschedule(woken)
        if phase is INPUT:
            self.channel.request_input()
        elif self.caller is not None:
            if phase is CALL:
                self.caller.start_waiting()
                self.scheduler.queue.expect(self)
            elif phase in (DRAINING, CLOSING):
                self.caller.abandon()

    def _reschedule(self, woken: bool) -> None:
        self.runnable = self.phase is READY and not self.paused and not self._after_call
        if self.timers is not None:
            self.timers.set_idle(self.phase in IDLE and not self.paused)
        self.scheduler.reschedule(self, woken)

    def set_paused(self, paused: bool) -> None:
        if self.ending is None and paused != self.paused:
            self.paused = paused
            if self.timers is not None:
                self.timers.drop_savings()
            self._reschedule(False)

    def run_for(self, steps: int | None) -> None:
        """Resume, and pause after so many more steps; or with `None`, never."""
        self._goal = None if steps is None else self.state.steps + steps
        self._is_limited = True
        self.set_paused(steps == 0)

    def after_call(self, action: Callable[[], object]) -> None:
        """Do this as soon as the host call under way has finished, before any further step."""
        self._after_call += (action,)
        self._is_limited = True
        self._reschedule(False)

    def _run_after_call(self) -> None:
        actions, self._after_call = self._after_call, ()
        for action in actions:
            action()

    def cancel_call(self) -> None:
        """Give up on the async host call under way, if there is one."""
        if self.caller is not None and self.state.status is NEEDS_CALL:
            self.caller.cancel()
            self._run_after_call()

    # What its timers, its channel and its caller report

    def _timer_due(self, quota: Timer) -> None:
        if quota == "rate":
            self._move(READY)
        elif quota == "idle_time" and self.channel.has_pending_io():
            self._reschedule(False)  # its message came in time, but is queued behind others: start afresh
        else:
            self.end(Status.QUOTA_EXCEEDED, quota)

    def input_arrived(self) -> None:
        if self.ending is None and self.state.status is NEEDS_INPUT:
            self.state.stop(RUNNING)
            self.update_phase(True)
        elif not self.turns and self.runnable:
            self._reschedule(True)  # input that comes before the first turn also earns priority

    def output_left(self) -> None:
        if self.phase is OUTPUT or self.phase is DRAINING:
            if self.state.status is NEEDS_OUTPUT and not self.state.output_full:
                self.state.stop(RUNNING)
            self.update_phase(True)
        elif self.phase is CLOSING and not self.state.output:
            self.close()

    def output_came(self) -> None:
        self._owner.announce(self)

    def fail_io(self, error: BaseException) -> None:
        self.end(Status.FAULTED, "io", error)

    def call_finished(self) -> None:
        if self.phase is CALL:
            self._run_after_call()
            self.update_phase(True)

    def charge_call(self, seconds: float) -> None:
        self.cpu_time += seconds
        self.add_overhead(seconds)
        if self.account is not None:
            self.account.spend(seconds)

    def is_in_call_task(self) -> bool:
        """Whether the running task was started by the async host call that this job is waiting on."""
        return self.phase is CALL and self.caller is not None and self.caller.has_started_this_task()

    def add_task(self, actor: object, work: Work, charge: Callable[[float], None]) -> JobTask:
        if self._tasks is None:
            self._tasks = JobTasks(
                self.scheduler,
                self._owner.tasks,
                name=self.name,
                context=self.context,
                on_exit=self._task_exited,
            )
        return self._tasks.add(actor, work, charge)

    def _task_exited(self, was_stopped: bool) -> None:
        if not was_stopped:  # somebody has cancelled that task
            self.end(Status.CANCELLED)
        if self.ending is not None:
            self.close()

    # Ending

    def cancel(self) -> None:
        if self.scheduler.current is self and self.ending is None and self.state.status is NEEDS_CALL:
            # It comes from the program's own host call, so what the program has written is still sent.
            self.state.stop(Status.CANCELLED)
            if self.phase is not READY:
                self.update_phase(False)
        else:
            self.end(Status.CANCELLED)

    def end(self, status: Status, reason: Reason | None = None, error: BaseException | None = None) -> None:
        """Decide the outcome, unless there is one. Thousands may end at once, so most work is put off."""
        if self.ending is not None:
            return
        self.ending = Ending(status, reason, error, self.state.pc)
        self._move(CLOSING)
        self._owner.job_closing(self)
        if self.timers is not None:
            self.timers.cancel()
        self.driver.release()
        self.channel.program_ended()
        if self._borrowed:  # the application may run the machine on at once
            self.make_result()  # now, while the machine is as it ended
            self.driver.call_before_reuse(self.close)
            self.state.pipe_output()  # undo any change to how much output it may hold
        self.scheduler.call_paced(self._wind_up)

    def _wind_up(self) -> None:
        """Log the ending, and give a stream a few passes to take the last output."""
        assert self.ending is not None
        reason, error = self.ending.reason, self.ending.error
        # A host call that fails is a bug in the application. Every other ending is routine.
        if logger.isEnabledFor(level := logging.INFO if reason == "call" else logging.DEBUG):
            self.context.copy().run(logger.log, level, "%s: %s", self.name, self.result, exc_info=error)
        if self.channel.has_unsent and reason != "io":
            self.channel.flush()
            self.scheduler.call_when_settled(self.close)
        else:
            self.close()

    def close(self) -> None:
        """Stop the tasks of a job that has an outcome. It has ended when the last of them has gone."""
        if self._tasks is not None:
            self._tasks.stop()
        if self.phase is CLOSING and (self._tasks is None or not self._tasks.running):
            self._move(ENDED)
