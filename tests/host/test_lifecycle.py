"""Starting, limiting and cancelling programs."""

import asyncio
import contextvars
import gc
import logging
import weakref

import anyio
import pytest

import asyncbef
from asyncbef import Host, HostFullError, Quota
from asyncbef.host.host import core_of
from tests.support import ECHO, FLOOD, HELLO, SPIN, passes, task_count, until

pytestmark = pytest.mark.anyio


@pytest.fixture
def asyncio_only(anyio_backend):
    if anyio_backend != "asyncio":
        pytest.skip("this is asyncio's own API")


def crowd(host):
    """One program in each state that a program can be in."""
    processes = [host.spawn(source) for source in (SPIN, ECHO, FLOOD, SPIN)]
    processes[-1].pause()
    return [*processes, host.spawn(HELLO, stdout=lambda data: anyio.sleep_forever())]


async def test_run(engine):
    result = await asyncbef.run("&2*.@", input="21\n", quota=Quota(steps=10_000), engine=engine, seed=1)
    assert result == asyncbef.run_sync("&2*.@", input="21\n", seed=1)
    assert result.text == "42 "


async def test_leaving_waits_for_the_programs():
    before = task_count()
    async with Host(quota=Quota(steps=50_000)) as host:
        processes = [host.spawn(SPIN), host.spawn(SPIN, quota=Quota(steps=7))]
        assert host.processes == tuple(processes)
    assert [process.result.steps for process in processes] == [50_000, 7]
    assert (host.processes, task_count()) == ((), before)


@pytest.mark.parametrize("started", [False, True])
async def test_an_exception_cancels_the_programs_and_comes_out_as_itself(started):
    before = task_count()
    with pytest.raises(KeyError):
        async with Host() as host:
            processes = crowd(host)
            await passes(30 * started)
            raise KeyError
    assert {process.status for process in processes} == {"cancelled"}
    assert task_count() == before


async def test_an_exception_is_not_lost_to_a_cancellation():
    with pytest.raises(KeyError), anyio.CancelScope() as scope:
        async with Host() as host:
            crowd(host)
            await passes(10)
            scope.cancel()
            raise KeyError


@pytest.mark.parametrize("where", ["body", "exit"])
async def test_a_cancel_scope_cancels_the_programs(where):
    before = task_count()
    with anyio.CancelScope() as scope:
        async with Host() as host:
            processes = crowd(host)
            await passes(20)
            scope.cancel()
            if where == "body":
                await anyio.sleep_forever()
    assert scope.cancelled_caught
    assert {process.status for process in processes} == {"cancelled"}
    assert task_count() == before


@pytest.mark.parametrize("where", ["body", "exit", "run"])
async def test_asyncio_timeout_and_task_cancel(asyncio_only, where):
    processes = []

    async def work():
        if where == "run":
            await asyncbef.run(SPIN)
        async with Host() as host:
            processes.extend(crowd(host))
            if where == "body":
                await anyio.sleep_forever()

    before = task_count()
    with pytest.raises(TimeoutError):
        async with asyncio.timeout(0.01):
            await work()
    task = asyncio.create_task(work())
    await passes(20)
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert all(process.status == "cancelled" for process in processes)
    assert task_count() == before
    assert (await asyncbef.run(HELLO)).ok


async def test_a_stray_cancelled_error_faults_one_program(asyncio_only):
    async def stray(argument):
        raise asyncio.CancelledError

    assert (await asyncbef.run("X", calls={"X": asyncbef.HostCall(stray)})).reason == "call"
    async with Host() as host:
        other = host.spawn(ECHO)
        assert (await host.spawn(HELLO, stdout=stray).wait()).reason == "io"
        assert (await other.communicate("ok")).text == "ok"


async def test_cancelling_one_programs_task_spares_the_others(asyncio_only):
    async with Host() as host:
        victim = host.spawn("1.", name="victim", stdout=lambda data: anyio.sleep_forever())
        other = host.spawn(ECHO)
        await until(lambda: victim.status == "needs_output")
        next(task for task in asyncio.all_tasks() if task.get_name() == "victim").cancel()
        assert (await victim.wait()).status == "cancelled"
        assert (await other.communicate("ok")).text == "ok"


