import hashlib
import json
import struct

import anyio
import pytest

from asyncbef import (
    Dialect,
    GroupQuota,
    Host,
    HostCall,
    HostFullError,
    Machine,
    Program,
    Quota,
    SnapshotError,
)
from tests.support import ECHO, FLOOD, ROOT, SPIN, until

VERSION_1 = (ROOT / "tests/fixtures/host-v1.bin").read_bytes()
BOTS = {
    "walker": "v>1M v\n>?2M v\n >3M v\n^    <",
    "counter": ">09g1+:09p:.Mv\n^            <",
    "reader": ">&Mv\n^  <",
    "short-lived": "1M2M3M@",
    "no calls": ">M1.v\n^   <",
}


async def play(engine, ticks, saved=None):
    """Return all that happens in these ticks, and the host as saved after them."""
    log = []
    calls = {"M": HostCall(lambda bot, way: log.append((bot.name, way)), pops=1, ends_turn=True)}
    async with Host(ticked=True, engine=engine, quota=Quota(steps=150)) as host:
        if saved is not None:
            host.restore(saved, calls=calls)
        for name, source in BOTS.items() if saved is None else ():
            host.spawn(
                source, name=name, seed=5, group=len(name), calls=None if name == "no calls" else calls
            )
        for tick in ticks:
            for bot in host.processes:
                log.append((bot.name, bot.status, bot.steps, bot.stack, bot.position, bot.hints))
                if bot.name == "reader" and tick % 3:
                    await bot.stdin.send("7 " if tick % 2 else "1")
                elif tick % 4 == 0:
                    log.append(bot.read_nowait())
                if bot.name == "walker":
                    (bot.pause if tick in (2, 3, 7) else bot.resume)()
            await host.tick(12)
        return log, host.snapshot()


@pytest.mark.parametrize(("first", "second"), [("asyncio", "trio"), ("trio", "asyncio")])
def test_a_match_saved_at_any_tick_plays_on_alike(first, second, engine):
    whole, _ = anyio.run(play, "interpreter", range(16), backend=first)
    for tick in range(16):
        before, saved = anyio.run(play, "interpreter", range(tick), backend=first)
        after, _ = anyio.run(play, engine, range(tick, 16), saved, backend=second)
        assert before + after == whole


@pytest.mark.anyio
async def test_a_version_1_host_opens_whole(clock):
    async with Host(ticked=True) as host:
        echo, caller = host.restore(VERSION_1, calls={"A": HostCall(lambda bot: 9, pushes=1)})
        assert (echo.name, echo.group, echo.weight, echo.status) == ("echo", "ann", 2, "needs_input")
        assert (echo.quota, caller.group, caller.status) == (Quota(steps=999, wall_time=1000), 7, "paused")
        assert (caller.cell(9, 9), 4.9 < host.stats("ann").cpu_left < 5) == (5, True)
        with pytest.raises(HostFullError):
            host.spawn("@", group="ann")
        caller.resume()
        await echo.stdin.send("!")
        await host.tick(99)
        assert (echo.read_nowait(), caller.read_nowait(), host.spawn("@").name) == (
            b"hi!",
            b"9 ",
            "program-3",
        )


@pytest.mark.anyio
async def test_a_restart_refills_no_quota(clock):
    async with Host(group_quota=GroupQuota(cpu_time=0.01, period=10**9)) as host:
        for field in "wall_time", "idle_time":
            host.spawn(ECHO, quota=Quota(**{field: 10}))
        spinner = host.spawn(SPIN, group="a")
        await until(lambda: host.stats("a").cpu_left == 0)
        await clock.advance(7)
        saved = host.snapshot()
        host.cancel()
    await clock.advance(1000)
    async with Host() as host:
        wall, idle, restored = host.restore(saved)
        await clock.advance(2.9)
        assert (wall.result, idle.result, host.stats("a").cpu_left) == (None, None, 0)
        assert (restored.cpu_time, restored.steps, host.stats().cpu_time) == (
            spinner.cpu_time,
            spinner.steps,
            0,
        )
        await clock.advance(0.2)
        assert [(await process.wait()).reason for process in (wall, idle)] == ["wall_time", "idle_time"]
        host.cancel()


