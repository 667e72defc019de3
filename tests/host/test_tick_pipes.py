"""The rule for pipes in a tick. `test_state_machine.py` mixes it with everything else."""

from contextlib import asynccontextmanager

import anyio
import pytest

from asyncbef import Dialect, Host, HostCall, Machine, Program
from asyncbef.host.ticks import queue as ticks
from tests.support import ECHO, FLOOD, SPIN, passes, until

pytestmark = pytest.mark.anyio
PIPE = 65_536


@asynccontextmanager
async def mid_tick(host, steps):
    """Hold a tick open, once every program spawned so far has had its part."""
    release = anyio.Event()
    holder = host.spawn("W@", calls={"W": HostCall(lambda process: release.wait())})
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(host.tick, steps)
        await until(lambda: holder.status == "needs_call")
        yield tasks
        release.set()


async def test_a_pipeline_keeps_its_order_through_a_full_pipe():
    async with Host(ticked=True, engine="compiled", yield_every=5000) as host:
        cat = host.spawn(">~,v\n^  <")
        host.spawn(">1+:.v\n^    <", stdout=cat.stdin)
        output = b""
        for _ in range(25):
            await host.tick(100_000)
            output += cat.read_nowait()
    numbers = list(map(int, output.split()[:-1]))
    assert numbers == list(range(1, len(numbers) + 1))
    assert len(output) > 4 * PIPE


WAITS = {
    "send": lambda host, other: other.stdin.send(bytes(PIPE + 1)),
    "receive": lambda host, other: other.stdout.receive(),
    "ask": lambda host, other: other.ask("hello"),
    "listen": lambda host, other: other.ask(),
    "communicate": lambda host, other: other.communicate("hello"),
    "wait": lambda host, other: other.wait(),
    "run": lambda host, other: host.run("@"),
}


@pytest.mark.parametrize("wait", WAITS)
async def test_a_call_that_would_wait_for_a_program_fails_and_sends_nothing(wait):
    async with Host(ticked=True) as host:
        caller = host.spawn("W@", calls={"W": HostCall(lambda process: WAITS[wait](host, other))})
        other = host.spawn(SPIN)
        await host.tick(10)
        assert (caller.result.reason, type(caller.result.error), other.steps) == ("call", RuntimeError, 10)
        assert "send_nowait" in str(caller.result) and "read_nowait" in str(caller.result)
        other.stdin.send_nowait(bytes(PIPE))


async def test_a_call_may_wait_for_a_program_that_it_has_cancelled():
    async def kill(process):
        other.cancel()
        return (await other.wait()).steps

    async with Host(ticked=True) as host:
        other = host.spawn("1.><", stdout=lambda data: anyio.sleep_forever())
        killer = host.spawn("K.@", calls={"K": HostCall(kill, pushes=1)})
        await host.tick(10)
        assert killer.read_nowait() == b"10 "


async def test_a_call_left_waiting_by_a_cancelled_tick_fails_in_the_next():
    async def call(process):
        await go.wait()
        await other.stdout.receive()

    go = anyio.Event()
    async with Host(ticked=True) as host:
        caller, other = host.spawn("W@", calls={"W": HostCall(call)}), host.spawn(SPIN)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(host.tick, 10)
            await until(lambda: caller.status == "needs_call")
            tasks.cancel_scope.cancel()
        go.set()
        await passes(10)
        await host.tick(10)
        assert (caller.result.reason, other.steps) == ("call", 10)


