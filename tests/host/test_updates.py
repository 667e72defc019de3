import gc
import weakref
from contextvars import Context, ContextVar

import anyio
import pytest

from asyncbef import Dialect, GroupQuota, Host, HostCall, HostFullError, Process, Program
from asyncbef.host.host import core_of
from asyncbef.host.ticks import queue as ticks
from tests.support import ECHO, HELLO, SPIN, passes, until

pytestmark = pytest.mark.anyio


async def follow(updates, log):
    async for process in updates:
        log.append((process.name, process.read_nowait(), process.status.done))


async def test_each_program_comes_with_new_output_and_once_at_its_end():
    log = []
    async with anyio.create_task_group() as tasks, Host() as host:
        tasks.start_soon(follow, host.updates(), log)
        echo, silent = host.spawn(ECHO, name="echo"), host.spawn(SPIN, name="silent")
        for text in "a", "b":
            await echo.stdin.send(text)
            await until(lambda text=text: ("echo", text.encode(), False) in log)
        await host.spawn(HELLO, name="streamed", stdout=lambda data: None).wait()
        silent.cancel()
        await echo.stdin.aclose()
    assert log[2:] == [("streamed", b"", True), ("silent", b"", True), ("echo", b"", True)]


async def test_it_begins_with_unread_output_and_merges_updates():
    async with Host() as host:
        ended, echo, _ = host.spawn(HELLO), host.spawn(ECHO), host.spawn("~")
        await echo.stdin.send("a")
        await until(lambda: ended.status.done and echo.status == "needs_input" and echo.steps)
        updates = host.updates()
        for _ in range(3):
            await echo.stdin.send("b")
            await passes(5)
        assert [await anext(updates), await anext(updates)] == [ended, echo]
        last = host.spawn("@")
        assert await anext(updates) is last  # the echo's output is unread, but not new
        host.cancel()


async def test_output_that_is_being_gathered_is_left_alone():
    log = []
    async with anyio.create_task_group() as tasks, Host(yield_every=3) as host:
        tasks.start_soon(follow, host.updates(), log)
        echo = host.spawn(ECHO, name="echo")
        assert await echo.ask("asked") == "asked"
        assert (await host.run(HELLO, name="run")).text == "hello"
        assert (await echo.communicate("last")).text == "last"
    assert log == [("run", b"", True), ("echo", b"", True)]


async def test_output_left_by_a_cancelled_ask_is_an_update():
    async with Host() as host:
        updates, process = host.updates(), host.spawn("1.><")
        async with anyio.create_task_group() as tasks:
            process.pause()
            tasks.start_soon(process.ask)
            await passes(5)
            process.resume()
            await until(lambda: process.steps)
            tasks.cancel_scope.cancel()
        assert (await anext(updates)).read_nowait() == b"1 "
        host.cancel()


async def test_in_a_ticked_host_output_comes_after_the_tick():
    log = []
    async with anyio.create_task_group() as tasks, Host(ticked=True) as host:
        tasks.start_soon(follow, host.updates(), log)
        host.spawn("1.W2.><", name="bot", calls={"W": HostCall(lambda process: passes(20))})
        await host.tick(20)
        await until(lambda: log)
    assert log == [("bot", b"1 2 ", False), ("bot", b"", True)]


async def test_two_loops_both_hear_and_one_that_is_left_holds_nothing():
    async with Host() as host:
        other, process = host.updates(), host.spawn(HELLO)
        async for update in host.updates():
            assert update is process is await anext(other)
            break
        del other, update
        gc.collect()
        assert core_of(host).followers == {}
        gone = weakref.ref(process)
        process.read_nowait()
        del process
        assert gone() is None
    with pytest.raises(RuntimeError, match="not open"):
        host.updates()


async def test_output_left_by_a_communicate_that_was_cancelled_as_the_program_ended():
    async with Host(calls={"C": HostCall(lambda process: scope.cancel())}) as host:
        process = host.spawn("1.C@")
        with anyio.CancelScope() as scope:
            await process.communicate()
        await process.wait()
        assert (await anext(host.updates())).read_nowait() == b"1 "


@pytest.mark.parametrize("is_early", [False, True], ids=["begun_later", "begun_first"])
async def test_a_program_that_is_slow_to_end_comes_once_with_its_unread_output(is_early):
    async def linger(process):
        try:
            await anyio.sleep_forever()
        finally:
            with anyio.CancelScope(shield=True):
                await cleaned_up.wait()

    log, cleaned_up = [], anyio.Event()
    async with anyio.create_task_group() as tasks, Host(calls={"W": HostCall(linger)}) as host:
        early, process = host.updates(), host.spawn("1.W", name="slow")
        await until(lambda: process.status == "needs_call")
        await passes(5)
        tasks.start_soon(follow, early if is_early else host.updates(), log)
        process.cancel()
        await passes(20)
        cleaned_up.set()
    assert log == [("slow", b"1 ", True)]


@pytest.mark.parametrize("gather", [Process.ask, Process.communicate])
@pytest.mark.parametrize("was_yielded", [False, True])
async def test_announced_output_comes_again_after_a_cancelled_gathering(gather, was_yielded):
    log = []
    async with anyio.create_task_group() as tasks, Host() as host:
        updates, process = host.updates(), host.spawn("1.><", name="busy")
        await until(lambda: process.steps)
        if was_yielded:
            assert await anext(updates) is process
        async with anyio.create_task_group() as gathering:
            gathering.start_soon(gather, process)
            await passes(10)
            tasks.start_soon(follow, updates, log)
            await passes(10)
            assert log == []
            gathering.cancel_scope.cancel()
        await passes(10)
        host.cancel()
    assert log == [("busy", b"1 ", False), ("busy", b"", True)]


