"""Ending a turn, a budget for each bot, strings in calls, and a bot's playfield."""

import pytest
from anyio.lowlevel import checkpoint

from asyncbef import Host, HostCall, Machine, Program, Quota
from tests.support import ECHO, FLOOD, SPIN, until

pytestmark = pytest.mark.anyio


@pytest.mark.parametrize("awaits", [False, True])
async def test_a_call_ends_its_part_in_the_tick(engine, awaits):
    def move(bot, way):
        moves.append((bot.name, way))
        return checkpoint() if awaits else None

    moves, sent, calls = [], [], {"M": HostCall(move, pops=1, ends_turn=True)}
    async with Host(ticked=True, engine=engine) as host:
        first = host.spawn("7.1M2M@", name="a", calls=calls, stdout=sent.append)
        host.spawn("3M4M@", name="b", calls=calls)
        await host.tick(100)
        assert (moves, sent, first.steps, first.status) == ([("a", 1), ("b", 3)], [b"7 "], 4, "running")
        await host.tick(100)
        assert moves[2:] == [("a", 2), ("b", 4)]


async def test_outside_ticks_it_ends_the_turn():
    names, calls = [], {"M": HostCall(lambda bot: names.append(bot.name), ends_turn=True)}
    async with Host(yield_every=100) as host:
        for name in "ab":
            host.spawn("MMM@", name=name, calls=calls)
    assert "".join(names) == "ababab"


async def test_each_bot_has_a_budget():
    async with Host(ticked=True) as host:
        bots = [host.spawn(SPIN, weight=weight) for weight in (1, 2, 30)]
        await host.tick(lambda bot: int(bot.weight) - 1)
        assert [bot.steps for bot in bots] == [0, 1, 29]
        with pytest.raises(ValueError, match="steps for program-3 must be 0 or more"):
            await host.tick(lambda bot: 5 - bot.steps)
        await host.tick(1)
        assert [bot.steps for bot in bots] == [1, 2, 30]


async def test_strings_pass_both_ways(engine):
    calls = {"T": HostCall(lambda bot, count, word: word.upper() * count, pops=(int, str), pushes=str)}
    async with Host(engine=engine) as host:
        assert (await host.run(Program('20"éh"T>:#,_@', "unicode"), calls=calls)).text == "HÉHÉ"


async def test_a_string_with_no_end_is_a_fault_and_not_a_long_step():
    machine = Machine("1" * 80, calls={"T": (str, 0)})
    machine.run(70_000)
    machine.set_cell(*machine.position, ord("T"))
    async with Host() as host:
        result = await host.run(machine, calls={"T": HostCall(print, pops=str)})
    assert (result.reason, "65,535" in str(result)) == ("call", True)


async def test_a_process_shows_its_machine():
    program, quota = Program("12v\n  ~"), Quota(steps=99)
    async with Host(ticked=True) as host:
        bot = host.spawn(program, quota=quota, group="red", weight=2)
        await host.tick(9)
    assert (bot.program, bot.quota, bot.group, bot.weight) == (program, quota, "red", 2)
    assert (bot.stack, bot.position, bot.cell(2, 1), bot.cell(-1, 0)) == ((1, 2), (2, 1), ord("~"), 0)


async def test_a_write_reaches_hot_code_on_the_next_step(engine):
    program, steps = Program(">1+v\n^  <"), 8 * (2_000 if engine == "interpreter" else 3_000_000)
    async with Host(ticked=True, engine=engine) as host:
        bot, twin = host.spawn(program), host.spawn(program)
        await host.tick(steps + 1)
        bot.set_cell(1, 0, ord("5") + 256)
        await host.tick(7 + 8000)
    assert (bot.stack, twin.stack) == ((steps // 8 + 5005,), (steps // 8 + 1001,))


@pytest.mark.parametrize("awaits", [False, True])
@pytest.mark.parametrize("laps", [1, 5000], ids=["cold", "hot"])
async def test_a_call_can_write_over_itself_and_the_next_cell(engine, laps, awaits):
    def write(bot):
        bot.set_cell(4, 0, ord("9"))
        bot.set_cell(5, 0, ord("."))
        bot.set_cell(6, 0, ord("@"))
        return 7

    async def write_later(bot):
        await checkpoint()
        return write(bot)

    def call(bot, lap):
        return 0 if lap < laps else write_later(bot) if awaits else write(bot)

    machine = Machine(">1+:A$v\n^     <", quota=Quota(steps=100_000))
    async with Host(engine=engine) as host:
        result = await host.run(machine, calls={"A": HostCall(call, pops=1, pushes=1)})
    assert (result.status, result.text, result.steps) == ("halted", "7 ", 14 * (laps - 1) + 7)
    if laps > 1 and engine != "interpreter":
        assert machine.steps_by_engine["interpreter"] < machine.steps * 0.75


@pytest.mark.parametrize(
    ("source", "status"), [("&", "needs_input"), (ECHO, "needs_input"), (FLOOD, "needs_output")]
)
async def test_writing_over_an_instruction_that_waits_wakes_the_program(source, status):
    async with Host() as host:
        bot = host.spawn(source)
        await bot.stdin.send("12")
        await until(lambda: bot.status == status)
        bot.set_cell(*bot.position, ord("@"))
        assert (await bot.wait()).ok


@pytest.mark.parametrize(
    ("args", "error"),
    [
        ((80, 0, 1), ValueError),
        ((0, -1, 1), ValueError),
        ((0, 0, 2**63), ValueError),
        ((0, 0, "a"), TypeError),
    ],
)
async def test_a_bad_write_is_refused(args, error):
    machine = Machine("1")
    with pytest.raises(error):
        machine.set_cell(*args)
    assert machine.cell(0, 0) == ord("1")


async def test_a_write_to_an_ended_process_leaves_its_machine_alone():
    async with Host() as host:
        (first := host.spawn(machine := Machine("&.@"))).cancel()
        second = host.spawn(machine)
        await second.ask()
        first.set_cell(0, 0, ord("7"))
        assert await second.ask("5 ") == "5 "


async def test_a_closed_stdout_faults_on_the_very_next_write(engine):
    async with Host(ticked=True, engine=engine) as host:
        bot = host.spawn(machine := Machine(FLOOD))
        await host.tick(12_000)
        await bot.stdout.aclose()
        await host.tick(12_000)
        assert (bot.result.reason, bot.steps) == ("io", 12_004)
    assert machine.run(12) == "running"
