import anyio
import pytest

from asyncbef import Host, Quota
from tests.support import ECHO, FLOOD, passes, until

pytestmark = pytest.mark.anyio


async def test_a_conversation(engine):
    async with Host(engine=engine) as host:
        bot = host.spawn('"?",>&2*.v\n    ^    <')
        assert [await bot.ask(text) for text in ("", "21\n", "", "4", "0 1\n")] == [
            "?",
            "42 ",
            "",
            "",
            "80 2 ",
        ]
        bot.cancel()


async def test_a_reply_that_takes_many_turns_comes_whole():
    async with Host(yield_every=3) as host:
        bot = host.spawn(ECHO)
        assert await bot.ask("several turns") == "several turns"
        bot.cancel()


async def test_no_size_deadlocks_it():
    async with Host() as host:
        bot, text = host.spawn(">~,v\n^  <"), "é" * 150_000
        assert await bot.ask(text) == text
        await bot.stdin.send(b"x" * 60_000)
        assert await bot.ask("y") == "x" * 60_000 + "y"
        bot.cancel()


async def test_it_comes_after_a_send_that_is_waiting():
    async with Host() as host, anyio.create_task_group() as tasks:
        bot = host.spawn(">~,v\n^  <")
        tasks.start_soon(bot.stdin.send, b"x" * 300_000)
        await until(lambda: bot.status == "needs_output")
        assert await bot.ask("y") == "x" * 300_000 + "y"
        bot.cancel()


async def test_a_split_character_waits_for_its_rest():
    async with Host() as host:
        bot = host.spawn(ECHO)
        assert [await bot.ask(part) for part in (b"a\xe2\x82", b"\xac\xe2")] == ["a", "€"]
        await bot.stdin.aclose()
        assert await bot.ask() == "\ufffd"


async def test_an_ending_ends_it():
    async with Host() as host:
        bot = host.spawn(FLOOD, quota=Quota(output=100_000))
        assert await bot.ask("unread") == "x" * 100_000
        assert (await bot.ask("more"), bot.result.reason) == ("", "output")


async def test_it_gathers_no_more_than_communicate(monkeypatch):
    monkeypatch.setattr("asyncbef.core.state.COLLECTED_OUTPUT", 100_000)
    async with Host() as host:
        bot = host.spawn(FLOOD)
        assert (len(await bot.ask()), bot.result.reason) == (100_000, "output")


async def test_cancelling_it_leaves_the_output_in_the_pipe():
    async with Host() as host:
        bot = host.spawn("1.><")
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(bot.ask)
            await until(lambda: bot.steps > 2)
            tasks.cancel_scope.cancel()
        assert (bot.read_nowait(), bot.status) == (b"1 ", "running")
        bot.cancel()


async def test_each_of_several_askers_gets_its_own_reply():
    async def ask(text):
        replies[text] = await bot.ask(text)

    async with Host(yield_every=7) as host:
        bot, replies = host.spawn(ECHO), {}
        async with anyio.create_task_group() as tasks:
            for text in "one", "two", "three":
                tasks.start_soon(ask, text)
        bot.cancel()
    assert replies == {text: text for text in ("one", "two", "three")}


async def test_in_a_ticked_host_it_waits_for_the_ticks():
    async def ask():
        replies.append(await bot.ask("7\n"))

    async with Host(ticked=True) as host, anyio.create_task_group() as tasks:
        bot, replies = host.spawn(">&.v\n^  <"), []
        await host.tick(9)
        tasks.start_soon(ask)
        await passes(9)
        assert replies == []
        await host.tick(99)
        await until(lambda: replies == ["7 "])


async def test_misuse_is_named():
    async with Host() as host:
        with pytest.raises(ValueError, match="needs pipes"):
            await host.spawn("@", stdout=print).ask()
        with pytest.raises(ValueError, match="needs pipes"):
            await host.spawn("@", stdin="").ask("x")
        await (bot := host.spawn("><")).stdin.aclose()
        with pytest.raises(anyio.ClosedResourceError):
            await bot.ask("x")
        with pytest.raises(TypeError, match="text must be"):
            await bot.ask(5)
        bot.cancel()


async def test_asks_that_are_given_up_do_not_pile_input_up():
    async with Host() as host:
        bot = host.spawn("><")
        for _ in range(10):
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(bot.ask, "x" * 60_000)
                await passes(10)
                tasks.cancel_scope.cancel()
        assert 120_000 < len(bot.snapshot()) < 130_000
        bot.cancel()