async def test_a_call_that_waits_for_the_follower_does_not_hang_a_tick(monkeypatch):
    async def answer(updates):
        async for process in updates:
            if process.read_nowait() == b"?":
                asked.set()

    async def wait(process):
        await asked.wait()
        return 7

    monkeypatch.setattr(ticks, "_SLOW_CALL", 0.01)
    asked = anyio.Event()
    async with anyio.create_task_group() as tasks, Host(ticked=True) as host:
        tasks.start_soon(answer, host.updates())
        bot = host.spawn('"?",A@', calls={"A": HostCall(wait, pushes=1)})
        with anyio.fail_after(20):
            await host.tick(100)
    assert (bot.status, bot.stack) == ("halted", (7,))


# It prints, and takes about a megabyte once it has written a cell.
LARGE = Program("000p1.@", Dialect(width=250, height=250, cell="int64"))
LIMITS = {"host": {"max_programs": 20}, "group": {"group_quota": GroupQuota(programs=20)}}


@pytest.mark.parametrize("limits", LIMITS.values(), ids=LIMITS)
async def test_a_loop_that_falls_behind_holds_up_new_programs_and_loses_nothing(limits):
    async with Host(**limits) as host:
        updates, count = host.updates(), 0
        with pytest.raises(HostFullError, match=r"programs=20.*updates\(\).*aclose"):
            for count in range(100):  # noqa: B007
                await host.spawn(LARGE, group="ann").wait()
        assert count == 21
        if "group_quota" in limits:
            await host.spawn(LARGE, group="bob").wait()
        taken = [await anext(updates)]
        await host.spawn(LARGE, group="ann").wait()
    taken += [process async for process in updates]
    assert [process.read_nowait() for process in taken] == [b"1 "] * (22 + ("group_quota" in limits))


@pytest.mark.parametrize("program", ["1.@", LARGE], ids=["small and never taken", "large and taken"])
async def test_a_short_backlog_changes_nothing(program):
    log = []
    async with anyio.create_task_group() as tasks, Host(max_programs=1) as host:
        updates = host.updates()
        if program is LARGE:
            tasks.start_soon(follow, updates, log)
        for _ in range(100):
            assert (await host.run(program)).ok


async def test_aclose_ends_the_loop_and_lets_go():
    log = []
    async with anyio.create_task_group() as tasks, Host(max_programs=1) as host:
        abandoned, waiting = host.updates(), host.updates()
        tasks.start_soon(follow, waiting, log)
        with pytest.raises(HostFullError):
            for _ in range(100):
                await host.run(LARGE)
        for updates in abandoned, waiting, waiting:
            await updates.aclose()
        await until(lambda: not tasks_named(follow))
        for _ in range(30):
            await host.run(LARGE)
        assert [process async for process in abandoned] == []


def tasks_named(function):
    return [task for task in anyio.get_running_tasks() if task.name.endswith(function.__name__)]


async def test_output_is_kept_for_a_later_loop_though_nobody_holds_the_process():
    async with Host() as old:
        old.spawn("67*.@", stdout=lambda data: anyio.sleep_forever())
        await until(lambda: old.stats().statuses["needs_output"])
        data = old.snapshot()
        old.cancel()
    async with Host() as host:
        host.spawn('"a",@')
        await until(lambda: not host.processes)
        host.restore(data)
        await until(lambda: not host.processes)
        await passes(5)
        gc.collect()
        updates = host.updates()
    assert [process.read_nowait() async for process in updates] == [b"a", b"42 "]


async def test_only_the_latest_unread_programs_are_kept_and_only_until_they_are_read():
    async with Host() as host:
        held = host.spawn("2.@", name="held")
        for number in range(40):
            await host.spawn(LARGE, name=str(number)).wait()
        read = host.spawn(LARGE)
        await read.wait()
        read.read_nowait()
        gone = weakref.ref(read)
        del read
        await host.spawn(Program("1.@", Dialect(width=2000, height=2000, cell="int64"))).wait()
        gc.collect()
        updates = host.updates()
    assert gone() is None
    assert [process.name async for process in updates] == [held.name, *map(str, range(26, 40))]


async def test_the_traceback_of_a_cancelled_loop_holds_up_nothing():
    async def forward():
        try:
            async for _ in host.updates():
                pass
        except anyio.get_cancelled_exc_class() as error:
            kept.append(error)  # as an asyncio task does
            raise

    kept = []
    async with Host(max_programs=1) as host:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(forward)
            await passes(5)
            tasks.cancel_scope.cancel()
        assert [(await host.run(LARGE)).ok for _ in range(30)] == [bool(kept)] * 30 == [True] * 30


async def test_an_unread_program_does_not_keep_its_spawners_variables():
    variable, context = ContextVar("request"), Context()
    context.run(variable.set, value := set())
    gone = weakref.ref(value)
    async with Host() as host:
        await context.run(host.spawn, "1.@").wait()
        del context, value
        assert gone() is None
