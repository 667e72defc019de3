"""How the schedulers on one event loop take turns, so that together they hold it no longer than one would.

The task of one scheduler that has work is the *leader*. It makes everybody's passes, in rounds of about a
turn's length, and gives the event loop a pass between two rounds. The other tasks sleep until their scheduler
has run out of work, or until one of them must take over. So a crowd of hosts wakes no crowd of tasks.

A caller of `run` drives a scheduler in its own task, which may be in the middle of some program's host call,
or being cancelled. Such a *guest* leads only while no host's task can.
"""

from __future__ import annotations

from abc import ABC, abstractmethod

from anyio.lowlevel import checkpoint

from ...loop import Wakeup, uninterruptible
from .fairness import Competitor, ShareQueue
from .runqueue import TURN, RunQueue

# About what the event loop spends on the tasks that one pass wakes, in seconds. It is added to each pass.
_PASS_COST = 100e-6


class Contender(Competitor, ABC):
    """A scheduler, as its arbiter sees it."""

    queue: RunQueue
    instalment = 0.1  # a pass may be far shorter than a turn, and a whole match would feel the slowdown

    def __init__(self) -> None:
        super().__init__(1.0)
        self.is_served = False  # it has been given passes until it wanted no more
        self.error: BaseException | None = None  # what came out of its pass, for its own task to raise
        self.called = Wakeup()

    @abstractmethod
    def run_pass(self, burst: float) -> float:
        """Start turns for up to `burst` seconds, set `is_served` if it is done, and return the seconds."""


@uninterruptible
class Arbiter:
    """Gives passes to the schedulers that have work, so that each gets an equal share of the time."""

    def __init__(self) -> None:
        self._waiting: ShareQueue[Contender] = ShareQueue()
        self._leader: Contender | None = None
        self._serving: dict[Contender, bool] = {}  # whose task is in `serve`, and whether that is a guest
        self._spent = 0.0  # the seconds of passes since the event loop was last known to have had one
        self._spare_passes = 0
        self._latest = 0  # the `order` of the scheduler that had the latest pass

    async def serve(self, own: Contender, has_slept: bool, is_guest: bool) -> None:
        """Return once it wants no more passes. One that `has_slept` has just given the event loop a pass."""
        own.is_served, self._serving[own] = False, is_guest
        try:
            if (leader := self._leader) is None:
                self._leader = own
                if has_slept and self._latest == own.order:
                    self._spent = 0.0
                if has_slept and self._spent < RunQueue.burst:
                    self._run_round(own)
            else:
                self._waiting.push(own)
                if self._serving[leader] and not is_guest:
                    self._leader = own
                    if leader.entry is None and not leader.is_served:
                        self._waiting.push(leader)
            while not own.is_served:
                if self._leader is not own:
                    await own.called.next().wait()
                    continue
                for _ in range(1 + self._spare_passes):
                    await checkpoint()
                if self._leader is own:
                    self._spent = 0.0
                    self._run_round(own)
        finally:
            del self._serving[own]
            self._waiting.remove(own)
            if self._leader is own:
                self._pass_the_lead()
            error, own.error = own.error, None
            if error is not None:
                raise error

    def _pass_the_lead(self) -> None:
        self._leader = None
        for contender, is_guest in self._serving.items():
            if not contender.is_served:
                self._leader = contender
                if not is_guest:
                    break
        if self._leader is not None:
            self._leader.called.notify()

    def _run_round(self, leader: Contender) -> None:
        waiting = self._waiting
        if not waiting.heap.size:  # it is alone, and there are no shares to keep
            self._run_pass(leader)
            return
        if leader.entry is None:
            waiting.push(leader)
        unfinished = []  # they come back after the round, since a stream may need the loop between two passes
        while waiting.heap.size and self._spent < RunQueue.burst:
            waiting.remove(contender := waiting.heap.first())
            waiting.charge(contender, (self._run_pass(contender) + _PASS_COST) / TURN)
            self._spent += _PASS_COST
            if contender.is_served:
                contender.called.notify()
            else:
                unfinished.append(contender)
        for contender in unfinished:
            waiting.push(contender)

    def _run_pass(self, contender: Contender) -> float:
        try:
            seconds = contender.run_pass(RunQueue.burst - self._spent)
        except BaseException as error:  # such as Ctrl-C. It is not for the leader's host
            seconds, contender.error, contender.is_served = 0.0, error, True
        self._spent, self._latest = self._spent + seconds, contender.order
        # An application's timer needs two or three passes to wake its task. After a long round, yield for
        # some empty ones, so that the timer does not wait for a turn in each.
        is_short = self._spent < TURN / 2 or not contender.queue.burst
        self._spare_passes = 0 if is_short else 1 if self._spent < 2 * TURN else 2
        return seconds
