from contextlib import asynccontextmanager
from itertools import pairwise

import anyio
import pytest

from asyncbef import BefungeError, Quota
from examples.chat_bot import LONGEST_POST, Bot
from tests.support import ECHO, FLOOD, ROOT
from tests.test_examples import run_script


def test_it_runs_with_no_arguments(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")  # as a pipe has on Windows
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
        for message in "no script yet", "!bf &.", "!bf &2*.", "!bf " + "x" * 20_000:
            await bot.hear("user", message)
        assert (await posts.receive())[1].startswith("@user Sorry, ")
        await bot.hear("user", "21")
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


@pytest.mark.anyio
@pytest.mark.parametrize(
    "message, post",
    [
        ("!bf 12+@", "@user [The program halted at (3, 0) after 4 steps.]"),
        ("!bf 1,@", "@user [The program halted at (2, 0) after 3 steps.]"),
        ('!bf " ",@', "@user [The program halted at (4, 0) after 5 steps.]"),
        ("!bf```7.@```", "@user 7"),
        ("!bf```befunge\nv\n>7.@\n```", "@user 7"),
        ("!bf \r\nv\r\n>7.@", "@user 7"),
        ("!bf try this\n```\n7.@\n```\nthanks", "@user 7"),
        ("!bf is ```7.@``` like ```8.@```?", "@user 7"),
        ("!bf 1. this\n   ```\n   v\n   >01g.@\n   ```", "@user 62"),
        ("!bf ```21`.@`````", "@user 1"),
        ('!bf ````"```",,,@```` prints a fence', "@user ```"),
        ("!bf 21`.@", "@user 1"),
        ('!bf 55+"cb"55+"a ",,,,,,@', "@user\n a\nbc"),
        ("!bf 7.55+,@", "@user 7"),
    ],
)
async def test_the_answer_to_a_script(tmp_path, message, post):
    async with chatting(tmp_path) as (bot, posts):
        await bot.hear("user", message)
        assert (await posts.receive())[1] == post


@pytest.mark.anyio
async def test_a_script_that_halts_on_its_input_says_so(tmp_path):
    async with chatting(tmp_path) as (bot, posts):
        await bot.hear("user", '!bf "?",~@')
        assert (await posts.receive())[1] == "@user ?"
        await bot.hear("user", "!bfg is no command")
        assert "halted" in (await posts.receive())[1]


async def until_idle(bot):
    for script in bot.host.processes:
        await script.wait()
    await anyio.wait_all_tasks_blocked()


@pytest.mark.anyio
@pytest.mark.parametrize(
    "message", ["!bf 1.@\t", "!bf 1.@", "!bf " + "x" * 20_000], ids=["warning", "output", "refusal"]
)
async def test_many_messages_take_one_place_in_the_queue(tmp_path, message):
    send, posts = anyio.create_memory_object_stream()  # a post waits until the test takes it
    with send, posts, anyio.fail_after(30):
        async with (bot := Bot(send.send, 0)).running(tmp_path / "saved"), anyio.create_task_group() as tasks:
            for user, text in [*[("noisy", message)] * 20, ("quiet", "!bf 7.@"), ("noisy", "!bf 8.@")]:
                tasks.start_soon(bot.hear, user, text)  # as a chat library does
                await anyio.wait_all_tasks_blocked()
                await until_idle(bot)
            assert (await posts.receive()).startswith("@noisy ")
            assert [await posts.receive(), await posts.receive()] == ["@noisy 8", "@quiet 7"]


@pytest.mark.anyio
async def test_output_that_waits_for_its_turn_is_saved(tmp_path):
    async with chatting(tmp_path, pause=3600) as (bot, posts):
        await bot.hear("first", "!bf 1.@")
        await posts.receive()
        await bot.hear("second", "!bf 2.&@")
        while bot.host.processes[0].status != "needs_input":
            await anyio.wait_all_tasks_blocked()
        await anyio.wait_all_tasks_blocked()
    async with chatting(tmp_path) as (bot, posts):
        assert (await posts.receive())[1] == "@second 2"


@pytest.mark.anyio
async def test_a_cancelled_bot_saves_its_scripts(tmp_path):
    with anyio.CancelScope() as scope:
        async with chatting(tmp_path) as (bot, posts):
            await bot.hear("user", '!bf "?",&2*.@')
            await posts.receive()
            scope.cancel()
            with anyio.CancelScope(shield=True):  # the host has every chance to see it first
                await anyio.wait_all_tasks_blocked()
    async with chatting(tmp_path) as (bot, posts):
        await bot.hear("user", "21")
        assert (await posts.receive())[1] == "@user 42"


@pytest.mark.anyio
async def test_a_save_that_cannot_be_read_is_left_alone(tmp_path):
    (tmp_path / "saved").write_bytes(b"damaged")
    with pytest.RaisesGroup(BefungeError):
        async with chatting(tmp_path):
            pass
    assert (tmp_path / "saved").read_bytes() == b"damaged"


@pytest.mark.anyio
async def test_each_message_gets_a_quota_of_its_own(tmp_path, monkeypatch):
    monkeypatch.setattr("examples.chat_bot.QUOTA", Quota(output=5))
    async with chatting(tmp_path) as (bot, posts):
        await bot.hear("user", "!bf &.")
        for number in range(100, 110):
            await bot.hear("user", str(number))
            assert (await posts.receive())[1] == f"@user {number}"