@pytest.mark.anyio
async def test_the_restoring_host_keeps_its_own_limits(clock):
    async with Host(ticked=True, group_quota=GroupQuota(cpu_time=1)) as old:
        old.set_group_quota("own", GroupQuota(cpu_time=2))
        old.set_group_quota("changed", GroupQuota(cpu_time=3))
        old.spawn(SPIN, group="default")
        saved = old.snapshot()
    async with Host(ticked=True, group_quota=GroupQuota(cpu_time=4), ceiling=Quota(steps=9)) as new:
        new.set_group_quota("changed", GroupQuota(cpu_time=5))
        [process] = new.restore(saved)
        assert [new.stats(group).cpu_left for group in ("default", "own", "changed")] == [4, 2, 5]
        assert process.quota.steps == 9


@pytest.mark.anyio
async def test_streams_and_closed_pipes_come_back_as_pipes():
    async def stalled(data):
        await anyio.sleep_forever()

    async with Host() as host:
        processes = host.spawn(ECHO, stdin="abc", stdout=stalled), host.spawn(FLOOD), host.spawn(ECHO)
        await processes[2].stdout.aclose()
        await until(lambda: "running" not in {process.status for process in processes})
        saved = host.snapshot()
        host.cancel()
    async with Host() as host:
        echo, flood, unread = host.restore(saved)
        assert (flood.status, await echo.ask(), len(flood.read_nowait())) == ("needs_output", "abc", 65536)
        await unread.stdin.send("x")
        assert (await unread.wait()).reason == "io"
        host.cancel()


@pytest.mark.anyio
async def test_a_shared_playfield_is_saved_once():
    program = Program(SPIN, Dialect(width=1000, height=1000))
    async with Host(ticked=True) as host:
        for _ in range(100):
            host.spawn(program)
        assert len(saved := host.snapshot()) < 1_200_000
        assert {process.program for process in host.restore(saved)} == {program}


def forgeries():
    header = header_of(VERSION_1)
    first, last = header["programs"]
    bad = (-1, [[1]], {"a": 1}, float("nan"))
    headers = [{key: value for key, value in header.items() if key != missing} for missing in header]
    headers += [{**header, key: value} for key in header for value in bad]
    headers += [{**header, "programs": [first, {**last, key: value}]} for key in last for value in bad[1:]]
    headers += [{**header, "programs": [last, first, first, first]}, {**header, "sizes": [2**70]}]
    headers += [{**header, "spawned": 10**4299}]
    for text in [json.dumps(forged).encode() for forged in headers] + [b"[" * 50_000]:
        yield with_header(VERSION_1, text)


def header_of(data):
    return json.loads(data[28 : 28 + struct.unpack_from("<Q", data, 12)[0]])


def with_header(data, text):
    size = struct.unpack_from("<Q", data, 12)[0]
    body = data[:12] + struct.pack("<Q", len(text)) + data[20:28] + text + data[28 + size : -32]
    return body + hashlib.sha256(body).digest()


@pytest.mark.anyio
@pytest.mark.parametrize("waiting", ["needs_input", "needs_output"])
@pytest.mark.parametrize(
    ("source", "stdin"), [("~.@", "A"), ("&.@", "65 "), ('"A".@', None), ("~1+$88*1+.@", "")]
)
async def test_a_saved_wait_that_nothing_would_end_is_not_believed(source, stdin, waiting):
    async with Host(ticked=True) as host:
        host.spawn(source, stdin=stdin)
        header = header_of(saved := host.snapshot())
    header["programs"][0]["waiting"], header["spawned"] = waiting, 2**63 - 1
    async with Host(ticked=True) as host:
        [process] = host.restore(with_header(saved, json.dumps(header).encode()))
        await host.tick(100)
        assert (process.status, process.read_nowait()) == ("halted", b"65 ")
        host.spawn("@")
        assert len(host.restore(host.snapshot())) == 1


