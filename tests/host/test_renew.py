"""`Process.renew`, with each limit of a quota, and beside saving, recording, ticks and threads."""

import anyio
import pytest

from asyncbef import Dialect, GroupQuota, Host, HostCall, Machine, Program, Quota
from tests.support import FLOOD, ROOT, SPIN, needs_native, passes, until
from tests.test_recording import play

pytestmark = pytest.mark.anyio

ECHO = Program("~,", Dialect(width=4, height=1))  # four steps, a byte in and a byte out for each request
COUNTS = {"steps": 4 * 300 + 1, "input": 300, "output": 300}


@pytest.mark.parametrize("field", COUNTS)
async def test_each_request_has_its_own_exact_budget(engine, field):
    async with Host(engine=engine, quota=Quota(**{field: COUNTS[field]})) as host:
        bot = host.spawn(ECHO)
        bot.record()
        for _ in range(20):
            bot.renew()
            assert await bot.ask("x" * 299) == "x" * 299
        bot.renew()
        assert await bot.ask("y" * 400) == "y" * 300
    assert (bot.result.reason, bot.steps // 4) == (field, 20 * 299 + 300)
    assert play(bot.recording())[1] == b"x" * 20 * 299 + b"y" * 300


async def test_another_quota_is_held_under_the_ceiling():
    async with Host(ceiling=Quota(steps=100), quota=Quota(steps=5), ticked=True) as host:
        bot = host.spawn(SPIN, quota=Quota(steps=10))
        await host.tick(7)
        with pytest.raises(TypeError, match="quota must be"):
            bot.renew(50)
        bot.renew(Quota(output=3))
        bot.renew()
        await host.tick(1000)
        bot.renew(Quota())
    assert (bot.quota, bot.steps, bot.result.reason) == (Quota(steps=100, output=3), 107, "steps")


@pytest.mark.parametrize("ends_turn", [False, True])
@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize(
    ("quota", "expected"),
    [(Quota(steps=50), ("steps", 8 * 99 + 1 + 50)), (Quota(stack=50), ("stack", 8 * 99 + 1))],
)
async def test_a_call_may_renew_its_own_program(engine, ends_turn, is_async, quota, expected):
    """The quota alone would end it in its third lap. The hundredth call is the last to renew it."""

    def renew(bot):
        if len(bot.stack) <= 99:
            bot.renew(quota if len(bot.stack) == 99 else None)
        return 1

    async def renew_later(bot):
        await passes(1)
        return renew(bot)

    call = HostCall(renew_later if is_async else renew, pushes=1, ends_turn=ends_turn)
    async with Host(engine=engine) as host:
        result = await host.run(">R v\n^  <", quota=Quota(steps=20), calls={"R": call})
    assert (result.reason, result.steps) == expected


async def test_output_that_is_being_gathered_goes_on_being_gathered():
    async with Host() as host:
        calls = {"R": HostCall(lambda bot: bot.renew(Quota(output=100_000)))}
        result = await host.run('R>"x",v\n ^    <', quota=Quota(output=1), calls=calls)
    assert (result.reason, len(result.output)) == ("output", 100_000)


async def test_a_full_pipe_stays_full():
    async with Host(quota=Quota(output=70_000)) as host:
        bot = host.spawn(FLOOD)
        await until(lambda: bot.status == "needs_output")
        bot.renew()
        await passes(10)
        assert len(bot.read_nowait()) == 65_536
        assert len((await bot.communicate()).output) == 70_000


@pytest.mark.parametrize("field", ["wall_time", "idle_time"])
@pytest.mark.parametrize("had_one", [False, True])
async def test_times_count_from_now(clock, field, had_one):
    quota = Quota(**{field: 10})
    async with Host() as host:
        bot = host.spawn(ECHO, quota=quota if had_one else None)
        for _ in range(3):
            await passes(5)
            bot.renew(quota)
            await clock.advance(9)
        assert bot.status == "needs_input"
        await clock.advance(2)
        assert bot.result.reason == field


@pytest.mark.parametrize("is_async", [False, True])
async def test_cpu_time_counts_from_the_middle_of_a_call_and_refills_no_allowance(clock, stopwatch, is_async):
    def work(bot):
        stopwatch.spend(5)
        bot.renew(Quota(cpu_time=2.5))
        stopwatch.spend(1)

    async def work_later(bot):
        work(bot)

    calls = {"R": HostCall(work_later if is_async else work), "W": HostCall(lambda bot: stopwatch.spend(1))}
    async with Host(calls=calls, group_quota=GroupQuota(cpu_time=100)) as host:
        result = await host.run("RWWWW@", group="a")
        assert (result.reason, result.steps, result.cpu_time) == ("cpu_time", 3, 8)
        assert host.stats("a").cpu_left == 92


async def test_renewing_hands_out_no_steps_of_a_rate_and_can_lift_it(clock, stopwatch):
    async with Host() as host:
        bot = host.spawn(SPIN, quota=Quota(rate=6400))
        for _ in range(5):
            await passes(5)
            bot.renew()
        assert bot.steps == 64
        bot.renew(Quota(steps=1000))
        await clock.advance(0)
    assert bot.steps == 1064


async def test_a_rate_that_a_call_sets_is_not_charged_for_earlier_steps(clock, stopwatch):
    async with Host(calls={"R": HostCall(lambda bot: bot.renew(Quota(rate=6400)))}) as host:
        bot = host.spawn(Program("1$" * 2500 + "R><", "wide"))
        await until(lambda: bot.steps)
        await clock.advance(1 / 32)
        assert bot.steps == 5000 + 64 + 200
        host.cancel()


@needs_native
async def test_it_is_exact_with_threads():
    async with Host(threads=2, engine="native", quota=Quota()) as host:
        bots = [host.spawn(SPIN) for _ in range(3)]
        await until(lambda: all(bot.steps > 10**7 for bot in bots))
        before = [bot.steps for bot in bots]
        for bot in bots:
            bot.renew(Quota(steps=30_000_001))
    assert [bot.steps - steps for bot, steps in zip(bots, before, strict=True)] == [30_000_001] * 3


@pytest.mark.parametrize("field", COUNTS)
async def test_a_saved_host_keeps_what_is_left_and_a_snapshot_keeps_no_quota(engine, field):
    async with Host(engine=engine) as old, Host(engine=engine) as new:
        bot = old.spawn(ECHO, quota=Quota(**{field: COUNTS[field]}))
        for count in 250, 100:
            bot.renew()
            await bot.ask("x" * count)
        [copy] = new.restore(old.snapshot())
        machine = Machine.restore(bot.snapshot(), quota=bot.quota)
        assert [await each.ask("y" * 400) for each in (bot, copy)] == ["y" * 200] * 2
    machine.feed("y")
    assert (machine.run(9), machine.take_output()) == ("quota_exceeded", b"")


async def test_a_saved_host_keeps_the_times_that_are_left(clock, stopwatch):
    calls = {"W": HostCall(lambda bot: stopwatch.spend(1))}
    async with Host(calls=calls) as old, Host(calls=calls) as new:
        bots = [old.spawn("~W", quota=quota) for quota in (Quota(cpu_time=4.5), Quota(wall_time=10))]
        await bots[0].ask("xxxx")
        await clock.advance(8)
        for bot in bots:
            bot.renew()
        await bots[0].ask("xx")
        await clock.advance(3)
        worker, waiter = new.restore(old.snapshot())
        old.cancel()
        await worker.ask("x" * 9)
        await clock.advance(6)
        assert (worker.result.reason, worker.cpu_time, waiter.result) == ("cpu_time", 9, None)
        await clock.advance(2)
        assert waiter.result.reason == "wall_time"


async def test_a_version_2_saved_host_opens_whole():
    """It was renewed after 40 bytes, and has used 3 of its 10 since."""
    async with Host() as host:
        [bot] = host.restore((ROOT / "tests/fixtures/host-v2.bin").read_bytes())
        with anyio.fail_after(20):
            assert (bot.steps, await bot.ask("y" * 20), bot.result.reason) == (4 * 43, "y" * 7, "output")
