"""Turn order, shares, pausing and pacing. Turns are counted in steps here, so nothing depends on a clock."""

from collections import Counter

import anyio
import pytest
import trio.testing
from anyio.lowlevel import checkpoint

import asyncbef
from asyncbef import Host, HostCall, Quota
from tests.support import ECHO, FLOOD, SPIN, Endless, passes, until

pytestmark = pytest.mark.anyio


def recorder(log, name, *, slow=False):
    async def sink(data):
        if slow:
            await checkpoint()
        log.append((name, data))

    return sink


async def shares(host, processes, turns):
    """Each program's steps over the next so many turns."""
    before, start = [process.steps for process in processes], host.stats().turns
    await until(lambda: host.stats().turns >= start + turns)
    return [process.steps - steps for process, steps in zip(processes, before, strict=True)]


@pytest.mark.parametrize("slow", [False, True])
async def test_equals_take_exact_turns_in_spawn_order(engine, slow):
    log = []
    async with Host(yield_every=80, quota=Quota(steps=800), engine=engine) as host:
        for name in "abcde":
            host.spawn("1.", stdout=recorder(log, name, slow=slow))
    assert log == [(name, b"1 ") for name in "abcde"] * 10


@pytest.mark.parametrize("hosted", [True, False])
async def test_the_loop_gets_a_pass_between_turns(hosted):
    calls = Counter()
    count = {"C": HostCall(lambda process: calls.update("C"))}
    async with Host(yield_every=80) as host, anyio.create_task_group() as tasks:
        for _ in range(100):
            if hosted:
                host.spawn("C", calls=count)
            else:
                tasks.start_soon(lambda: asyncbef.run("C", calls=count, yield_every=80))
        while (before := calls["C"]) < 300:
            await checkpoint()
            assert calls["C"] - before <= 2  # Trio may put this task first in one pass and last in the next
        host.cancel()
        tasks.cancel_scope.cancel()


async def test_fifty_programs_gain_a_group_nothing():
    async with Host(yield_every=10) as host:
        greedy = [host.spawn(SPIN, group="greedy") for _ in range(50)]
        others = [host.spawn(SPIN, group="modest"), host.spawn(SPIN)]
        *many, modest, alone = await shares(host, greedy + others, 600)
        host.cancel()
    assert [sum(many), modest, alone] == pytest.approx([2000] * 3, abs=20)
    assert max(many) - min(many) <= 10


@pytest.mark.parametrize("group", [None, "one"])
@pytest.mark.parametrize("printing", [False, True])
async def test_weights(group, printing):
    stdout = recorder([], "", slow=True) if printing else None
    async with Host(yield_every=10) as host:
        processes = [
            host.spawn(FLOOD if printing else SPIN, group=group, weight=weight, stdout=stdout)
            for weight in (3, 1)
        ]
        assert await shares(host, processes, 400) == pytest.approx([3000, 1000], abs=40)
        host.cancel()


async def test_a_woken_program_goes_ahead_of_the_busy_ones():
    async with Host(yield_every=100) as host:
        for _ in range(500):
            host.spawn(SPIN)
        echo = host.spawn(ECHO)
        for _ in range(50):
            await echo.stdin.send(b"x")
            turns = host.stats().turns
            assert await echo.stdout.receive() == b"x"
            assert host.stats().turns - turns <= 8
        host.cancel()


async def test_waking_often_cannot_starve_the_busy_ones():
    async with Host(yield_every=80) as host:
        busy = host.spawn(SPIN, group="busy")
        for _ in range(20):
            host.spawn("~$", stdin=Endless(b"x"), group="chatty")
        [steps] = await shares(host, [busy], 1000)
        host.cancel()
    assert steps == pytest.approx(500 * 80, rel=0.05)


async def test_a_stream_of_newcomers_cannot_starve_the_busy_ones():
    async def spawn_forever():
        while True:
            await host.run("@")

    async with Host(yield_every=10) as host, anyio.create_task_group() as tasks:
        busy = host.spawn(SPIN)
        for _ in range(9):
            tasks.start_soon(spawn_forever)
        [steps] = await shares(host, [busy], 1000)
        tasks.cancel_scope.cancel()
        host.cancel()
    assert steps >= 500


