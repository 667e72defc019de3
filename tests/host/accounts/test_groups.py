"""Limits for a tenant, on a clock that the test sets."""

import gc

import pytest

from asyncbef import GroupQuota, Host, HostFullError, Machine, Quota
from asyncbef.host.groups import Account
from tests.support import ECHO, SPIN, passes, until

pytestmark = pytest.mark.anyio
SMALL = GroupQuota(cpu_time=0.01, period=100)


async def run_dry(host, group):
    await until(lambda: host.stats(group).cpu_left == 0)


async def test_a_dry_group_takes_no_turns_until_it_has_refilled(clock):
    async with Host(group_quota=SMALL) as host:
        crowd = [host.spawn(SPIN, group="a") for _ in range(20)] + [echo := host.spawn(ECHO, group="a")]
        await run_dry(host, "a")
        dry = host.stats("a")
        await echo.stdin.send(b"x")
        late = host.spawn(SPIN, group="a")
        assert (await host.run("1.@", group="b")).ok
        await passes(50)
        assert (host.stats("a").turns, late.steps, crowd[0].status) == (dry.turns, 0, "running")
        assert dry.cpu_time >= 0.01

        # Its debt, and then half an allowance.
        await clock.advance(100 * (dry.cpu_time / 0.01 - 1) + 50)
        await until(lambda: host.stats("a").turns > dry.turns)
        await run_dry(host, "a")
        assert host.stats("a").cpu_time - dry.cpu_time >= 0.005
        host.cancel()


async def test_wall_time_runs_on_in_a_dry_group(clock):
    async with Host(group_quota=GroupQuota(cpu_time=0)) as host:
        process = host.spawn("@", group="a", quota=Quota(wall_time=5))
        await clock.advance(6)
        assert ((await process.wait()).reason, process.steps) == ("wall_time", 0)


async def test_a_new_quota_takes_effect_at_once_and_refills_nothing(clock):
    host = Host()
    host.set_group_quota("a", SMALL)
    async with host:
        process = host.spawn(SPIN, group="a")
        await run_dry(host, "a")
        host.set_group_quota("a", SMALL)
        assert host.stats("a").cpu_left == 0
        host.set_group_quota("a", GroupQuota(cpu_time=1000))
        assert host.stats("a").cpu_left == pytest.approx(1000 - process.cpu_time)
        steps = process.steps
        await until(lambda: process.steps > steps)
        host.set_group_quota("a", GroupQuota(cpu_time=0))
        steps = process.steps
        await passes(20)
        assert process.steps == steps
        host.set_group_quota("a", None)
        await until(lambda: process.steps > steps)
        assert host.stats("a").cpu_left is None
        host.cancel()


async def test_use_outlives_the_last_program_and_the_block(clock):
    async with (host := Host(group_quota=GroupQuota(cpu_time=100, period=100))):
        result = await host.run(SPIN, group="a", quota=Quota(cpu_time=0.01))
    async with host:
        stats = host.stats("a")
        assert stats.cpu_left == pytest.approx(100 - result.cpu_time)
        assert (stats.steps, stats.statuses["quota_exceeded"], host.stats("b").steps) == (result.steps, 1, 0)
        await clock.advance(99)
        assert (host.stats("a").cpu_left, host.stats().cpu_left) == (100, None)


async def test_groups_that_have_worn_off_are_forgotten(clock):
    def accounts():
        gc.collect()
        return sum(isinstance(thing, Account) for thing in gc.get_objects())

    before = accounts()
    async with Host(group_quota=GroupQuota(cpu_time=1)) as host:
        for group in range(1500):
            await host.run("@", group=group)
        assert accounts() - before == 1500
        await clock.advance(60)
        await passes(5000)  # a pass handles at least one deadline; counting in each would take minutes
        assert accounts() - before == 1000


async def test_a_full_group_is_named():
    async with Host(group_quota=GroupQuota(programs=2)) as host:
        first, _ = host.spawn(SPIN, group="ann"), host.spawn(SPIN, group="ann")
        with pytest.raises(HostFullError, match=r"'ann'.*programs=2"):
            host.spawn(SPIN, group="ann")
        for group in "bob", None, None, None:
            host.spawn(SPIN, group=group)
        first.cancel()
        assert host.spawn(SPIN, group="ann").group == "ann"
        host.cancel()


async def test_groups_share_by_weight():
    async with Host(yield_every=10) as host:
        light, heavy = host.spawn(SPIN, group=1), host.spawn(SPIN, group=2)
        host.set_group_quota(2, GroupQuota(weight=3))
        await until(lambda: light.steps >= 1000)
        host.cancel()
    assert heavy.steps == pytest.approx(3000, abs=40)


async def test_a_dry_group_sits_out_ticks(clock):
    async with Host(ticked=True, group_quota=SMALL) as host:
        limited, free = host.spawn(SPIN, group="a"), host.spawn(SPIN)
        await host.tick(lambda bot: 10**15 if bot is limited else 5)
        steps = limited.steps
        await host.tick(5)
        assert (limited.steps, free.steps) == (steps, 10)
        await clock.advance(10**6)
        await host.tick(5)
        assert limited.steps == steps + 5


async def test_no_program_passes_the_ceiling():
    async with Host(quota=Quota(steps=500), ceiling=Quota(steps=100, cpu_time=9)) as host:
        assert (await host.run(SPIN)).steps == 100
        assert (await host.run(SPIN, quota=Quota(steps=7))).steps == 7
        assert (await host.run(Machine(SPIN, quota=Quota(steps=900)))).steps == 100
        assert host.spawn(SPIN, quota=Quota(output=10)).quota == Quota(steps=100, cpu_time=9, output=10)


@pytest.mark.parametrize(
    ("misuse", "words"),
    [
        (lambda: GroupQuota(cpu_time=-1), "cpu_time"),
        (lambda: GroupQuota(period=0), "period"),
        (lambda: GroupQuota(programs=1.5), "programs"),
        (lambda: GroupQuota(weight=0), "weight"),
        (lambda: Host(group_quota=Quota()), "GroupQuota"),
        (lambda: Host(ceiling=5), "ceiling"),
        (lambda: Host().set_group_quota(None, SMALL), "no group"),
        (lambda: Host().stats([]), "hashable"),
    ],
)
async def test_misuse_is_named(misuse, words):
    with pytest.raises((TypeError, ValueError), match=words):
        misuse()
