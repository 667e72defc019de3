"""Dear calls, who ran out of steps, other calls for a new program, and hosts that take turns."""

import asyncio
import gc
import pickle
import weakref
from collections import Counter
from contextlib import AsyncExitStack
from itertools import pairwise

import anyio
import pytest

from asyncbef import GroupQuota, Host, HostCall, Quota, run
from asyncbef.host.scheduling.runqueue import TURN
from tests.named_engines import may_decline
from tests.support import SPIN, passes, until
from tests.test_recording import play

pytestmark = pytest.mark.anyio

LAP = ">Pv\n^ <"  # six steps


async def answer_later(bot):
    await passes(1)


@pytest.mark.parametrize("function", [lambda bot: None, answer_later], ids=["sync", "async"])
async def test_a_dear_call_uses_steps_of_the_tick_but_counts_as_one(engine, function):
    """A lap costs 45. The third call of each tick costs more than is left, and still runs."""
    calls, counts = {"P": HostCall(function, cost=40)}, []
    async with Host(ticked=True, engine=engine, calls=calls) as host, Host(ticked=True, calls=calls) as other:
        bot = host.spawn(LAP, quota=Quota(steps=14 + 18 * 49))
        bot.record()
        for _ in range(49):
            assert await host.tick(100) == (bot,)
            counts.append(bot.steps)
        [copy] = other.restore(host.snapshot())
        assert (await host.tick(100), await other.tick(100)) == ((bot,), (copy,))
        assert await host.tick(100) == ()
    assert counts == [14 + 18 * tick for tick in range(49)]
    assert (bot.result.reason, copy.steps, len(play(bot.recording())[2])) == ("steps", bot.steps, 150)


async def test_a_cost_changes_nothing_outside_a_tick():
    order = []
    calls = {"X": HostCall(lambda bot: order.append(bot.name), cost=50)}
    async with Host(yield_every=3, calls=calls) as host:
        for name in "ab":
            host.spawn("XXXXXX@", name=name)
    assert "".join(order) == "aaabbb" * 2


def test_a_cost_is_checked_and_pickled():
    assert pickle.loads(pickle.dumps(HostCall(print, cost=7))).cost == 7
    for cost, error in (0, ValueError), (1.5, TypeError):
        with pytest.raises(error, match="cost must be"):
            HostCall(print, cost=cost)


async def test_a_tick_returns_those_that_ran_out_in_the_order_in_which_they_ran(engine):
    calls = {
        "M": HostCall(lambda bot: None, ends_turn=True),
        "D": HostCall(lambda bot: None, ends_turn=True, cost=99),
        "A": HostCall(answer_later, ends_turn=True),
        "W": HostCall(answer_later),
        "K": HostCall(lambda bot: bots["killed later"].cancel()),
    }
    sources = {
        "killed later": SPIN,
        "spins": SPIN,
        "moves on its last step": "1234M",
        "moves dearly": "D",
        "moves asynchronously on its last step": "1234A",
        "asks on its last step": "1234W",
        "would wait next": "12345~",
        "waits": "1~",
        "halts on its last step": "1234@",
        "paused": SPIN,
        "dry": SPIN,
        "kills": "K",
    }
    may_decline(engine)
    async with Host(ticked=True, calls=calls, engine=engine) as host:
        host.set_group_quota("dry", GroupQuota(cpu_time=0))
        bots = {name: host.spawn(source, name=name, group=name) for name, source in sources.items()}
        bots["paused"].pause()
        names = [bot.name for bot in await host.tick(5)]
        assert names == ["spins", "asks on its last step", "would wait next", "kills"]
        order = [bots["kills"], bots["waits"], bots["spins"]]
        assert await host.tick(0, order=order) == (bots["kills"], bots["spins"])
        host.cancel()
        assert await host.tick(5) == ()


@pytest.mark.parametrize("had", [{}, {"A": HostCall(lambda bot: 1, pushes=1)}], ids=["none", "others"])
async def test_a_restored_bot_gains_calls_when_it_is_replaced(engine, had):
    later = {"P": HostCall(lambda bot: 7, pushes=1, cost=10)}
    async with (
        Host(ticked=True, calls=had) as old,
        Host(ticked=True, calls=had | later, engine=engine) as new,
    ):
        old.spawn(SPIN)
        [bot] = new.restore(old.snapshot())
        bot.record()
        await new.tick(1000)
        with pytest.raises(TypeError, match="a HostCall"):
            bot.replace("@", calls={"P": (0, 1)})
        bot.replace(">AP+.v\n^    <", calls=later)
        await new.tick(21 * 50)
        assert bot.read_nowait() == b"7 " * 50 == play(bot.recording())[1]
        with pytest.raises(ValueError, match="must bind 'P'"):
            old.restore(new.snapshot(), calls={})
        bot.replace("P.@")
        await new.tick(11)
        bot.replace("P.@", calls={})
        await new.tick(3)
        assert bot.read_nowait() == b"7 0 "


