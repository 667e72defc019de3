"""Bots, tenants and saved hosts. With lupa installed, a tick is compared with Lua's."""

import gc
import time
from importlib.util import find_spec
from statistics import median

import anyio

from asyncbef import GroupQuota, Host, HostCall, Program
from tests.benchmarks.hosting import BUSY
from tests.benchmarks.report import milliseconds, on_each_backend, resident_bytes, timed

BOT = ">SMv\n^  <"
OVER_LUA = "a tick's time, over Lua's"
# The same bots as coroutines with no limit on their steps. The loop over them is in Lua too.
LUA = """
function(count, sense, move)
    local bots = {}
    for id = 1, count do
        bots[id] = coroutine.wrap(function()
            while true do
                move(id, sense(id))
                coroutine.yield()
            end
        end)
    end
    return function()
        for id = 1, count do bots[id]() end
    end
end
"""


class World:
    def __init__(self):
        self.distance = 0

    def sense(self, bot):
        return 1, 2

    def move(self, bot, dx, dy):
        self.distance += dx + dy

    @property
    def calls(self):
        return {"S": HostCall(self.sense, pushes=2), "M": HostCall(self.move, pops=2, ends_turn=True)}


class IdleWorld(World):
    """Its functions do nothing, so that only the cost of calling them is left."""

    def move(self, bot, dx, dy):
        pass


async def idle_bots_beside_lua():
    ratio = (await bots_beside_lua(IdleWorld)).get(OVER_LUA, "needs lupa")
    return {f"{OVER_LUA}, with functions that do nothing": ratio}


async def bots_that_all_differ(count=1000, rounds=300):
    times = {}
    for kind, source in ("differ", lambda number: f"{BOT}\n{number}"), ("alike", lambda number: BOT):
        async with Host(ticked=True) as host:
            for number in range(count):
                host.spawn(source(number), calls=World().calls)
            start = time.perf_counter()
            for _ in range(rounds):
                await host.tick(100)
            times[kind] = time.perf_counter() - start
    return {
        "a tick of bots that all differ, over one of equal bots": f"{times['differ'] / times['alike']:.1f}"
    }


async def bots_beside_lua(world=World, count=1000, rounds=300):
    ours, theirs, lua_tick = world(), world(), None
    if find_spec("lupa"):
        from lupa import LuaRuntime

        lua_tick = LuaRuntime(unpack_returned_tuples=True).eval(LUA)(count, theirs.sense, theirs.move)
    times, lua_times = [], []
    async with Host(ticked=True) as host:
        for _ in range(count):
            host.spawn(BOT, calls=ours.calls)
        for _ in range(rounds):
            start = time.perf_counter()
            await host.tick(100)
            times.append(time.perf_counter() - start)
            if lua_tick:
                lua_times.append(timed(lua_tick)[0])
        steps = {bot.steps for bot in host.processes}
    moved = (ours.distance, theirs.distance) == (3 * count * rounds, 3 * count * len(lua_times))
    if steps != {8 * rounds - 5} or not (moved or world is IdleWorld):
        raise SystemExit("the bots have not moved once in each tick")
    figures = {f"a tick of {count:,} bots that sense and move": milliseconds(median(times))}
    if lua_tick:
        figures["the same in Lua coroutines, through lupa"] = f"{median(lua_times) * 1000:.2f} ms"
        figures[OVER_LUA] = f"{median(a / b for a, b in zip(times, lua_times, strict=True)):.1f}"
    return figures


async def many_hosts(count=200, seconds=4):
    async def keep_busy(kind):
        async with Host(ticked=kind != "not ticked") as host:
            hosts.append(host)
            for _ in range(4):
                host.spawn(
                    BOT if kind == "short ticks" else BUSY,
                    calls=World().calls if kind == "short ticks" else None,
                )
            while kind != "not ticked":
                await host.tick(100 if kind == "short ticks" else 2_000_000)

    figures = {}
    for kind in "not ticked", "long ticks", "short ticks":
        hosts, lateness = [], []
        async with anyio.create_task_group() as tasks:
            for _ in range(count):
                tasks.start_soon(keep_busy, kind)
            await anyio.sleep(1.5)
            before, end = [host.stats().cpu_time for host in hosts], time.perf_counter() + seconds
            while (start := time.perf_counter()) < end:
                await anyio.sleep(0.001)
                lateness.append(time.perf_counter() - start - 0.001)
            used = [host.stats().cpu_time - first for host, first in zip(hosts, before, strict=True)]
            tasks.cancel_scope.cancel()
        figures[f"a 1 ms timer's lateness beside {count} busy hosts, {kind} (p99)"] = milliseconds(
            sorted(lateness)[len(lateness) * 99 // 100]
        )
        figures[f"the least time that one got, over the median, {kind}"] = f"{min(used) / median(used):.2f}"
    return figures


async def allowance(cpu_time=0.2, period=1, periods=3):
    async with Host() as host:
        host.set_group_quota("tenant", GroupQuota(cpu_time=cpu_time, period=period))
        for _ in range(50):
            host.spawn(BUSY, group="tenant")
        host.spawn(BUSY)
        start = time.perf_counter()
        await anyio.sleep(period * periods)
        # It starts with a full allowance.
        due = cpu_time * (1 + (time.perf_counter() - start) / period)
        used = host.stats("tenant").cpu_time
        host.cancel()
    return {"a group's CPU time over three periods, over its allowance": f"{used / due:.3f}"}


async def passing_groups(count=1_000_000, batch=1000):
    program, sizes = Program("@"), []
    # Under `auto`, LLVM would be loaded halfway through, and its 80 MB would look like a leak.
    async with Host(group_quota=GroupQuota(cpu_time=1), engine="interpreter") as host:
        for first in range(0, count, batch):
            for process in [host.spawn(program, group=group) for group in range(first, first + batch)]:
                (await process.communicate()).check()
            if first + batch in (count // 10, count):
                gc.collect()
                sizes.append(resident_bytes())
    return {"change in memory from 100,000 groups to a million": f"{(sizes[1] - sizes[0]) / 1e6:+.1f} MB"}


async def saving():
    figures = {}
    for count in 10_000, 40_000:
        world = World()
        async with Host(ticked=True) as old, Host(ticked=True) as new:
            calls = world.calls
            for number in range(count):
                # Half of them keep a count in their playfield, which is then saved for each.
                old.spawn(
                    BOT if number % 2 else ">SM09g1+09pv\n^          <", calls=calls, group=number % 100
                )
            await old.tick(100)
            await old.tick(100)
            saved, data = timed(old.snapshot)
            restored, _ = timed(new.restore, data, calls=calls)
            await new.tick(100)
            if world.distance != 9 * count:
                raise SystemExit("the restored bots have not moved")
        figures[f"saving {count:,} bots"] = f"{saved:.2f} s, {len(data) / 1e6:.0f} MB"
        figures[f"restoring those {count:,}"] = f"{restored:.2f} s"
    return figures


def measure():
    on_each_backend(
        "Games and tenants",
        [
            bots_beside_lua,
            idle_bots_beside_lua,
            bots_that_all_differ,
            many_hosts,
            allowance,
            saving,
            passing_groups,
        ],
    )
