"""The order of turns in a ticked host: each program in spawn order, and only inside `tick`.

What a program does in a tick must not depend on the timing of other tasks. So a pipe that one of them
touches is frozen until the tick is over: the program sees the input, and the room, that it had at the start.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator
from itertools import repeat
from typing import cast

import anyio
from anyio.lowlevel import checkpoint, checkpoint_if_cancelled

from .backend import uninterruptible
from .job import Job
from .phases import CALL
from .runqueue import RunQueue, Task
from .scheduler import SETTLING_PASSES, Scheduler
from .wakeup import Wakeup

# The chunks that a program may take from its stream for one step. `&` could skip blanks for ever.
_MOST_CHUNKS = 64
# The seconds that streams get to take their last output, when the host's block is left.
LINGER = 1.0


@uninterruptible
class TickOrder(RunQueue):
    ticked = True

    def __init__(self) -> None:
        self._jobs: dict[Job, None] = {}
        self._turns: Iterator[Job | None] | None = None  # those of the tick under way
        self._job: Job | None = None  # whose part it is
        self._in_call = False
        self._frozen: dict[Job, None] = {}
        self._finished = Wakeup()

    async def tick(self, steps: int | Callable[[Job], int], scheduler: Scheduler) -> None:
        if self._turns is not None:
            raise RuntimeError("a tick is already under way; await it before starting the next")
        await checkpoint_if_cancelled()
        jobs = [job for job in self._jobs if job.ending is None]
        budgets = repeat(steps) if isinstance(steps, int) else [steps(job) for job in jobs]
        if self._jobs:
            self._turns = turns = self._play(zip(jobs, budgets, strict=False))
            scheduler.wake()
            try:
                while self._turns is turns:
                    await self._finished.next().wait()
            finally:
                if self._turns is turns:
                    self._finish()
        # A task that waits on a pipe has its pass before the next tick, rather than racing with it.
        await checkpoint()

    @property
    def is_ticking(self) -> bool:
        return self._turns is not None

    async def wind_down(self) -> None:
        """Wait for the tick under way, and then for the output that is on its way to streams."""
        while self._turns is not None:
            await self._finished.next().wait()
        with anyio.move_on_after(LINGER):
            for job in list(self._jobs):
                while job.ending is None and job.channel.has_unsent:
                    job.channel.flush()
                    await job.channel.wait_for_room()

    def _play(self, parts: Iterable[tuple[Job, int]]) -> Iterator[Job | None]:
        """Each turn of a tick. `None` is a pass of the event loop."""
        quiet_passes = 0
        for job, steps in parts:
            self._job, state = job, job.state
            job.yielded = job.account is not None and job.account.dry
            goal, chunks, last_read = state.steps + steps, 0, -1
            while True:
                if job.runnable and not job.yielded and state.steps < goal:
                    self.steps = goal - state.steps
                    yield job
                    quiet_passes = 0
                    if job.runnable and (job.yielded or state.steps >= goal) and not state.output:
                        break
                    continue
                if job.phase is CALL:
                    # Going on to the next program would make the order of calls depend on timing.
                    self._in_call = True
                    yield None
                    continue
                if job.ending is not None:
                    break
                job.channel.flush()
                chunks, last_read = chunks + 1 if state.steps == last_read else 0, state.steps
                while job.channel.busy and job.ending is None and quiet_passes < SETTLING_PASSES:
                    quiet_passes += 1
                    yield None
                if not job.runnable or job.yielded or state.steps >= goal or chunks >= _MOST_CHUNKS:
                    break
        self._finish()

    def _finish(self) -> None:
        job, frozen = self._job, self._frozen
        self._turns, self._job, self._in_call, self._frozen = None, None, False, {}
        if job is not None and job.ending is None:
            job.channel.flush()  # if the tick was cancelled
        for job in frozen:
            job.channel.thaw()
        self._finished.notify()

    def has_work(self) -> bool:
        return self._turns is not None and not self._in_call

    def pick(self) -> Task | None:
        return None if self._turns is None else next(self._turns, None)

    def enrol(self, task: Task, group: Hashable) -> None:
        self._jobs[cast(Job, task)] = None

    def retire(self, task: Task) -> None:
        del self._jobs[job := cast(Job, task)]
        self._frozen.pop(job, None)
        if not self._jobs and self._turns is not None:
            self._finish()  # the scheduler may be stopping

    def reschedule(self, task: Task, woken: bool) -> None:
        if task is self._job:
            self._in_call = False

    def hides_io(self, task: Task, actor: Task | None) -> bool:
        # The host calls and streams of the program whose part it is are part of the game.
        if self._turns is None or (actor is not None and actor is self._job):
            return False
        self._frozen[cast(Job, task)] = None
        return True