@pytest.mark.anyio
@pytest.mark.parametrize("sent", [b"", b"\xe2\x82"])
async def test_a_real_wait_is_restored_as_one(sent):
    async with Host(ticked=True) as host:
        host.spawn(Program("~.@", "unicode")).stdin.send_nowait(sent)
        await host.tick(10)
        assert host.restore(host.snapshot())[0].status == "needs_input"


@pytest.mark.anyio
async def test_damaged_data_spawns_nothing():
    damaged = [VERSION_1[:size] for size in range(0, len(VERSION_1), 37)]
    damaged += [VERSION_1[:at] + b"\xff" + VERSION_1[at + 1 :] for at in range(0, len(VERSION_1), 37)]
    async with Host() as host:
        for data in *damaged, *forgeries():
            with pytest.raises(SnapshotError):
                host.restore(data, calls={"A": HostCall(print)})
        assert (host.processes, host.stats("ann").cpu_left) == ((), None)


@pytest.mark.anyio
async def test_a_restore_that_cannot_finish_changes_nothing():
    calls = {"A": HostCall(print)}
    async with Host(ticked=True, max_programs=1) as small, Host(ticked=True) as host:
        with pytest.raises(HostFullError):
            small.restore(VERSION_1, calls=calls)
        with pytest.raises(ValueError, match="must bind 'A', which 'program-2'"):
            host.restore(VERSION_1)
        with pytest.raises(KeyError, match="program-2"):
            host.restore(VERSION_1, calls={}.__getitem__)
        assert (small.processes, host.processes, host.stats("ann").cpu_left) == ((), (), None)
        host.restore(VERSION_1, calls=lambda name: calls)
        with pytest.raises(HostFullError, match="'ann'"):
            host.restore(VERSION_1, calls=calls)
        assert len(host.processes) == 2


@pytest.mark.anyio
async def test_misuse_is_named():
    async with Host(ticked=True) as host:
        with pytest.raises(SnapshotError, match=r"open it with Machine\.restore"):
            host.restore(Machine("@").snapshot())
        with pytest.raises(SnapshotError, match=r"open it with Host\.restore"):
            Machine.restore(host.snapshot())
        saver = host.spawn("S", calls={"S": HostCall(lambda bot: host.snapshot())})
        await host.tick(1)
        assert "middle of a tick" in str(saver.result)
        host.spawn("@", group=("a", 1))
        with pytest.raises(TypeError, match=r"group \('a', 1\) is a tuple"):
            host.snapshot()


@pytest.mark.anyio
async def test_bytes_half_way_down_a_pipeline_are_saved_once():
    async with Host() as host:
        (second := host.spawn(ECHO)).pause()
        await second.stdin.send(b"x" * 65530)
        host.spawn('"JIHGFEDCBA",,,,,,,,,,~@', stdout=second.stdin)
        await until(lambda: b"xABCDEF" in second.snapshot())
        _, first = host.restore(host.snapshot())
        assert first.read_nowait() == b"GHIJ"
        host.cancel()


@pytest.mark.anyio
async def test_rewinding_a_host_does_not_charge_a_group_twice(clock):
    async with Host(group_quota=GroupQuota(cpu_time=9)) as host:
        await host.run("@", group="a")
        left = host.stats("a").cpu_left
        host.restore(host.snapshot())
        assert host.stats("a").cpu_left == left < 9


@pytest.mark.anyio
async def test_a_saved_default_stays_a_default(clock):
    saved = None
    for own, expected in (1, 1), (None, 1), (5, 5):
        async with Host(ticked=True, group_quota=own and GroupQuota(cpu_time=own)) as host:
            _ = host.restore(saved) if saved else host.spawn(SPIN, group="a")
            assert host.stats("a").cpu_left == expected
            saved = host.snapshot()
