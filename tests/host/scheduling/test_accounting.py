"""Who pays for what, and how much a pass of the event loop holds, on clocks that the test moves."""

from collections import Counter
from contextlib import asynccontextmanager
from functools import partial

import anyio
import pytest
from anyio.lowlevel import checkpoint

from asyncbef import GroupQuota, Host, HostCall, Quota
from asyncbef.host.scheduling import arbiter
from asyncbef.host.scheduling.runqueue import TURN, FairRunQueue, Schedulable
from asyncbef.host.scheduling.scheduler import Scheduler
from asyncbef.host.serving import ServedHost
from asyncbef.host.stats import Histogram
from asyncbef.loop import Clock, Wakeup
from tests.support import ECHO, SPIN, passes, until

pytestmark = pytest.mark.anyio


class Busy(Schedulable):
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

    monkeypatch.setattr(arbiter, "checkpoint", counted)
    return made


def new_scheduler(stopwatch, timed=True):
    return Scheduler(FairRunQueue(timed), Clock(now=lambda: 0.0, stopwatch=stopwatch), Histogram())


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
    order, turns = FairRunQueue(timed=True), Counter()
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
    scheduler = new_scheduler(stopwatch, timed)
    scheduler.reschedule(task := Busy(stopwatch, length * TURN), False)
    await drive(scheduler, lambda: task.turns == 11)
    assert len(checkpoints) == 1 + 10 * expected


async def test_a_crowd_of_due_deadlines_is_spread_over_passes(clock, stopwatch, checkpoints):
    scheduler, handled = new_scheduler(stopwatch), Counter()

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
    scheduler, handled = new_scheduler(stopwatch), []
    for number in range(480):
        getattr(scheduler, method)(partial(lambda n: handled.append((n, len(checkpoints))), number))
    await drive(scheduler, lambda: len(handled) == 480)
    numbers, when = zip(*handled, strict=True)
    assert numbers == tuple(range(480))
    assert set(Counter(when).values()) == {48}
    assert len(checkpoints) <= 10


async def test_short_turns_share_a_pass(stopwatch, checkpoints):
    scheduler = new_scheduler(stopwatch)
    scheduler.reschedule(task := Busy(stopwatch, TURN / 7), False)
    await drive(scheduler, lambda: task.turns)
    assert task.turns == 6


async def test_each_pass_makes_a_few_paced_calls_at_once(stopwatch):
    scheduler, made = new_scheduler(stopwatch), []
    for _ in range(100):
        scheduler.call_paced(partial(made.append, "crowd"))
    await drive(scheduler, lambda: len(made) == 100)
    scheduler.call_paced(partial(made.append, "late"))
    assert made[-1] == "late"


async def test_a_turn_is_not_charged_for_the_one_before_it(stopwatch):
    scheduler = new_scheduler(stopwatch)
    tasks = [Busy(stopwatch, TURN / 100), Busy(stopwatch, TURN / 10)]
    for task in tasks:
        scheduler.reschedule(task, False)
    await drive(scheduler, lambda: tasks[1].turns >= 100)
    assert tasks[0].turns == pytest.approx(10 * tasks[1].turns, rel=0.05)


async def test_a_task_whose_turn_is_interrupted_runs_on_for_the_next_driver(stopwatch):
    class Interrupted(Busy):
        def take_turn(self, *limits):
            ended = super().take_turn(*limits)
            if self.turns == 1:
                raise KeyboardInterrupt
            return ended

    scheduler = new_scheduler(stopwatch)
    scheduler.reschedule(task := Interrupted(stopwatch, TURN), False)
    with pytest.raises(KeyboardInterrupt):
        await drive(scheduler, lambda: False)
    assert scheduler.queue.pick() is task


def test_waiting_on_an_async_call_is_overhead(stopwatch):
    task = Busy(stopwatch, TURN)
    task.take_overhead()
    FairRunQueue(timed=True).expect(task)
    assert task.take_overhead() > 0


@pytest.mark.parametrize(("timed", "turns"), [(True, 4), (False, 1)])
def test_a_woken_task_goes_first_for_a_few_timed_turns_or_one_counted(stopwatch, timed, turns):
    order, picked = FairRunQueue(timed), []
    for _ in range(10):
        order.reschedule(Busy(stopwatch, TURN), False)
    order.reschedule(woken := Busy(stopwatch, TURN), True)
    for _ in range(8):
        picked.append(task := order.pick())
        order.end_turn(task, TURN / 10)
    assert picked.count(woken) == turns


async def test_a_collector_of_results_is_asked_for_a_pass_once_in_a_turn(stopwatch):
    scheduler, due = new_scheduler(stopwatch), []
    for _ in range(30):
        stopwatch.spend(0.4 * TURN)
        due.append(scheduler.is_pass_due())
    assert due == [False, False, True] * 10


async def test_sync_calls_end_a_turn_when_its_time_is_up(clock, stopwatch):
    calls = {"X": HostCall(lambda process: stopwatch.spend(0.6 * TURN))}
    async with open_host() as host:
        await host.run("X" * 21 + "@", calls=calls)
        assert host.stats().turns == 11


