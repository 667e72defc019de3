"""The run queue of a ticked host: each program in a fixed order, and only inside `tick`.

`tick` starts a generator, `_play`, and waits. The scheduler's own task then advances that generator through
`pick`, and takes each turn that it yields. A program's *part* of the tick is all its turns, its host calls,
and the wait for its streams. The next part begins only when that is over, so that a match can be replayed.
`tick_channel` has the rule for what others see of a program's pipes meanwhile.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import repeat
from typing import cast

import anyio
from anyio.lowlevel import checkpoint, checkpoint_if_cancelled

from .jobs.job import Job
from .jobs.phases import CALL, READY
from .scheduling.backend import uninterruptible
from .scheduling.runqueue import RunQueue, Schedulable
from .scheduling.scheduler import SETTLING_PASSES, Scheduler
from .scheduling.wakeup import Wakeup
from .tick_channel import TickChannel, TickPipes

# A part ends once this many chunks of input have not completed a step, as `&` could skip blanks for ever.
_MOST_CHUNKS = 64
# The passes after a tick in which other tasks may go on filling and emptying pipes.
_MOST_PASSES_AFTER = 1024
# A host call that takes this many seconds may be waiting for a task that is waiting on a pipe.
_SLOW_CALL = 1.0
# The seconds that streams get to take their last output, when the host's block is left.
LAST_OUTPUT_TIME = 1.0


@uninterruptible
class TickRunQueue(RunQueue):
    """The run queue that gives every program a budget of steps in each tick."""

    ticked = True

    def __init__(self) -> None:
        self.pipes = TickPipes()
        self._jobs: dict[Job, None] = {}
        self._turns: Iterator[Job | None] | None = None  # those of the tick under way
        self._job: Job | None = None  # whose part it is
        self._in_call = False  # it awaits a host call, so the scheduler may sleep
        self._finished = Wakeup()

    async def tick(
        self, steps: int | Callable[[Job], int], scheduler: Scheduler, order: list[Job] | None
    ) -> None:
        if self._turns is not None:
            raise RuntimeError("a tick is already under way; await it before starting the next")
        await checkpoint_if_cancelled()
        jobs = [job for job in (self._jobs if order is None else order) if job.ending is None]
        budgets = repeat(steps) if isinstance(steps, int) else [steps(job) for job in jobs]
        if self._jobs:
            self._turns = turns = self._play(zip(jobs, budgets, strict=False))
            self.pipes.begin()
            scheduler.wake()
            try:
                await self._supervise(turns)
            finally:
                if self._turns is turns:
                    self._finish()
        await self._let_pipes_settle()

    async def _supervise(self, turns: Iterator[Job | None]) -> None:
        """Wait for the end of a tick. Break any deadlock if one host call holds it up for long."""
        stalled_at = None
        while self._turns is turns:
            with anyio.move_on_after(_SLOW_CALL / 2):
                await self._finished.next().wait()
            call = (self._job, self._job.steps) if self._in_call and self._job is not None else None
            if call is not None and call == stalled_at:
                self.pipes.catch_up()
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

    def _play(self, parts: Iterable[tuple[Job, int]]) -> Iterator[Job | None]:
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
            job.yielded = job.account is not None and job.account.dry  # with no allowance, it sits this out
            goal, fruitless_waits, steps_at_wait = state.steps + steps, 0, -1
            while True:
                if job.runnable and not job.yielded and state.steps < goal:
                    self.steps, pipes.actor = goal - state.steps, job  # the scheduler reads `steps`
                    yield job
                    quiet_passes = 0
                    is_over = job.runnable and (job.yielded or state.steps >= goal)
                    if is_over and not state.output and not channel.tasks:  # it has nothing to transfer
                        break
                    continue
                if job.phase is CALL:
                    # Going on to the next program would make the order of calls depend on timing.
                    pipes.admit(job)
                    self._in_call = True
                    yield None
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
                if not job.runnable or job.yielded or state.steps >= goal or fruitless_waits >= _MOST_CHUNKS:
                    break
        yield from self._wait_for_closing()
        self._finish()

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
