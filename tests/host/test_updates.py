import gc
import weakref

import anyio
import pytest

from asyncbef import Host, HostCall, Process
from asyncbef.host.host import core_of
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
        assert core_of(host).followers == []
        gone = weakref.ref(process)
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