@pytest.mark.parametrize("is_async", [False, True])
async def test_a_call_may_replace_itself(is_async):
    def swap(bot):
        bot.replace("U.@", calls={"U": HostCall(lambda bot, first: first + 5, pops=1, pushes=1)})

    async def swap_later(bot):
        swap(bot)

    async with Host(ticked=True) as host:
        bot = host.spawn("U", calls={"U": HostCall(swap_later if is_async else swap, ends_turn=True)})
        assert (await host.tick(9), bot.steps) == ((), 1)
        await host.tick(9)
    assert bot.read_nowait() == b"5 "


def costing(stopwatch, seconds, used):
    def work(bot):
        stopwatch.spend(seconds)
        used[bot.name] += seconds

    return {"P": HostCall(work)}


async def tick_for_ever(host, steps):
    while True:
        await host.tick(steps)


async def test_busy_hosts_and_runs_get_equal_time_and_hold_the_loop_as_one_does(stopwatch):
    """Some are ticked, and they differ in how many programs they have and in how long a turn is."""
    used, looks = Counter(), []
    async with AsyncExitStack() as stack:
        hosts = [await stack.enter_async_context(Host(ticked=number % 2 == 0)) for number in range(12)]
        async with anyio.create_task_group() as tasks:
            for number, host in enumerate(hosts):
                calls = costing(stopwatch, TURN * (1 + number % 3) / 2, used)
                for _ in range(1 + number):
                    host.spawn(LAP, name=str(number), calls=calls)
                if number % 2 == 0:
                    tasks.start_soon(tick_for_ever, host, 600)
            for _ in range(5):
                tasks.start_soon(lambda: run(LAP, calls=costing(stopwatch, TURN, used)))
            while stopwatch() < 13 * 60 * TURN:
                looks.append(stopwatch())
                await passes(1)
            tasks.cancel_scope.cancel()
        for host in hosts:
            host.cancel()
    assert list(used.values()) == pytest.approx([60 * TURN] * 13, rel=0.1)
    assert max(later - earlier for earlier, later in pairwise(looks)) <= 3 * TURN


async def test_hosts_that_wake_together_do_not_run_together(stopwatch):
    used, looks = Counter(), []
    async with AsyncExitStack() as stack:
        hosts = [await stack.enter_async_context(Host()) for _ in range(30)]
        await passes(5)
        bots = [host.spawn("P@", calls=costing(stopwatch, TURN, used)) for host in hosts]
        while not all(bot.result for bot in bots):
            looks.append(stopwatch())
            await passes(1)
    assert max(later - earlier for earlier, later in pairwise(looks)) < 2.5 * TURN


async def test_a_host_that_waits_for_a_call_holds_up_no_other():
    answer = anyio.Event()
    async with Host(ticked=True) as slow, Host(ticked=True) as quick, anyio.create_task_group() as tasks:
        waiter = slow.spawn("W@", calls={"W": HostCall(lambda bot: answer.wait())})
        spinner = quick.spawn(SPIN)
        tasks.start_soon(slow.tick, 9)
        await until(lambda: waiter.status == "needs_call")
        for _ in range(50):
            await quick.tick(10)
        answer.set()
    assert (spinner.steps, waiter.status) == (500, "halted")


async def test_hosts_run_on_when_another_closes_or_is_interrupted():
    class Interrupt(BaseException):
        pass

    def interrupt(bot):
        raise Interrupt

    async def keep_busy(task_status):
        with anyio.CancelScope() as scope:
            async with Host() as host:
                task_status.started((scope, host.spawn(SPIN)))

    async with anyio.create_task_group() as tasks:
        busy = [await tasks.start(keep_busy) for _ in range(3)]
        for scope, bot in busy:
            with pytest.raises(Interrupt):
                async with Host() as host:
                    host.spawn("X", calls={"X": HostCall(interrupt)})
            steps = bot.steps
            await until(lambda bot=bot, steps=steps: bot.steps > steps)
            scope.cancel()


async def test_a_call_that_awaits_run_neither_makes_nor_pays_for_other_hosts_turns(stopwatch):
    async def nested(bot):
        with anyio.CancelScope() as scope:
            scopes.append(scope)
            await run(SPIN, yield_every=10)

    used, scopes = Counter(), []
    async with Host(ticked=True, calls=costing(stopwatch, TURN, used)) as match, Host() as host:
        match.spawn(LAP, name="neighbour")
        bot = host.spawn("R@", calls={"R": HostCall(nested)})
        await until(lambda: scopes)
        for _ in range(10):
            await passes(10)
            await match.tick(30)
        scopes[0].cancel()
    assert (bot.result.ok, bot.cpu_time, used["neighbour"]) == (True, 0, pytest.approx(50 * TURN))


async def test_a_stream_that_awaits_run_does_not_take_its_own_programs_turn():
    async def send(data):
        sent.append((await run(SPIN, quota=Quota(steps=2000), yield_every=100)).steps)

    sent = []
    async with Host(ticked=True, calls={"S": HostCall(lambda bot: 1, pushes=1)}) as host:
        bot = host.spawn(">S.v\n^  <", stdout=send)
        while len(sent) < 3:
            await host.tick(8)
        assert (sent, bot.status) == ([2000] * 3, "running")


def test_a_finished_event_loop_is_freed():
    async def main():
        await run("@")
        return weakref.ref(asyncio.get_running_loop())

    loop = asyncio.run(main())
    gc.collect()
    assert loop() is None
