"""Every setting of a host and every limit of a quota, on each way in, with one thread and with two."""

import inspect
import threading
from contextlib import asynccontextmanager

import pytest

from asyncbef import GroupQuota, Host, HostCall, HostFullError, Machine, Quota
from tests.named_engines import watch_engines
from tests.support import HELLO, SPIN, needs_native, passes, until

pytestmark = pytest.mark.anyio


# The ways in. Each returns a process that has yet to take a step.


async def spawn(host, source, **options):
    return host.spawn(source, **options)


async def machine(host, source, *, quota=None, calls=None, **options):
    return host.spawn(Machine(source, quota=quota, calls=calls), **options)


async def restore(host, source, **options):
    """The host that saves it has none of the settings under test, but a call must be bound to be saved."""
    async with Host(ticked=True, calls={"X": HostCall(print)} if "X" in source else None) as first:
        first.spawn(source, **options)
        data = first.snapshot()
    [process] = host.restore(data, calls=options.get("calls"))
    return process


async def replace(host, source, **options):
    process = host.spawn("@", **options)
    process.replace(source)
    return process


@pytest.fixture(params=[spawn, machine, restore, replace])
def start(request):
    return request.param


@pytest.fixture(params=["one_thread", pytest.param("two_threads", marks=needs_native)])
def threads(request):
    """Arguments for `Host`. With two threads, a turn that follows one in native code is a parallel turn."""
    if request.param == "one_thread":
        return {}
    Machine(SPIN, engine="native").run(1)  # or the first program would be charged for loading LLVM
    return {"threads": 2, "engine": "native"}


def test_every_setting_has_a_test():
    for kind, prefix in (Host, "host"), (Quota, "quota"), (GroupQuota, "group"):
        wanted = {f"test_{prefix}_{name}" for name in inspect.signature(kind).parameters}
        assert wanted - globals().keys() == set()
        for name in wanted:
            assert {"start", "pair"} & inspect.signature(globals()[name]).parameters.keys(), name


# Host


async def test_host_yield_every(start):
    order = []
    calls = {"X": HostCall(lambda process: order.append(process.name))}
    async with Host(yield_every=3) as host:
        both = []
        for name in "ab":
            both.append(await start(host, "X" * 9 + "@", name=name, calls=calls))
            both[-1].pause()
        for process in both:
            process.resume()
    assert "".join(order) == "aaabbb" * 3


async def test_host_quota(start, threads):
    """It is for a program with no quota of its own, and a saved program always has one."""
    default, own = Quota(stack=30), Quota(stack=50)
    async with Host(quota=default, **threads) as host:
        without, given = await start(host, "1" * 60 + "@"), await start(host, "1" * 60 + "@", quota=own)
    assert (without.quota, len(without.stack)) == ((Quota(), 60) if start is restore else (default, 30))
    assert (given.quota, len(given.stack)) == (own, 50)


async def test_host_ceiling(start, threads):
    """`pair` tries it with each limit of a quota."""
    async with Host(ceiling=Quota(stack=30, steps=900), **threads) as host:
        process = await start(host, "1" * 80, quota=Quota(stack=50, steps=800, output=7))
    assert (process.quota, len(process.stack)) == (Quota(stack=30, steps=800, output=7), 30)


async def test_host_max_programs(start, threads):
    async with Host(max_programs=2, **threads) as host:
        first, second = await start(host, SPIN), await start(host, SPIN)
        with pytest.raises(HostFullError, match="max_programs=2"):
            await start(host, SPIN)
        first.cancel()
        third = await start(host, SPIN)
        assert host.processes == (second, third)
        await until(lambda: third.steps)
        host.cancel()


async def test_host_engine(start, engine):
    with watch_engines() as has_run:
        async with Host(engine=engine) as host:
            assert (await (await start(host, HELLO)).communicate()).text == "hello"
    assert has_run == {engine: True}


async def test_host_ticked(start):
    async with Host(ticked=True) as host:
        process = await start(host, SPIN)
        for steps in 0, 7, 14:
            await passes(10)
            assert process.steps == steps
            await host.tick(7)
    assert process.status == "cancelled"


async def test_host_group_quota(start, threads):
    """The tests of `GroupQuota` try it with each limit. A group's own quota wins."""
    async with Host(group_quota=GroupQuota(programs=0), **threads) as host:
        host.set_group_quota("own", GroupQuota(programs=1))
        with pytest.raises(HostFullError, match="programs=0"):
            await start(host, HELLO, group="other")
        for group in "own", None:
            assert (await (await start(host, HELLO, group=group)).communicate()).text == "hello"


@needs_native
async def test_host_threads(start):
    before = set(threading.enumerate())
    Machine(SPIN, engine="native").run(1)
    async with Host(threads=2, engine="native") as host:
        for _ in range(3):
            await start(host, SPIN)
        await until(lambda: set(threading.enumerate()) - before)
        await passes(20)
        added = set(threading.enumerate()) - before
        host.cancel()
    assert [thread.is_alive() for thread in added] == [False]


async def test_host_calls(start, threads):
    """They are for a program with no calls of its own."""

    def calls(label):
        return {"X": HostCall(lambda process: made.add((label, process, threading.current_thread())))}

    made, here = set(), threading.current_thread()
    async with Host(calls=calls("host"), **threads) as host:
        without, given = await start(host, "1X@"), await start(host, "1X@", calls=calls("own"))
    assert made == {("host", without, here), ("own", given, here)}


