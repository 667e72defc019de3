"""A hosted program, behind its `Process`: its turns, and its moves from one phase to the next."""

from __future__ import annotations

import logging
import math
import operator
from collections.abc import Callable, Hashable
from contextvars import Context, copy_context
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

from anyio import BrokenResourceError
from anyio.abc import TaskGroup
from anyio.lowlevel import checkpoint

from ...core.arithmetic import HIGHEST
from ...core.calls import HostCall, HostCalls
from ...core.quota import Quota
from ...core.result import Result, result_of, with_output
from ...core.state import State
from ...core.status import FINAL, NEEDS_CALL, NEEDS_INPUT, NEEDS_OUTPUT, RUNNING, Reason, Status
from ...engines.driver import Driver
from ...loop import interruptible, uninterruptible
from ..groups import Account, Groups
from ..scheduling.runqueue import Schedulable
from ..scheduling.scheduler import Scheduler
from ..spawn import Defaults
from ..stats import Totals
from .calls import Caller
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
from .tasks import JobTask, Work
from .timers import Timer, Timers

logger = logging.getLogger("asyncbef")

T = TypeVar("T")
CANCELLED = Status.CANCELLED
_NO_CONTEXT = Context()  # for an ended job, which is not to keep the values of its spawner's variables
OpenChannel = Callable[["Job", State], Channel]


class Ending(NamedTuple):
    """A job's outcome. The `Result` is made on demand, as that doubles the cost of an ending."""

    status: Status
    reason: Reason | None
    error: BaseException | None


class Owner(Protocol):
    """What a job needs of the host that it is in."""

    scheduler: Scheduler
    tasks: TaskGroup | None
    groups: Groups
    followers: dict[Any, None]
    defaults: Defaults

    def function_of(self, call: HostCall) -> Callable[..., object]: ...

    def announce(self, job: Job) -> None: ...

    def job_closing(self, job: Job) -> None: ...

    def job_ended(self, job: Job) -> None: ...


