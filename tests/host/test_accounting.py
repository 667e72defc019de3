"""Who pays for what, and how much a pass of the event loop holds, on clocks that the test moves."""

from collections import Counter
from contextlib import asynccontextmanager
from functools import partial

import anyio
import pytest
from anyio.lowlevel import checkpoint

from asyncbef import GroupQuota, Host, HostCall, Quota
from asyncbef.host import scheduler as scheduler_module
from asyncbef.host.histogram import Histogram
from asyncbef.host.runqueue import TURN, FairOrder, Task
from asyncbef.host.scheduler import Scheduler
from asyncbef.host.wakeup import Wakeup
from tests.support import passes, until

pytestmark = pytest.mark.anyio


class Busy(Task):
    """Each of its turns takes so many seconds."""

    def __init__(self, stopwatch, seconds):
        super().__init__(1.0)
        self.runnable, self.stopwatch, self.seconds, self.turns = True, stopwatch, seconds, 0

    def take_turn(self, steps, seconds, started):
        self.turns += 1
        self.stopwatch.spend(self.seconds)
        return self.stopwatch()


@pytest.fixture
def checkpoints(monkeypatch):
    """A list that grows whenever the scheduler gives the event loop a pass."""
    made = []

    async def counted():
        made.append(None)
        await checkpoint()

    monkeypatch.setattr(scheduler_module, "checkpoint", counted)
    return made


async def drive(scheduler, done):
    with anyio.fail_after(10):
        await scheduler.drive(done, Wakeup())


@asynccontextmanager
async def open_host(**options):
    async with Host(engine="interpreter", **options) as host:
        yield host
        host.cancel()


def computing(stopwatch, seconds):
    async def call(process):
        await checkpoint()
        stopwatch.spend(seconds)

    return HostCall(call)


async def test_an_async_call_is_charged_to_its_program_and_its_group(clock, stopwatch):
    async with open_host(group_quota=GroupQuota(cpu_time=10)) as host:
        result = await host.run("XXX@", calls={"X": computing(stopwatch, 2)}, group="a")
        assert (result.cpu_time, host.stats("a").cpu_left) == (6, 4)


async def test_an_async_call_counts_against_its_programs_share(clock, stopwatch):
    async with open_host() as host:
        dear = host.spawn("X", calls={"X": computing(stopwatch, 3 * TURN)})
        busy = host.spawn("X", calls={"X": HostCall(lambda process: stopwatch.spend(TURN))})
        await until(lambda: stopwatch() > 400 * TURN)
        assert dear.cpu_time == pytest.approx(busy.cpu_time, rel=0.15)


async def test_an_async_call_is_a_step_of_the_rate(clock, stopwatch):
    async with open_host(quota=Quota(rate=1000)) as host:
        process = host.spawn("X" * 80, calls={"X": computing(stopwatch, 0)})
        for _ in range(10):
            await clock.advance(0.01)
            await passes(100)
        assert 90 <= process.steps <= 110


@pytest.mark.parametrize("group", [None, "a"])
def test_a_task_pays_once_for_its_overhead(stopwatch, group):
    order, turns = FairOrder(timed=True), Counter()
    dear, plain = Busy(stopwatch, TURN), Busy(stopwatch, TURN)
    order.enrol(dear, group)
    for task in dear, plain:
        order.reschedule(task, False)
    for _ in range(400):
        turns[task := order.pick()] += 1
        if task is dear:
            task.add_overhead(2 * TURN)
        order.end_turn(task, TURN)
    assert turns[dear] == pytest.approx(100, abs=2)


@pytest.mark.parametrize(("timed", "length", "expected"), [(True, 0.9, 2), (True, 3, 3), (False, 3, 1)])
async def test_a_long_pass_is_followed_by_spare_ones(stopwatch, checkpoints, timed, length, expected):
    scheduler = Scheduler(FairOrder(timed), Histogram())
    scheduler.reschedule(task := Busy(stopwatch, length * TURN), False)
    await drive(scheduler, lambda: task.turns == 11)
    assert len(checkpoints) == 1 + 10 * expected


async def test_a_crowd_of_due_deadlines_is_spread_over_passes(clock, stopwatch, checkpoints):
    scheduler, handled = Scheduler(FairOrder(timed=True), Histogram()), Counter()

    def handle():
        stopwatch.spend(TURN / 9)
        handled[task.turns] += 1

    scheduler.reschedule(task := Busy(stopwatch, TURN), False)
    for _ in range(100):
        scheduler.call_at(0.0, handle)
    await drive(scheduler, lambda: handled.total() == 100)
    assert set(handled.values()) == {5}


@pytest.mark.parametrize("method", ["defer", "call_paced"])
async def test_a_crowd_of_callbacks_is_spread_over_passes_in_order(stopwatch, checkpoints, method):
    scheduler, handled = Scheduler(FairOrder(timed=True), Histogram()), []
    for number in range(480):
        getattr(scheduler, method)(partial(lambda n: handled.append((n, len(checkpoints))), number))
    await drive(scheduler, lambda: len(handled) == 480)
    numbers, when = zip(*handled, strict=True)
    assert numbers == tuple(range(480))
    assert set(Counter(when).values()) == {48}
    assert len(checkpoints) <= 10


async def test_short_turns_share_a_pass(stopwatch, checkpoints):
    scheduler = Scheduler(FairOrder(timed=True), Histogram())
    scheduler.reschedule(task := Busy(stopwatch, TURN / 7), False)
    await drive(scheduler, lambda: task.turns)
    assert task.turns == 6
