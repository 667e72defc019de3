"""The one loop that takes every turn: pick, run, deliver, and then give the event loop a pass.

If each busy program had a task that awaited a checkpoint, the event loop would run all of them between
two looks at its timers and sockets. Here a pass holds about one turn's worth of work, whatever the crowd.
`arbiter` keeps that true of a crowd of schedulers.

Every synchronous method only changes state and wakes the loop, so none needs a current task.
"""

from __future__ import annotations

import math
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable
from threading import get_ident

import anyio
from anyio.lowlevel import RunVar

from ...loop import Clock, Wakeup, loop_probe, uninterruptible
from ..stats import Histogram
from .arbiter import Arbiter, Contender
from .heap import Entry, Heap
from .helpers import Helpers
from .runqueue import TURN, FairRunQueue, RunQueue, Schedulable

Callback = Callable[[], object]

# So many passes of the event loop are enough for a stream that is ready to answer, and for a message that
# has already arrived to reach its program.
SETTLING_PASSES = 8
# The most callbacks in a pass. Each may wake a task, which costs the next pass some 20 microseconds.
_CALLBACKS_PER_PASS = 48
# The length of turns that are taken together, in seconds. It is longer, since waking a thread takes time.
_PARALLEL_TURN = 0.001


@uninterruptible
class Scheduler(Contender):
    """Takes the turns that a run queue picks, and makes the calls that are due, once in each pass."""

    def __init__(self, queue: RunQueue, clock: Clock, lateness: Histogram, threads: int = 1) -> None:
        super().__init__()
        self.queue = queue
        self._arbiter = _per_loop()[0]
        self._helpers = Helpers(threads - 1, clock.stopwatch) if threads > 1 else None
        self._lateness = lateness  # how long the event loop has kept it from work that was due
        self.now, self.stopwatch = clock
        self.current: object = None  # the job whose turn or call is running, or the channel whose stream is
        self.current_since = 0.0  # by the stopwatch, if that is a job with host calls
        self.warned: set[Hashable] = set()  # the host calls whose failure has been logged as a warning
        self._thread, self._is_loop_here = get_ident(), loop_probe()
        self._deadlines: Heap[Callback] = Heap()
        self._deferred: deque[Callback] = deque()
        self._settling: deque[tuple[int, Callback]] = deque()
        self._calls_left = _CALLBACKS_PER_PASS
        self._passes = 0
        self._due: float | None = None  # since when it has had work, unless that has only just come
        self._done: Callable[[], bool] = bool  # that of the caller who runs the loop
        self._last_pass_due = 0.0
        self._work = Wakeup()
        # The tasks that are in `drive`. The first runs the loop, and the next takes over when it leaves.
        self._drivers: OrderedDict[Wakeup, None] = OrderedDict()

    def is_on_own_thread(self) -> bool:
        if get_ident() != self._thread:
            if not self._is_loop_here():
                return False
            self._thread = get_ident()
        return True

    def check_thread(self) -> None:
        if get_ident() != self._thread and not self.is_on_own_thread():
            raise RuntimeError(
                "a Host and its processes belong to the thread of their event loop; from another thread, "
                "go through an anyio.from_thread.BlockingPortal, as in portal.call(host.run, source)"
            )

    def close(self) -> None:
        """End the helper threads, if there are any."""
        if self._helpers is not None:
            self._helpers.close()

    def wake(self) -> None:
        self._work.notify()

    def reschedule(self, item: Schedulable, woken: bool) -> None:
        self.queue.reschedule(item, woken)
        self._work.notify()

    def switch(self, actor: object) -> object:
        """Say on whose behalf code runs from now on, and return who it was."""
        previous, self.current = self.current, actor
        return previous

    def call_at(self, when: float, callback: Callback) -> Entry:
        self._work.notify()
        return self._deadlines.push(when, callback)

    def cancel_call(self, entry: Entry) -> None:
        self._deadlines.remove(entry)

    def defer(self, callback: Callback) -> None:
        """Call it in the scheduler's task, after the turns of this pass."""
        self._deferred.append(callback)
        self._work.notify()

    def call_paced(self, callback: Callback) -> None:
        """Call it now, or defer it if this pass has made many such calls. They may each wake a task."""
        if self._calls_left > 0:
            self._calls_left -= 1
            callback()
        else:
            self.defer(callback)

    def call_when_settled(self, callback: Callback) -> None:
        """Call it `SETTLING_PASSES` passes after all that has been deferred so far has run."""
        self.defer(lambda: self._settling.append((self._passes + SETTLING_PASSES, callback)))

    def run_leftovers(self) -> None:
        """Make the deferred calls now, if nobody is left to drive the loop."""
        while self._deferred and not self._drivers:
            self._deferred.popleft()()

    def is_pass_due(self) -> bool:
        """True about once in a turn's length, for callers that need not yield more often than that."""
        if (now := self.stopwatch()) - self._last_pass_due < TURN:
            return False
        self._last_pass_due = now
        return True

    async def drive(self, done: Callable[[], bool], changed: Wakeup, is_guest: bool = False) -> None:
        """Run the loop until `done()`, or stand by while another caller does.

        Whatever makes `done()` true must notify `changed` and call `wake`. See `arbiter` for `is_guest`.
        """
        drivers = self._drivers
        drivers[changed] = None
        try:
            while next(iter(drivers)) is not changed and not done():
                await changed.next().wait()
            while not done():
                if is_idle := not self._has_work():
                    await self._sleep()
                self._due, self._done = None if is_idle else self.stopwatch(), done
                await self._arbiter.serve(self, is_idle, is_guest)
        finally:
            del drivers[changed]
            if self._done is done:
                self._done = bool  # it would keep its host alive
            if drivers:
                next(iter(drivers)).notify()

    def _has_work(self) -> bool:
        return self.queue.has_work() or bool(self._deferred or self._settling)

    async def _sleep(self) -> None:
        deadline = self._deadlines.first_key() if self._deadlines.size else math.inf
        if deadline == math.inf:
            await self._work.next().wait()
        else:
            with anyio.CancelScope(deadline=deadline):
                await self._work.next().wait()
            if (late := self.now() - deadline) >= 0:
                self._lateness.add(late)

    def run_pass(self, burst: float) -> float:
        started = self.stopwatch()
        if self._due is not None:
            self._lateness.add(started - self._due)
        self._passes += 1
        self._calls_left = _CALLBACKS_PER_PASS
        deadlines, settling, deferred = self._deadlines, self._settling, self._deferred
        if deadlines.size:
            now, end = self.now(), started + TURN / 2
            while deadlines.size and deadlines.first_key() <= now and self.stopwatch() < end:
                deadlines.pop()()
        while settling and settling[0][0] <= self._passes:
            deferred.append(settling.popleft()[1])
        self._take_turns(burst)
        for _ in range(min(len(deferred), _CALLBACKS_PER_PASS)):
            deferred.popleft()()
        self._due, self.is_served = self.stopwatch(), not self._has_work() or self._done()
        return self._due - started

    def _take_turns(self, burst: float) -> None:
        queue = self.queue
        pick, end_turn, keeps_time, helpers = queue.pick, queue.end_turn, queue.keeps_time, self._helpers
        started = self.stopwatch()
        end = started + (burst if burst < queue.burst else queue.burst)
        try:
            while (item := pick()) is not None:
                if helpers is not None and item.is_parallel():
                    self.current = None
                    self._take_parallel_turns(item, helpers)
                    break
                self.current = item
                ended = item.take_turn(queue.steps, queue.seconds, started)
                if keeps_time:
                    end_turn(item, ended - started)
                if ended >= end:
                    break
                started = ended
        except BaseException:  # such as Ctrl-C. Those who share this scheduler must be able to go on
            if isinstance(self.current, Schedulable):
                end_turn(self.current, 0.0)
            raise
        finally:
            self.current = None

    def _take_parallel_turns(self, first: Schedulable, helpers: Helpers) -> None:
        """Run `first` together with the items that would have come straight after it.

        Each is charged in advance, so the queue picks exactly as it would for one thread, and shares are the
        same. If it picks an item again, or one that needs the GIL, the other threads sit this pass out.
        """
        queue, items = self.queue, [first]
        queue.end_turn(first, _PARALLEL_TURN)
        while (
            (item := queue.peek())
            and item not in items
            and item.is_parallel()
            and helpers.has_room(len(items))
        ):
            queue.pick()
            queue.end_turn(item, _PARALLEL_TURN)
            items.append(item)
        turns = [first.split_turn(_PARALLEL_TURN if len(items) > 1 else TURN, None)]
        turns += [item.split_turn(_PARALLEL_TURN, helpers.keep_going) for item in items[1:]]
        taken = helpers.run(turns[0][0], [work for work, _ in turns[1:]])
        for item, (_, finish), seconds in zip(items, turns, taken, strict=True):
            item.add_overhead(seconds - _PARALLEL_TURN)
            finish(seconds)


_shared: RunVar[tuple[Arbiter, dict[bool, Scheduler]]] = RunVar("asyncbef_schedulers")


def _per_loop() -> tuple[Arbiter, dict[bool, Scheduler]]:
    if (shared := _shared.get(None)) is None:
        _shared.set(shared := (Arbiter(), {}))
    return shared


def shared_scheduler(new_clock: Callable[[], Clock], timed: bool) -> Scheduler:
    """The scheduler for this event loop's programs that have no host, which together count as one host.

    Turns counted in steps cannot be weighed against timed ones, so each kind has its own.
    """
    if timed not in (schedulers := _per_loop()[1]):
        schedulers[timed] = Scheduler(FairRunQueue(timed), new_clock(), Histogram())
    return schedulers[timed]