@uninterruptible
class Job(Schedulable):
    """One program in a host: a state machine whose phases are in `phases`.

    After each turn, and whenever its channel or a timer reports, `update_phase` works out the phase from the
    machine's status, and `_move` enters it.
    """

    __slots__ = (
        "__weakref__",
        "_after_call",
        "_call_task",
        "_cpu_limit",
        "_goal",
        "_is_limited",
        "_owner",
        "_result",
        "_tasks",
        "_turn_steps",
        "account",
        "caller",
        "channel",
        "context",
        "cpu_since",
        "cpu_time",
        "driver",
        "ending",
        "first_cpu_time",
        "first_step",
        "name",
        "paused",
        "phase",
        "scheduler",
        "should_end",
        "state",
        "timers",
        "turns",
    )

    def __init__(
        self,
        driver: Driver,
        owner: Owner,
        name: str,
        weight: float,
        account: Account | None,
        turn_steps: int | None,
        open_channel: OpenChannel,
    ) -> None:
        Schedulable.__init__(self, weight)  # `super()` is slow before Python 3.12
        self.driver, self._owner, self.scheduler = driver, owner, owner.scheduler
        self.state = state = driver.state
        self.name, self.account = name, account
        self.phase = READY
        self.paused = False
        self.ending: Ending | None = None
        self._result: Result | None = None
        # Once it has read at the end of its input, this is asked after each turn.
        self.should_end: Callable[[], bool] | None = None
        self.turns = 0
        # A restored program has used some already, which this host's totals leave out.
        self.cpu_time = self.first_cpu_time = 0.0
        self.first_step = state.steps
        self._turn_steps = turn_steps or HIGHEST
        self._goal: int | None = None  # the step at which it is to pause
        self.cpu_since = 0.0  # its `cpu_time` when its quota began
        self._cpu_limit = math.inf
        # Whether a turn must look at `_turn_steps`, `_cpu_limit`, `_goal`, `_after_call` and `timers`. Most
        # bots have none of those, and skipping them saves a quarter of such a bot's turn.
        self._is_limited = turn_steps is not None
        self.context = copy_context()
        self.caller: Caller | None = None
        self._after_call: tuple[Callable[[], object], ...] = ()
        self.timers: Timers | None = None
        self._tasks: tuple[JobTask, ...] = ()
        self._call_task: JobTask | None = None
        self.channel = open_channel(self, state)
        self.channel.followers = owner.followers

    def start(self, process: object, calls: HostCalls | None) -> None:
        """`process` is what its host calls are given."""
        group = self.group_key
        self.driver.acquire(group, self.scheduler.stopwatch)
        if calls:
            self.bind(process, calls)
        self.start_clocks(0.0)
        self.scheduler.queue.enrol(self, group)
        self._reschedule(False)

    def bind(self, process: object, calls: HostCalls) -> None:
        """Give it the functions of the calls that its machine has."""
        self.caller = self.caller or Caller(self.driver, process, self.context, self.scheduler.stopwatch)
        self.caller.bind(calls, self._owner.function_of)
        if self.channel.recorder is not None:
            self.caller.record(self.channel.recorder)

    def start_clocks(self, cpu_since: float) -> None:
        """Count its quota's times from now, and its CPU time from `cpu_since`."""
        quota, self.cpu_since = self.state.quota, cpu_since
        self._cpu_limit = math.inf if quota.cpu_time is None else cpu_since + quota.cpu_time
        if self.timers is not None:
            self.timers.restart(quota, self.state.steps)
        elif quota.wall_time is not None or quota.idle_time is not None or quota.rate is not None:
            self.timers = Timers(quota, self.state.steps, self.scheduler, self._timer_due)
        self._is_limited |= self.timers is not None or quota.cpu_time is not None

    def renew(self, quota: Quota | None) -> None:
        state, scheduler = self.state, self.scheduler
        quota = state.quota if quota is None else self._owner.defaults.limit(quota)
        if self.ending is not None or state.status in FINAL:
            return
        state.set_quota(quota, (state.steps, state.input.consumed, state.written))
        self.channel.fit_output()
        uncounted = 0.0
        if scheduler.current is self and self.caller is not None:
            self.caller.end_turn()  # the engine that is making this call has read the old limits
            uncounted = scheduler.stopwatch() - scheduler.current_since
        self.start_clocks(self.cpu_time + uncounted)
        if self.timers is not None:
            self.timers.set_idle(self.phase in IDLE and not self.paused)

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
        if self.state.status is CANCELLED:  # by its own call, and it is yet to close
            return CANCELLED
        return Status.PAUSED if self.paused else STATUSES[self.phase]

    @property
    def result(self) -> Result | None:
        if self.ending is None and self.state.status is CANCELLED:
            return result_of(self.state, CANCELLED, None, b"", self.cpu_time)
        return None if self.ending is None else self.make_result()

    def make_result(self, output: bytes = b"") -> Result:
        """`output` is added to what the result has already."""
        assert self.ending is not None
        if self._result is None:
            (status, reason, error), at_own_cost = self.ending, self.charger()
            self._result = at_own_cost(
                partial(result_of, self.state, status, reason, output, self.cpu_time, error, at_own_cost)
            )
        elif output:
            self._result = with_output(self._result, self._result.output + output)
        return self._result

    def take_result(self) -> Result:
        return self.make_result(self.channel.read_pipe(HIGHEST))

    def charger(self) -> Callable[[Callable[[], T]], T]:
        """A function that does work at the cost of this job's group, even once the job has gone."""
        return (
            operator.call
            if self.account is None
            else partial(self._owner.groups.at_cost_of, self.account.key)
        )

    def add_to(self, totals: Totals) -> None:
        outcome = self.status, None if self.ending is None else self.ending.reason
        totals.outcomes[outcome] = totals.outcomes.get(outcome, 0) + 1
        totals.steps += self.state.steps - self.first_step
        totals.turns += self.turns
        totals.cpu_time += self.cpu_time - self.first_cpu_time

    async def until_ended(self) -> None:
        if self.phase is ENDED:
            await checkpoint()
        while self.phase is not ENDED:
            await self.channel.wait()

    # Turns

    @interruptible
    def take_turn(self, steps: int, seconds: float, started: float) -> float:
        if self._is_limited:
            steps, seconds = self._limit_turn(steps, seconds)
        if self.caller is None:
            self.driver.advance(steps, started + seconds)
        else:
            self.scheduler.current_since = started
            self.context.run(self.driver.advance, steps, started + seconds, self.caller)
        ended = self.scheduler.stopwatch()
        return ended if self._finish_turn(ended - started) else self.scheduler.stopwatch()

    def is_parallel(self) -> bool:
        return not self.state.calls and self.driver.is_in_native_code

    def split_turn(
        self, seconds: float, keep_going: bytearray | None
    ) -> tuple[Callable[[], object], Callable[[float], object]]:
        steps, seconds = self._limit_turn(HIGHEST, seconds)
        self.driver.keep_going = keep_going
        work = partial(self.driver.advance, steps, self.scheduler.stopwatch() + seconds)
        return work, self._finish_turn

    def _limit_turn(self, steps: int, seconds: float) -> tuple[int, float]:
        """Shorten a turn to what its quotas, `yield_every` and `run_for` leave."""
        if steps > self._turn_steps:
            steps = self._turn_steps
        if self.cpu_time + seconds > self._cpu_limit:
            seconds = self._cpu_limit - self.cpu_time
        if self._goal is not None:
            steps = min(steps, self._goal - self.state.steps)
        return (steps, seconds) if self.timers is None else self.timers.limit_turn(steps, seconds)

    def _finish_turn(self, seconds: float) -> bool:
        """Account for a turn, and return whether that was all there was to do."""
        state = self.state
        self.turns += 1
        self.cpu_time += seconds
        if self.account is not None:
            self.account.spend(seconds)
        if (
            self.should_end is not None
            and state.all_end_reads
            and state.status is RUNNING
            and self.should_end()
        ):
            state.stop(CANCELLED)  # unlike `cancel`, this lets a slow client take the last output
        is_routine = state.status is RUNNING and not state.output and not self.channel.watched
        if self._is_limited:
            if state.steps == self._goal:
                self.set_paused(True)
            is_routine = is_routine and self.timers is None and self.cpu_time < self._cpu_limit
            if self._after_call and state.status is not NEEDS_CALL and self.ending is None:
                self._run_after_call()
                is_routine = False
        if not is_routine and self.ending is None:
            self._end_turn()
        return is_routine

    def _end_turn(self) -> None:
        state = self.state
        if self.timers is not None:
            self.timers.pay_up_to(state.steps + (state.status is NEEDS_CALL))  # with an async call's step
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
            self.caller = self.timers = self._call_task = self.should_end = None
            self.channel.detach()
            self._owner.job_ended(self)
            self._after_call, self.context = (), _NO_CONTEXT
            return
        self._reschedule(woken)
        if phase is INPUT:
            self.channel.request_input()
        elif self.caller is not None:
            if phase is CALL:
                self._call_task = self._call_task or self.add_task(self, self._await_call, self._charge_call)
                self._call_task.wake()
                self.scheduler.queue.expect(self)
            elif phase in (DRAINING, CLOSING):
                self.caller.abandon()

    def _reschedule(self, woken: bool) -> None:
        self.runnable = self.phase is READY and not self.paused and not self._after_call
        if not self.runnable and self.caller is not None:
            self.caller.end_turn()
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
            self.caller.abandon()
            self.caller.renew_mark()
            task, self._call_task = self._call_task, None  # it may be slow to end, so it is not used again
            if task is not None:
                task.stop()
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

    async def _await_call(self, task: JobTask) -> None:
        assert self.caller is not None
        await self.caller.finish(task)
        if self._call_task is task and self.phase is CALL:
            self._run_after_call()
            self.update_phase(True)

    def _charge_call(self, seconds: float) -> None:
        self.cpu_time += seconds
        self.add_overhead(seconds)
        if self.account is not None:
            self.account.spend(seconds)

    def is_in_call_task(self) -> bool:
        """Whether the running task was started by the async host call that this job is waiting on."""
        return self.phase is CALL and self.caller is not None and self.caller.has_started_this_task()

    def add_task(self, actor: object, work: Work, charge: Callable[[float], None]) -> JobTask:
        assert self._owner.tasks is not None
        task = JobTask(self.scheduler, self.context, actor, work, charge, self._task_exited)
        self._tasks += (task,)
        # Starting a task needs a current task, which the caller may not have.
        self.scheduler.defer(partial(task.start, self._owner.tasks, self.name))
        return task

    def _task_exited(self, task: JobTask, was_stopped: bool) -> None:
        self._tasks = tuple(other for other in self._tasks if other is not task)
        if not was_stopped:  # somebody has cancelled that task
            self.end(CANCELLED)
        if self.ending is not None:
            self.close()

    # Ending

    def cancel(self) -> None:
        if (
            self.scheduler.current is self
            and self.ending is None
            and self.state.status in (NEEDS_CALL, CANCELLED)
        ):
            # It comes from the program's own host call, so it ends as after an `@`: its output is still sent.
            self.state.stop(CANCELLED)
            if self.phase is not READY:
                self.update_phase(False)
        else:
            self.end(CANCELLED)

    def end(self, status: Status, reason: Reason | None = None, error: BaseException | None = None) -> None:
        """Decide the outcome, unless there is one. Thousands may end at once, so most work is put off."""
        if self.ending is not None:
            return
        self.ending = Ending(status, reason, error)
        wind_up = partial(
            self._wind_up, self._failure_level() if reason == "call" else logging.DEBUG, self.context
        )
        self._move(CLOSING)
        self._owner.job_closing(self)
        if self.timers is not None:
            self.timers.cancel()
        self.driver.release(self._give_back)
        self.channel.program_ended()
        self.scheduler.call_paced(wind_up)

    def _give_back(self) -> None:
        """The application is about to use its `Machine` again. This job goes on showing it as it ended."""
        self.close()
        self.state = self.channel.ended_as = self.state.frozen()

    def _failure_level(self) -> int:
        """A call that fails is a bug in the application, so warn of it, but not for each of a crowd."""
        if self.caller is None or self.caller.failed is None or self.caller.failed in self.scheduler.warned:
            return logging.INFO
        self.scheduler.warned.add(self.caller.failed)
        return logging.WARNING

    def _wind_up(self, level: int, context: Context) -> None:
        """Log the ending, and give a stream a few passes to take the last output."""
        assert self.ending is not None
        reason, error = self.ending.reason, self.ending.error
        if logger.isEnabledFor(level):
            context.copy().run(logger.log, level, "%s: %s", self.name, self.result, exc_info=error)
        if self.channel.has_unsent and reason != "io":
            self.channel.flush()
            self.scheduler.call_when_settled(self.close)
        else:
            self.close()

    def close(self) -> None:
        """Stop the tasks of a job that has an outcome. It has ended when the last of them has gone."""
        for task in self._tasks:
            task.stop()
        if self.phase is CLOSING and not self._tasks:
            self._move(ENDED)
