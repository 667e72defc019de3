from contextlib import asynccontextmanager
from itertools import pairwise

import anyio
import pytest

from examples.chat_bot import LONGEST_POST, Bot
from tests.support import ECHO, FLOOD, ROOT
from tests.test_examples import run_script


def test_it_runs_with_no_arguments(tmp_path):
    printed = run_script(ROOT / "examples/chat_bot.py", tmp_path)
    assert printed.startswith("@greeter Héllo ☺\n@spinner [")
    assert "\n@hoarder Sorry, " in printed
    assert printed.endswith("@adder ?\n@adder 40\n@adder 42\n")


@asynccontextmanager
async def chatting(folder, pause=0):
    send, posts = anyio.create_memory_object_stream(100)
    bot = Bot(lambda text: send.send((anyio.current_time(), text)), pause)
    with send, posts, anyio.fail_after(30):
        async with bot.running(folder / "saved"):
            yield bot, posts


@pytest.mark.anyio
async def test_a_new_script_ends_the_last_in_silence_and_a_refused_one_does_not(tmp_path):
    async with chatting(tmp_path) as (bot, posts):
        for message in "no script yet", "!bf &.", "!bf &2*.", "!bf " + "x" * 20_000, "21":
            await bot.hear("user", message)
        assert (await posts.receive())[1].startswith("@user Sorry, ")
        assert (await posts.receive())[1] == "@user 42"
        assert len(bot.host.processes) == 1


@pytest.mark.anyio
async def test_too_much_input_is_refused(tmp_path):
    async with chatting(tmp_path) as (bot, posts):
        await bot.hear("user", f"!bf {ECHO}")
        await bot.hear("user", "x" * 70_000)
        assert "too much input" in (await posts.receive())[1]


@pytest.mark.anyio
async def test_a_post_is_cut_between_characters(tmp_path):
    async with chatting(tmp_path) as (bot, posts):
        await bot.say("user", "☺" * 1000)
        assert (await posts.receive())[1] == "@user " + "☺" * ((LONGEST_POST - 6) // 3)


@pytest.mark.anyio
async def test_floods_from_several_users_share_one_pace(tmp_path):
    async with chatting(tmp_path, pause=0.05) as (bot, posts):
        for user in "abc":
            await bot.hear(user, f"!bf {FLOOD}")
        times, heard = [], set()
        while heard != {"@a", "@b", "@c"}:
            time, text = await posts.receive()
            times.append(time)
            heard.add(text.split()[0])
    assert all(later - earlier > 0.049 for earlier, later in pairwise(times))