async def test_pausing_stops_the_turns_and_banks_no_credit():
    async with Host(yield_every=10) as host:
        both = paused, _ = host.spawn(SPIN), host.spawn(SPIN)
        await passes(5)
        paused.pause()
        assert ((await shares(host, both, 200))[0], paused.status) == (0, "paused")
        paused.resume()
        assert await shares(host, both, 100) == pytest.approx([500, 500], abs=20)
        host.cancel()


async def test_a_paused_program_takes_input_and_is_not_idle():
    async with Host() as host:
        echo = host.spawn(ECHO, quota=Quota(idle_time=0))
        echo.pause()
        await echo.stdin.send(b"kept")
        await echo.stdin.aclose()
        timed = host.spawn(ECHO, quota=Quota(wall_time=0.01))
        timed.pause()
        assert (await timed.wait()).reason == "wall_time"
        assert (echo.status, echo.steps) == ("paused", 0)
        echo.resume()
        assert (await echo.communicate()).text == "kept"


@pytest.mark.parametrize("piped", [True, False])
def test_idle_time_is_of_one_wait_and_passes_over_a_program_that_has_woken(piped):
    async def main():
        send, receive = anyio.create_memory_object_stream(1)
        async with Host(quota=Quota(idle_time=10, rate=50)) as host, send, receive:
            # Each byte gives it 80 steps to take, which last 1.6 seconds.
            process = host.spawn("~$", stdin=None if piped else receive)
            for _ in range(5):
                await trio.sleep(9.5)
                await (process.stdin or send).send(b"x")
                await until(lambda: process.status == "running")
                while process.status == "running":
                    await trio.sleep(0.01)
            last_wait = trio.current_time()
            assert (await process.wait()).reason == "idle_time"
            assert (process.steps, trio.current_time() - last_wait) == (400, pytest.approx(10, abs=0.1))

    trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))


@pytest.mark.parametrize("delay", range(4))
def test_the_deadline_of_an_earlier_wait_cannot_end_a_later_one(delay):
    async def main():
        channels = [trio.open_memory_channel(1) for _ in range(5)]  # some get a neighbour's task
        async with Host(quota=Quota(idle_time=10)) as host:
            crowd = [host.spawn("~", stdin=receive) for _, receive in channels]
            await trio.testing.wait_all_tasks_blocked()
            clock.jump(9)
            for send, _ in channels:
                send.send_nowait(b"x")
            await until(lambda: all(process.status == "running" or process.steps for process in crowd))
            await passes(delay)
            clock.jump(2)
            await trio.testing.wait_all_tasks_blocked()
            assert {process.status for process in crowd} == {"needs_input"}
            host.cancel()

    clock = trio.testing.MockClock()
    for _ in range(10):  # Trio shuffles the tasks of a pass
        trio.run(main, clock=clock)


def test_rate_is_smooth_and_sleeps_between_instalments():
    async def main():
        async with Host(quota=Quota(rate=5000, idle_time=0.001)) as host:
            process = host.spawn(SPIN)
            for tenths in range(1, 11):
                await trio.sleep(0.1)
                assert process.steps == pytest.approx(500 * tenths, abs=100)
            assert host.stats().turns <= 250
            host.cancel()

    trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))


def test_a_paced_program_saves_while_it_waits_for_a_turn_but_not_through_its_own_waits():
    async def main():
        async with Host(ticked=True, quota=Quota(rate=1000)) as host:
            queued, paused, reader = host.spawn(SPIN), host.spawn(SPIN), host.spawn("~>v\n ^<")
            paused.pause()
            await host.tick(1)
            await trio.sleep(0.5)
            paused.resume()
            await reader.stdin.send(b"x")
            await host.tick(10_000)
            return queued.steps, paused.steps, reader.steps

    assert trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0)) == (510, 60, 60)


async def test_a_paced_program_finishes():
    assert (await asyncbef.run(SPIN, quota=Quota(rate=100_000, steps=3000))).reason == "steps"


async def test_a_program_that_makes_quick_async_calls_keeps_its_weight():
    calls = {"X": HostCall(lambda process: checkpoint())}
    async with Host(yield_every=80) as host:
        processes = [host.spawn("X", calls=calls, weight=3), host.spawn(SPIN)]
        assert await shares(host, processes, 400) == pytest.approx([300 * 80, 100 * 80], abs=400)
        host.cancel()