async def test_a_turn_ends_at_the_wall_time(clock, stopwatch):
    def work(process):
        stopwatch.spend(TURN / 10)
        clock.time += TURN / 10

    async with open_host(quota=Quota(wall_time=TURN / 4)) as host:
        result = await host.run("X" * 80, calls={"X": HostCall(work)})
    assert result.reason == "wall_time"
    assert result.steps < 10  # a whole turn


async def test_a_chore_is_charged_to_its_group(clock, stopwatch):
    async with open_host(group_quota=GroupQuota(cpu_time=10)) as host:
        await ServedHost(host).do_chore("a", partial(stopwatch.spend, 3))
        assert host.stats("a").cpu_left == 7


async def test_a_cancelled_chore_is_not_done(clock, stopwatch):
    done = []
    async with open_host(group_quota=GroupQuota(cpu_time=0)) as host:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(ServedHost(host).do_chore, "a", partial(done.append, "done"))
            await passes(5)
            tasks.cancel_scope.cancel()
        host.set_group_quota("a", GroupQuota())
        assert (await host.run("@", group="a")).ok
    assert done == []


async def use(host, stopwatch, seconds):
    def work(process):
        stopwatch.spend(seconds)
        process.cancel()  # a group that has run dry would get no turn for an `@`

    await host.run("X", calls={"X": HostCall(work)}, group="a")


async def test_a_dry_group_waits_until_it_has_a_turns_worth(clock, stopwatch):
    quota = GroupQuota(cpu_time=1, period=1)
    async with open_host(group_quota=quota) as host:
        await use(host, stopwatch, 1)
        process = host.spawn("@", group="a")
        await clock.advance(TURN / 2)
        host.set_group_quota("a", quota)
        await passes(20)
        assert process.steps == 0
        await clock.advance(TURN)
        assert process.steps == 1


async def test_use_drains_at_the_old_rate_until_the_quota_changes(clock, stopwatch):
    async with open_host(group_quota=GroupQuota(cpu_time=10, period=10)) as host:
        await use(host, stopwatch, 8)
        await clock.advance(3)
        host.set_group_quota("a", GroupQuota(cpu_time=10, period=1000))
        assert host.stats("a").cpu_left == 5


async def test_use_is_unchanged_by_the_clock_of_another_event_loop(clock, stopwatch, clock_fields):
    async with (host := Host(group_quota=GroupQuota(cpu_time=10, period=10))):
        await use(host, stopwatch, 8)
    clock_fields["now"] = lambda: 1000.0
    async with host:
        assert host.stats("a").cpu_left == 2


async def test_a_group_that_has_come_back_is_not_forgotten_as_idle(clock, monkeypatch):
    monkeypatch.setattr("asyncbef.host.groups._KEPT_IDLE", 2)
    async with open_host() as host:
        await host.run("@", group="a")
        host.spawn(ECHO, group="a")
        for group in range(5):
            await host.run("@", group=group)
        assert host.stats("a").statuses["needs_input"] == 1


async def test_the_use_of_a_group_with_no_programs_is_saved(clock, stopwatch):
    async with open_host(group_quota=GroupQuota(cpu_time=10)) as old, open_host() as new:
        await use(old, stopwatch, 8)
        new.restore(old.snapshot())
        assert new.stats("a").cpu_left == 2


async def test_wall_time_adds_up_over_several_saves(clock):
    async with open_host() as host:
        process = host.spawn(ECHO, quota=Quota(wall_time=10))
        for _ in range(3):
            await clock.advance(3)
            saved = host.snapshot()
            host.cancel()
            [process] = host.restore(saved)
        await clock.advance(2)
        assert process.status == "quota_exceeded"


async def test_a_save_does_not_shorten_a_wait_for_the_rate(clock):
    async with open_host() as host:
        first = host.spawn(SPIN, quota=Quota(rate=1))
        await clock.advance(0)
        [second] = host.restore(host.snapshot())
        await clock.advance(0.9)
        assert (first.steps, second.steps) == (1, 1)
        await clock.advance(0.2)
        assert (first.steps, second.steps) == (2, 2)


async def test_a_group_over_a_lowered_cap_is_restored_whole():
    async with open_host() as old, open_host() as new:
        for _ in range(3):
            old.spawn(ECHO, group="a")
        old.set_group_quota("a", GroupQuota(programs=1))
        assert len(new.restore(old.snapshot())) == 3


async def test_a_restored_program_gains_no_call_that_it_was_not_saved_with():
    calls = {name: HostCall(lambda process, name=name: made.append(name)) for name in "AB"}
    made = []
    async with open_host() as old, open_host() as new:
        old.spawn("AB@", calls={"A": calls["A"]})
        [process] = new.restore(old.snapshot(), calls=calls)
        old.cancel()
        await process.wait()
    assert made == ["A"]


async def test_a_closing_host_releases_a_waiting_chore():
    done = []
    async with anyio.create_task_group() as tasks:
        async with Host(group_quota=GroupQuota(cpu_time=0)) as host:
            tasks.start_soon(ServedHost(host).do_chore, "a", partial(done.append, "done"))
            await passes(5)
        await passes(20)
        tasks.cancel_scope.cancel()
    assert done == ["done"]