@pytest.mark.parametrize("started", [False, True])
async def test_cancel(started):
    async with Host() as host:
        before = task_count()
        processes = crowd(host)
        await passes(30 * started)
        for process in processes:
            process.cancel()
            result = await process.wait()
            process.cancel()
            assert result is process.result
            assert (result.status, result.reason) == ("cancelled", None)
        await until(lambda: task_count() == before)
        crowd(host)
        host.cancel()
        assert (await host.run(HELLO)).text == "hello"


async def test_cancelling_the_caller_of_host_run_cancels_the_program():
    async with Host() as host:
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(host.run, SPIN)
            await until(lambda: host.processes)
            [process] = host.processes
            tasks.cancel_scope.cancel()
        assert process.status == "cancelled"


@pytest.mark.parametrize("yield_every", [None, 10**15])
@pytest.mark.parametrize("field", ["cpu_time", "wall_time"])
async def test_time_quotas_end_an_endless_loop(field, yield_every):
    result = await asyncbef.run("1.><", quota=Quota(**{field: 0.05}), yield_every=yield_every)
    assert (result.status, result.reason) == ("quota_exceeded", field)
    assert field == "wall_time" or (result.cpu_time >= 0.05 and result.text == "1 ")


@pytest.mark.parametrize("field", ["idle_time", "wall_time"])
async def test_time_quotas_end_every_kind_of_wait(field):
    send, receive = anyio.create_memory_object_stream()
    with send, receive:
        async with Host(quota=Quota(**{field: 0.02})) as host:
            processes = [
                host.spawn(ECHO),
                host.spawn(FLOOD),
                host.spawn(ECHO, stdin=receive),
                host.spawn(HELLO, stdout=lambda data: anyio.sleep_forever()),
            ]
    assert {process.result.reason for process in processes} == {field}


async def test_a_host_is_used_only_while_open():
    host = Host()
    for _ in range(2):
        with pytest.raises(RuntimeError, match="async with"):
            host.spawn(HELLO)
        async with host:
            host.spawn(HELLO)
            with pytest.raises(RuntimeError, match="already open"):
                await host.__aenter__()
    assert host.stats().statuses["halted"] == 2


async def test_max_programs_counts_the_live_ones():
    async with Host(max_programs=1) as host:
        first = host.spawn(ECHO)
        with pytest.raises(HostFullError, match="max_programs=1"):
            host.spawn(HELLO)
        first.cancel()
        assert (await host.run(HELLO)).ok


async def test_a_program_sees_the_context_of_its_spawner():
    user, seen = contextvars.ContextVar("user"), []

    async def sink(data):
        seen.append(user.get())

    async with Host() as host:
        for name in "abc":
            user.set(name)
            host.spawn(HELLO, stdout=sink)
    assert sorted(seen) == ["a", "b", "c"]


async def test_the_host_keeps_nothing_of_an_ended_program():
    async with Host() as host:
        process = host.spawn(HELLO, group="user")
        await process.communicate()
        reference = weakref.ref(process)
        del process
        await passes(3)
        gc.collect()
        assert reference() is None
        assert core_of(host).scheduler.queue._queue.groups["user"].members == 0


async def test_stats():
    async with Host(yield_every=10) as host:
        await host.run(SPIN, quota=Quota(steps=35))
        waiting = host.spawn(" ~")
        await until(lambda: waiting.status == "needs_input")
        stats = host.stats()
        waiting.cancel()
    assert {status: n for status, n in stats.statuses.items() if n} == {"quota_exceeded": 1, "needs_input": 1}
    assert (stats.steps, stats.turns) == (36, 5)
    assert stats.cpu_time > waiting.cpu_time > 0


async def test_logging_is_quiet_until_asked_for(caplog):
    async with Host() as host:
        await host.run(SPIN, quota=Quota(steps=1))
        assert not caplog.records
        with caplog.at_level(logging.DEBUG, "asyncbef"):
            await host.run("@", name="bot")
    assert caplog.messages == ["bot: The program halted at (0, 0) after 1 step."]
