"""The run queue of a ticked host: each program in a fixed order, and only inside `tick`.

`tick` starts a generator, `_play`, and waits. The scheduler's own task then advances that generator through
`pick`, and takes each turn that it yields. A program's *part* of the tick is all its turns, its host calls,
and the wait for its streams. The next part begins only when that is over, so that a match can be replayed.
`channel` has the rule for what others see of a program's pipes meanwhile.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from itertools import repeat
from typing import cast

import anyio
from anyio.lowlevel import checkpoint, checkpoint_if_cancelled

from ...core.calls import HostCall
from ...core.checks import check_int, check_type, wrong_type
from ...core.status import RUNNING
from ...loop import Wakeup, uninterruptible
from ..host_core import HostCore
from ..jobs.job import Job, OpenChannel
from ..jobs.phases import CALL, READY
from ..jobs.streams import Sink, Source
from ..process import Process, job_of
from ..scheduling.runqueue import RunQueue, Schedulable
from ..scheduling.scheduler import SETTLING_PASSES, Scheduler
from .channel import TickChannel, TickPipes

# A part ends once this many chunks of input have not completed a step, as `&` could skip blanks for ever.
_MOST_CHUNKS = 64
# The passes after a tick in which other tasks may go on filling and emptying pipes.
_MOST_PASSES_AFTER = 1024
# A host call that takes this many seconds may be waiting for a task that is waiting on a pipe.
_SLOW_CALL = 1.0
# The seconds that streams get to take their last output, when the host's block is left.
LAST_OUTPUT_TIME = 1.0


@uninterruptible
class TickedCore(HostCore):
    """The inside of a ticked host."""

    is_ticked = True
    _queue: TickRunQueue

    def new_queue(self) -> RunQueue:
        self._queue = TickRunQueue()
        return self._queue

    def channel_for(self, source: Source | None, sink: Sink | None) -> OpenChannel:
        return partial(TickChannel, self._queue.pipes, self.scheduler, source, sink)

    def function_of(self, call: HostCall) -> Callable[..., object]:
        return call.function if call.cost == 1 else partial(self._queue.make_dear_call, call)

    def check_can_save(self) -> None:
        self.check_open()
        if self._queue.is_ticking:
            raise RuntimeError("a host cannot be saved in the middle of a tick; await the tick first")

    async def wind_down(self) -> None:
        await self._queue.wind_down()

    async def tick(
        self, steps: int | Callable[[Process], int], order: Iterable[Process] | None
    ) -> tuple[Process, ...]:
        def budget(job: Job) -> int:
            assert callable(steps)
            process = self.live.get(job)  # `steps` may have cancelled it when asked about another
            return 0 if process is None else check_int(f"the steps for {job.name}", steps(process))

        budgets = budget if callable(steps) else check_int("steps", steps)
        self.check_may_change()
        jobs = await self._queue.tick(
            budgets, self.scheduler, None if order is None else self._jobs_in(order)
        )
        return tuple(self.live[job] for job in jobs if job.ending is None)

    def _jobs_in(self, order: Iterable[Process]) -> list[Job]:
        if not isinstance(order, Iterable):
            raise wrong_type("order", "a list of processes", order)
        jobs: dict[Job, None] = {}
        for process in order:
            job = job_of(check_type("each of order", process, Process))
            if job in jobs:
                raise ValueError(f"order has {job.name} twice; give it more steps instead")
            if job.ending is None and job not in self.live:
                raise ValueError(f"order has {job.name}, which belongs to another host")
            jobs[job] = None
        return list(jobs)


@uninterruptible
class TickRunQueue(RunQueue):
    """The run queue that gives every program a budget of steps in each tick."""

    keeps_time = False

    def __init__(self) -> None:
        self.pipes = TickPipes()
        self._jobs: dict[Job, None] = {}
        self._turns: Iterator[Job | None] | None = None  # those of the tick under way
        self._job: Job | None = None  # whose part it is
        self._goal = 0  # the step at which that ends
        self._in_call = False  # it awaits a host call, so the scheduler may sleep
        self._finished = Wakeup()

    async def tick(
        self, steps: int | Callable[[Job], int], scheduler: Scheduler, order: list[Job] | None
    ) -> list[Job]:
        """Return the jobs that ran out of steps."""
        if self._turns is not None:
            raise RuntimeError("a tick is already under way; await it before starting the next")
        await checkpoint_if_cancelled()
        jobs = [job for job in (self._jobs if order is None else order) if job.ending is None]
        budgets = repeat(steps) if isinstance(steps, int) else [steps(job) for job in jobs]
        ran_out: list[Job] = []
        if self._jobs:
            self._turns = turns = self._play(zip(jobs, budgets, strict=False), ran_out)
            self.pipes.begin()
            scheduler.wake()
            try:
                await self._supervise(turns)
            finally:
                if self._turns is turns:
                    self._finish()
        await self._let_pipes_settle()
        return ran_out

    async def _supervise(self, turns: Iterator[Job | None]) -> None:
        """Wait for the end of a tick. Break any deadlock if one host call holds it up for long."""
        stalled_at = None
        while self._turns is turns:
            with anyio.move_on_after(_SLOW_CALL / 2):
                await self._finished.next().wait()
            call = (self._job, self._job.state.steps) if self._in_call and self._job is not None else None
            if call is not None and call == stalled_at:
                self.pipes.catch_up()
                call[0].channel.flush()  # the call may be waiting for the answer to what it has printed
            stalled_at = call

    async def _let_pipes_settle(self) -> None:
        """Let the tasks that are using pipes go on until they must wait.

        Otherwise how far they had come would depend on the passes that a tick takes, and so on the engine.
        """
        pipes = self.pipes
        await checkpoint()
        busy = pipes.in_use
        for _ in range(_MOST_PASSES_AFTER // SETTLING_PASSES):
            if not busy or self.is_ticking:
                break
            in_use: set[TickChannel] = set()
            pipes.in_use = in_use
            for _ in range(SETTLING_PASSES):
                await checkpoint()
            # Drop each pipe that has gone unused in these passes, and add no new ones. Otherwise a server
            # with many clients would always have some pipe in use.
            busy &= in_use
        if not self.is_ticking:
            pipes.in_use = None

    @property
    def is_ticking(self) -> bool:
        return self._turns is not None

    async def wind_down(self) -> None:
        """Wait for the tick under way, and then for the output that is on its way to streams."""
        while self._turns is not None:
            await self._finished.next().wait()
        with anyio.move_on_after(LAST_OUTPUT_TIME):
            for job in list(self._jobs):
                while job.ending is None and job.channel.has_unsent:
                    job.channel.flush()
                    await job.channel.wait_for_room()

    def _play(self, parts: Iterable[tuple[Job, int]], ran_out: list[Job]) -> Iterator[Job | None]:
        """Yield each job that is to take a turn, or `None` to give the event loop a pass.

        A part loops over three things until the job cannot go on: take a turn, await an async host call, or
        give its streams some passes, which may bring it input or room.
        """
        # `quiet_passes` counts the passes since any turn. It is shared by all the parts, so that a thousand
        # idle streams cost a tick no more passes than one does.
        pipes, quiet_passes = self.pipes, 0
        for job, steps in parts:
            if pipes.closing:
                yield from self._wait_for_closing()
            self._job, state = job, job.state
            channel: TickChannel = job.channel  # type: ignore[assignment]
            if state.input.buffer:
                channel.freeze()
            if (caller := job.caller) is not None:
                caller.yielded = False
            self._goal, fruitless_waits, steps_at_wait = state.steps + steps, 0, -1
            left = 0 if job.account is not None and job.account.dry else steps
            while True:
                if left and job.runnable:
                    self.steps, pipes.actor = left, job  # the scheduler reads `steps`
                    yield job
                    quiet_passes = 0
                    # A bot that has yielded has no steps left, and checking that here saves a function call.
                    left = 0 if caller is not None and caller.yielded else self._steps_left(job)
                    if not left and job.runnable and not state.output and not channel.tasks:
                        break  # it has nothing to transfer
                    continue
                if job.phase is CALL:
                    # Going on to the next program would make the order of calls depend on timing.
                    pipes.admit(job)
                    self._in_call = True
                    yield None
                    left = self._steps_left(job)
                    continue
                if job.ending is not None:
                    break
                channel.flush()
                if pipes.admit(channel):  # a stream that was waiting on a pipe can now go on
                    quiet_passes = 0
                fruitless_waits = fruitless_waits + 1 if state.steps == steps_at_wait else 0
                steps_at_wait = state.steps
                while channel.busy and job.ending is None and quiet_passes < SETTLING_PASSES:
                    quiet_passes += 1
                    yield None
                if not left or not job.runnable or fruitless_waits >= _MOST_CHUNKS:
                    break
            if (
                state.steps >= self._goal
                and job.status is RUNNING
                and not (job.caller and job.caller.yielded)
            ):
                ran_out.append(job)
        yield from self._wait_for_closing()
        self._finish()

    def _steps_left(self, job: Job) -> int:
        """What is left of a job's part: nothing after a call with `ends_turn`, or once its group is dry."""
        if (job.caller is not None and job.caller.yielded) or (job.account is not None and job.account.dry):
            return 0
        return max(self._goal - job.state.steps, 0)

    def make_dear_call(self, call: HostCall, *arguments: object) -> object:
        """Shorten the part by what a call costs beyond its one step. The next turn then has fewer steps."""
        assert self._job is not None and self._job.caller is not None
        self._goal -= call.cost - 1
        self._job.caller.end_turn()
        return call.function(*arguments)

    def _wait_for_closing(self) -> Iterator[None]:
        """Wait while cancelled programs send their last output, so that its timing cannot vary."""
        self._job = self.pipes.actor = None
        # Such a program is closed after `SETTLING_PASSES`. Its task needs some more to start and to unwind.
        for _ in range(3 * SETTLING_PASSES):
            if not self.pipes.closing:
                break
            yield None
        self.pipes.closing.clear()

    def _finish(self) -> None:
        job, self._turns, self._job, self._in_call = self._job, None, None, False
        if job is not None and job.ending is None:
            job.channel.flush()  # the tick was cancelled in the middle of its part
        self.pipes.end()
        self._finished.notify()

    def has_work(self) -> bool:
        return self._turns is not None and not self._in_call

    def pick(self) -> Schedulable | None:
        return None if self._turns is None else next(self._turns, None)

    def enrol(self, item: Schedulable, group: Hashable) -> None:
        self._jobs[cast(Job, item)] = None

    def retire(self, item: Schedulable) -> None:
        del self._jobs[cast(Job, item)]
        if not self._jobs and self._turns is not None:
            self._finish()  # with no jobs left the scheduler may stop, and would never finish the tick

    def reschedule(self, item: Schedulable, woken: bool) -> None:
        if (job := self._job) is item:
            self._in_call = False
            # It has had to stop, which wakes its streams. They may run before `_play` next does, and must
            # already count as part of the tick then.
            if job.phase is not READY and job.phase is not CALL:
                self.pipes.actor = cast(TickChannel, job.channel)