# Quota


@pytest.fixture(params=["own", "ceiling"])
def pair(request, start, threads):
    """Opens a host with two programs, whose limit is in their own quota or in the host's ceiling.

    They spin until each has had a turn, so that with threads it is a parallel turn that meets the limit.
    """

    @asynccontextmanager
    async def opened(source, **limit):
        quota, ceiling = (Quota(**limit), None) if request.param == "own" else (None, Quota(**limit))
        async with Host(ceiling=ceiling, **threads) as host:
            both = [await start(host, SPIN + source, quota=quota) for _ in range(2)]
            await until(lambda: all(process.steps for process in both))
            if source:
                for process in both:
                    process.set_cell(1, 0, ord(" "))
            yield both
            host.cancel()

    return opened


async def reasons(both):
    await until(lambda: all(process.status.done for process in both))
    assert {process.status for process in both} == {"quota_exceeded"}
    return {process.result.reason for process in both}


async def test_quota_steps(pair, threads):
    steps = 1_000_001 if threads else 10_001
    async with pair("", steps=steps) as both:
        assert await reasons(both) == {"steps"}
        assert {process.steps for process in both} == {steps}


async def test_quota_stack(pair):
    async with pair("1", stack=20) as both:
        assert await reasons(both) == {"stack"}
        assert {process.stack for process in both} == {(1,) * 20}


async def test_quota_output(pair):
    async with pair("1.", output=20) as both:
        assert await reasons(both) == {"output"}
        assert {process.read_nowait() for process in both} == {b"1 " * 10}


async def test_quota_input(pair):
    async with pair("~", input=3) as both:
        for process in both:
            process.stdin.send_nowait(b"abcde")
        assert await reasons(both) == {"input"}
        assert {process.stack for process in both} == {tuple(b"abc")}


async def test_quota_cpu_time(pair):
    async with pair("", cpu_time=0.003) as both:
        assert await reasons(both) == {"cpu_time"}
        assert min(process.cpu_time for process in both) >= 0.003


async def test_quota_wall_time(pair, clock):
    async with pair("", wall_time=10) as both:
        await clock.advance(9)
        assert {process.status for process in both} == {"running"}
        await clock.advance(1)
        assert await reasons(both) == {"wall_time"}


async def test_quota_idle_time(pair, clock):
    async with pair("~", idle_time=10) as both:
        await until(lambda: all(process.status == "needs_input" for process in both))
        await clock.advance(9)
        assert {process.status for process in both} == {"needs_input"}
        await clock.advance(1)
        assert await reasons(both) == {"idle_time"}


async def test_quota_rate(pair, clock, stopwatch):
    """A program starts with a hundredth of a second's steps."""
    async with pair("", rate=6400) as both:
        for earned in 64, 264, 464:
            await until(lambda earned=earned: all(process.steps >= earned for process in both))
            assert {process.steps for process in both} == {earned}
            await clock.advance(1 / 32)


# GroupQuota


@pytest.fixture(params=["default", "set"])
def host_with(request, threads):
    """Makes a host in which the group "a" has these limits, as the default or by `set_group_quota`."""

    def make(**limits):
        if request.param == "default":
            return Host(group_quota=GroupQuota(**limits), **threads)
        host = Host(**threads)
        host.set_group_quota("a", GroupQuota(**limits))
        return host

    return make


async def run_dry(host, start):
    both = [await start(host, SPIN, group="a") for _ in range(2)]
    await until(lambda: host.stats("a").cpu_left == 0)
    return both


async def test_group_cpu_time(start, host_with, clock):
    async with host_with(cpu_time=0.003) as host:
        await run_dry(host, start)
        used = host.stats("a")
        await passes(20)
        assert (await host.run(HELLO)).ok
        assert (host.stats("a").steps, used.cpu_time >= 0.003) == (used.steps, True)
        host.cancel()


async def test_group_period(start, host_with, clock):
    async with host_with(cpu_time=0.003, period=1000) as host:
        both = await run_dry(host, start)
        for process in both:
            process.pause()
        used = host.stats("a")
        await clock.advance(1000 * (used.cpu_time / 0.003 - 0.5))  # the last turn may have overdrawn it
        assert host.stats("a").cpu_left == pytest.approx(0.0015)
        both[0].resume()
        await until(lambda: host.stats("a").steps > used.steps)
        host.cancel()


async def test_group_programs(start, host_with):
    async with host_with(programs=1) as host:
        first = await start(host, SPIN, group="a")
        with pytest.raises(HostFullError, match="programs=1"):
            await start(host, SPIN, group="a")
        other = await start(host, SPIN, group="b")
        first.cancel()
        second = await start(host, SPIN, group="a")
        assert host.processes == (other, second)
        await until(lambda: second.steps)
        host.cancel()


async def test_group_weight(start, host_with, stopwatch):
    """Each turn is one call, which takes a millisecond on the test's clock."""
    calls = {"X": HostCall(lambda process: stopwatch.spend(0.001), ends_turn=True)}
    async with host_with(weight=3) as host:
        host.set_group_quota("b", GroupQuota())
        heavy, light = [await start(host, "X ", group=group, calls=calls) for group in "ab"]
        before = heavy.cpu_time, light.cpu_time
        await until(lambda: light.cpu_time - before[1] > 0.03)
        host.cancel()
    assert (heavy.cpu_time - before[0]) / (light.cpu_time - before[1]) == pytest.approx(3, abs=0.3)
