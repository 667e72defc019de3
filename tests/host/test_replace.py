"""`Process.replace`, `tick(order=)` and `Host(calls=)`."""

import anyio
import pytest

from asyncbef import Host, HostCall, Machine, Program, Quota
from tests.support import ECHO, FLOOD, SPIN, until

pytestmark = pytest.mark.anyio


async def test_it_keeps_all_but_the_program(engine):
    log = []
    calls = {"L": HostCall(lambda bot, n: log.append((bot.name, n)), pops=1, ends_turn=True)}
    async with Host(ticked=True, engine=engine, calls=calls) as host:
        first = host.spawn('9"a",x1L"', name="first", group="ann", weight=3, quota=Quota(steps=30))
        host.spawn(">2Lv\n^  <", name="second")
        await host.tick(100)
        first.stdin.send_nowait("b")
        first.pause()
        first.replace(Program("~,3L><", "wide"))
        assert (first.stack, first.position, first.steps, first.hints) == ((), (0, 0), 8, ())
        assert (first.status, first.group, first.weight, first.program.dialect.cell) == (
            "paused",
            "ann",
            3,
            "int64",
        )
        first.resume()
        await host.tick(100)
        await host.tick(100)
        assert log[2:4] == [("first", 3), ("second", 2)]
        assert (first.read_nowait(), first.result.reason, first.steps) == (b"ab", "steps", 30)


@pytest.mark.parametrize(
    ("source", "status"), [("&", "needs_input"), (FLOOD, "needs_output"), ('"', "running")]
)
async def test_it_ends_any_wait(source, status):
    async with Host() as host:
        process = host.spawn(source)
        process.stdin.send_nowait("12")
        await until(lambda: process.status == status and host.stats().turns)
        process.replace("7@")
        assert (process.direction, process.string_mode) == ((1, 0), False)
        assert (await process.wait()).stack == (7,)


async def test_a_half_read_number_is_not_passed_on():
    async with Host() as host:
        process = host.spawn("&")
        await process.ask("12")
        process.replace("&.@")
        assert await process.ask("3\n") == "3 "


async def test_a_program_that_waits_for_its_rate_can_be_replaced(clock):
    async with Host() as host:
        paced = host.spawn(SPIN, quota=Quota(rate=1))
        await until(lambda: paced.steps == 1)
        paced.replace("@")
        await clock.advance(1)
    assert (paced.status, paced.steps) == ("halted", 2)


async def test_an_ending_that_waits_for_its_stream_is_not_undone():
    go = anyio.Event()
    async with Host() as host:
        process = host.spawn("1.", stdout=lambda data: go.wait(), quota=Quota(steps=2))
        await until(lambda: process.steps == 2)
        with pytest.raises(RuntimeError, match="has ended"):
            process.replace("@")
        go.set()
    assert process.result.reason == "steps"


@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize("ticked", [False, True])
async def test_a_call_can_replace_its_own_program(engine, is_async, ticked):
    last = 5000 if engine == "auto" else 500  # only "auto" waits for a program to warm up

    def swap(process, count):
        if count == last:
            process.replace("7.@")
        return count

    async def swap_later(process, count):
        swap(process, count)
        await anyio.lowlevel.checkpoint()
        return count

    calls = {"S": HostCall(swap_later if is_async else swap, pops=1, pushes=1)}
    async with Host(engine=engine, ticked=ticked) as host:
        process = host.spawn(">1+Sv\n^   <", calls=calls)
        if ticked:
            await host.tick(10**6)
    assert (process.read_nowait(), process.stack, process.steps) == (b"7 ", (), 10 * last - 6 + 3)


@pytest.mark.parametrize("stubborn", [False, True])
async def test_a_call_under_way_is_cancelled_and_its_answer_is_not_used(stubborn):
    async def wait(process):
        try:
            begun.set()
            await anyio.sleep_forever()
        except anyio.get_cancelled_exc_class():
            cancelled.set()
            if not stubborn:
                raise
        return 9

    async def answer(process):
        await cancelled.wait()
        return 5

    begun, cancelled = anyio.Event(), anyio.Event()
    async with Host(calls={"W": HostCall(wait, pushes=1), "A": HostCall(answer, pushes=1)}) as host:
        process = host.spawn("W")
        await begun.wait()
        process.replace("A@")
        assert (await process.wait()).stack == (5,)


async def test_a_replaced_program_is_saved_as_the_new_one():
    async with Host(ticked=True) as host:
        process = host.spawn("099p><")
        await host.tick(9)
        process.replace("99g.@")
        [copy] = host.restore(host.snapshot())
        await host.tick(9)
        assert copy.read_nowait() == process.read_nowait() == b"32 "


async def test_a_failed_replacement_changes_nothing():
    async with Host() as host:
        process = host.spawn(ECHO)
        with pytest.raises(TypeError, match="program must be"):
            process.replace(None)
        assert (await process.communicate("a")).text == "a"
        with pytest.raises(RuntimeError, match="has ended"):
            process.replace("@")


async def test_a_tick_runs_only_the_programs_in_its_order():
    log = []
    async with Host(
        ticked=True, calls={"L": HostCall(lambda bot: log.append(bot.name), ends_turn=True)}
    ) as host:
        a, b, c, gone = (host.spawn("L", name=name) for name in "abcd")
        gone.cancel()
        await host.tick(lambda bot: {"a": 1, "c": 1}[bot.name], order=iter([c, gone, a]))
        await host.tick(100, order=[])
        assert (log, b.steps) == (["c", "a"], 0)
        async with Host(ticked=True) as other:
            for order, error in ([a, a], "twice"), ([other.spawn("@")], "another host"), (["a"], "Process"):
                with pytest.raises((TypeError, ValueError), match=error):
                    await host.tick(1, order=order)


async def test_a_hosts_calls_are_the_default_everywhere():
    calls = {"X": HostCall(lambda process: 1, pushes=1)}
    async with Host(calls=calls) as host:
        assert (await host.run("X.@")).text == "1 "
        assert (await host.run("X.@", calls={})).text == "0 "
        assert (await host.run(Machine("X.@", calls={"X": (0, 1)}))).text == "1 "
        assert (
            await host.run(Machine("X.@", calls={"X": HostCall(lambda process: 2, pushes=1)}))
        ).text == "2 "
        with pytest.raises(ValueError, match="must bind 'Y'"):
            host.spawn(Machine("Y", calls={"Y": (0, 0)}))
        host.spawn("X.@").pause()
        [copy] = host.restore(host.snapshot())
        copy.resume()
        assert (await copy.communicate()).text == "1 "
        host.cancel()
    with pytest.raises(TypeError, match="HostCall"):
        Host(calls={"X": (0, 1)})


async def test_direction_and_string_mode():
    async with Host(ticked=True) as host:
        process = host.spawn(machine := Machine('v\n"\n"\n>'))
        await host.tick(2)
        assert (process.direction, process.string_mode) == ((0, 1), True)
        process.cancel()
        machine.run(2)
        assert (process.direction, process.string_mode) == ((0, 1), True)