@pytest.mark.parametrize("size", [10_000, 100])
@pytest.mark.parametrize("yield_every", [None, 3000])
async def test_a_busy_sender_gives_the_same_match_on_every_engine(engine, yield_every, size):
    async def send():
        for _ in range(1_000_000 // size):
            await bot.stdin.send(bytes(size))

    async with Host(ticked=True, engine=engine, yield_every=yield_every) as host:
        bot = host.spawn(Program("~$", Dialect(width=2, height=1)))
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(send)
            for _ in range(3):
                await host.tick(120_000)
            tasks.cancel_scope.cancel()
        assert bot.steps == 240_000


async def test_other_tasks_see_the_pipes_as_the_tick_found_them():
    async with Host(ticked=True) as host:
        echo = host.spawn(ECHO)
        echo.stdin.send_nowait(b"old")
        await host.tick(1000)
        echo.stdin.send_nowait(b"new")
        async with mid_tick(host, 1000):
            assert (echo.read_nowait(), echo.read_nowait()) == (b"old", b"")
            echo.stdin.send_nowait(bytes(PIPE - 3))
            with pytest.raises(anyio.WouldBlock):
                echo.stdin.send_nowait(b"!")
            await echo.stdin.aclose()
            copy = Machine.restore(echo.snapshot())
        assert echo.read_nowait() == b"new"
        copy.take_output()
        assert (copy.run(10**7), len(copy.take_output())) == ("halted", PIPE - 3)


async def test_a_wait_goes_on_only_after_the_tick():
    async def send():
        await echo.stdin.send(bytes(PIPE + 1))
        log.append("sent")

    async def receive():
        log.append(await echo.stdout.receive(1))

    log = []
    async with Host(ticked=True) as host, anyio.create_task_group() as tasks:
        echo = host.spawn(ECHO)
        tasks.start_soon(send)
        tasks.start_soon(receive)
        await passes(5)
        async with mid_tick(host, 1000):
            await passes(30)
            assert log == []
        assert set(log) == {"sent", b"\0"}


async def test_a_slow_call_that_waits_for_a_relay_is_not_left_to_hang(monkeypatch):
    async def relay():
        await bot.stdout.receive()
        relayed.set()

    monkeypatch.setattr(ticks, "_SLOW_CALL", 0.01)
    relayed = anyio.Event()
    async with Host(ticked=True) as host, anyio.create_task_group() as tasks:
        bot = host.spawn("1.W@", calls={"W": HostCall(lambda process: relayed.wait())})
        tasks.start_soon(relay)
        await host.tick(10)
        assert bot.status == "halted"


@pytest.mark.parametrize(("early", "written"), [(True, 100_000), (False, PIPE)])
async def test_only_a_communicate_from_before_the_tick_lifts_the_limit_on_output(early, written):
    async with Host(ticked=True) as host, anyio.create_task_group() as tasks:
        flood = host.spawn(FLOOD)
        tasks.start_soon(flood.communicate)
        if early:
            await passes(5)
        await host.tick(1_200_000)
        assert len(flood.read_nowait()) == written
        flood.cancel()


async def test_a_program_cancelled_by_a_call_sends_its_last_output_for_the_next_tick():
    async with Host(ticked=True) as host:
        echo = host.spawn(ECHO)
        echo.pause()
        echo.stdin.send_nowait(bytes(PIPE))
        talker = host.spawn('"ih",,><', stdout=echo.stdin)
        await host.tick(100)
        host.spawn("K@", calls={"K": HostCall(lambda process: talker.cancel())})
        await host.tick(100)
        assert (talker.status, talker.read_nowait()) == ("cancelled", b"hi")


@pytest.mark.parametrize("ticked", [False, True])
async def test_send_nowait_adds_all_or_nothing_and_never_overtakes(ticked):
    async with Host(ticked=ticked) as host, anyio.create_task_group() as tasks:
        bot = host.spawn("~.@")
        bot.pause()
        with pytest.raises(anyio.WouldBlock, match="65,537 bytes do not fit"):
            bot.stdin.send_nowait(bytes(PIPE + 1))
        bot.stdin.send_nowait("A" * PIPE)
        tasks.start_soon(bot.stdin.send, b"waits")
        await passes(5)
        bot.stdin.send_nowait(b"")
        with pytest.raises(anyio.WouldBlock):
            bot.stdin.send_nowait(b"x")
        tasks.cancel_scope.cancel()
        bot.cancel()
    with pytest.raises(anyio.BrokenResourceError):
        bot.stdin.send_nowait(b"x")
    copy = Machine.restore(bot.snapshot())
    assert (copy.run(9), copy.take_output()) == ("halted", b"65 ")


async def test_send_nowait_does_not_take_the_room_that_a_waiting_send_has_been_woken_for():
    def cut_in(process):
        with pytest.raises(anyio.WouldBlock):
            bot.stdin.send_nowait(b"x")
        return 1

    async with Host(ticked=True) as host, anyio.create_task_group() as tasks:
        bot = host.spawn("~$X.><", calls={"X": HostCall(cut_in, pushes=1)})
        tasks.start_soon(bot.stdin.send, bytes(PIPE + 1))
        await passes(5)
        await host.tick(10)
        assert bot.read_nowait() == b"1 "
        await bot.stdin.aclose()
        with pytest.raises(anyio.ClosedResourceError):
            bot.stdin.send_nowait(b"x")


async def in_a_task(function, *args):
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(function, *args)


@pytest.mark.parametrize("wait", ["send", "receive", "ask", "wait"])
async def test_a_call_that_waits_through_a_task_of_its_own_fails_too(monkeypatch, wait):
    monkeypatch.setattr(ticks, "_SLOW_CALL", 0.01)
    async with Host(ticked=True) as host:
        caller = host.spawn("W@", calls={"W": HostCall(lambda process: in_a_task(WAITS[wait], host, other))})
        other = host.spawn(SPIN)
        await host.tick(10)
        assert (caller.result.reason, other.steps) == ("call", 10)
        assert caller.result.error.subgroup(RuntimeError)


async def test_a_task_from_an_earlier_call_may_wait_beside_a_slow_one(monkeypatch):
    async def slow(process):
        await until(lambda: host._core.scheduler.queue.pipes.is_stalled)
        await passes(5)

    monkeypatch.setattr(ticks, "_SLOW_CALL", 0.01)
    async with Host(ticked=True) as host, anyio.create_task_group() as tasks:
        watch = HostCall(lambda process: tasks.start_soon(other.wait) and None)
        caller = host.spawn("SW@", calls={"S": watch, "W": HostCall(slow)})
        other = host.spawn("@")
        await host.tick(10)
        assert caller.status == "halted"


async def test_a_calls_own_task_reads_at_once_and_is_not_overtaken():
    async def relay():
        await echo.stdin.send(await talker.stdout.receive())

    async def call(process):
        await in_a_task(relay)
        await echo.stdin.send(b"second")

    async with Host(ticked=True) as host:
        talker = host.spawn("1.><")
        host.spawn("C@", calls={"C": HostCall(call)})
        echo = host.spawn(ECHO)
        for _ in range(2):
            await host.tick(1000)
        assert echo.read_nowait() == b"1 second"


async def test_a_full_pipeline_plays_as_it_always_has():
    async with Host(ticked=True) as host:
        cat, steps = host.spawn(">~,v\n^  <", stdout=lambda data: None), []
        counter = host.spawn(">1+:.v\n^    <", stdout=cat.stdin)
        for _ in range(4):
            await host.tick(150_000)
            steps.append(counter.steps)
    assert steps == [150_000, 300_000, 321_868, 359_368]
