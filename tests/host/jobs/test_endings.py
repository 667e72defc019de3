"""However a program ends, each byte has been taken by its receiver or is still to be had."""

import asyncio
import gc
import math
import socket
import weakref
from contextlib import contextmanager

import anyio
import pytest
import trio.testing

import asyncbef
from asyncbef import Host, HostCall, Machine, Program, Quota
from asyncbef.host.ticks import queue as ticks
from tests.support import ECHO, HELLO, passes, until

pytestmark = pytest.mark.anyio
GREET_AND_SPIN = '"ih",,><'
COUNT = ">1+:.v\n^    <"


def counted(size):
    return b"".join(b"%d " % number for number in range(1, size + 1))[:size]


@contextmanager
def memory_stream(size=math.inf):
    send, receive = anyio.create_memory_object_stream(size)
    with send, receive:
        yield send, receive


def drain(receive):
    return b"".join(receive.receive_nowait() for _ in range(receive.statistics().current_buffer_used))


def saved_output(process):
    return Machine.restore(process.snapshot()).take_output()


async def test_a_timeout_round_run_leaves_the_output_in_the_machine():
    machine = Machine(GREET_AND_SPIN)
    async with Host() as host, anyio.create_task_group() as tasks:
        tasks.start_soon(host.run, machine)
        await until(lambda: machine.steps > 10)
        tasks.cancel_scope.cancel()
    assert machine.take_output() == b"hi"


async def test_a_machine_that_was_gathering_its_output_waits_for_room_again():
    machine = Machine(COUNT)
    async with Host() as host:
        result = await host.run(machine, quota=Quota(output=100_000))
        process = host.spawn(machine, quota=Quota())
        await until(lambda: process.status == "needs_output")
        process.cancel()
    rest = process.read_nowait()
    assert (result.output + rest, len(rest) // 1024) == (counted(len(result.output + rest)), 64)


@pytest.mark.parametrize("source", [HELLO, '"olleh",,,,,><', '"olleh",,,,,~'])
def test_output_of_the_last_tick_reaches_a_slow_sink(source):
    async def sink(data):
        await trio.sleep(0.02)
        sent.append(data)

    async def main():
        async with Host(ticked=True) as host:
            process = host.spawn(source, stdout=sink)
            await host.tick(100)
        return process.status

    sent = []
    status = trio.run(main, clock=trio.testing.MockClock(autojump_threshold=0))
    assert (status, sent) == ("halted" if source == HELLO else "cancelled", [b"hello"])


async def test_a_stalled_sink_cannot_hold_a_ticked_host_open(monkeypatch):
    monkeypatch.setattr(ticks, "LAST_OUTPUT_TIME", 0.01)
    async with Host(ticked=True) as host:
        process = host.spawn(HELLO, stdout=lambda data: anyio.sleep_forever())
        await host.tick(100)
    assert (process.status, saved_output(process), process.read_nowait()) == ("cancelled", b"hello", b"hello")


@pytest.mark.parametrize("delay", range(8))
@pytest.mark.parametrize("ticked", [False, True])
@pytest.mark.parametrize("how", ["cancel", "exception", "scope"])
async def test_a_ready_stream_gets_every_byte_of_a_cancelled_program(delay, ticked, how):
    with memory_stream() as (send, receive):
        with pytest.raises(KeyError), anyio.CancelScope() as scope:
            async with Host(ticked=ticked, yield_every=50) as host:
                process = host.spawn(COUNT, stdout=send)
                async with anyio.create_task_group() as tasks:
                    if ticked:
                        tasks.start_soon(host.tick, 2**60)
                    await until(lambda: process.steps > 10)
                    await passes(delay)
                    {"cancel": process.cancel, "exception": int, "scope": scope.cancel}[how]()
                    with anyio.CancelScope(shield=True):
                        await (passes(0) if how == "exception" else process.wait())
                    tasks.cancel_scope.cancel()
                    tasks.cancel_scope.shield = True
                raise KeyError
        whole = Machine(COUNT)
        output = b""
        while whole.steps < process.steps:
            whole.run(process.steps - whole.steps)
            output += whole.take_output()
        assert (drain(receive), saved_output(process)) == (output, b"")


@pytest.mark.parametrize("ticked", [False, True])
@pytest.mark.parametrize("field", ["wall_time", "cpu_time"])
async def test_a_ready_stream_gets_the_last_bytes_of_a_program_that_time_ended(ticked, field):
    with memory_stream() as (send, receive):
        async with Host(ticked=ticked, quota=Quota(**{field: 0.1})) as host:
            process = host.spawn(GREET_AND_SPIN, stdout=send)
            await (host.tick(2**60) if ticked else passes(0))
            assert (await process.wait()).reason == field
        assert drain(receive) == (b"hi" if process.steps > 6 else b"")


@pytest.mark.parametrize("ending", ["cancel", "idle_time", "error"])
async def test_what_a_sink_has_not_taken_stays(ending):
    sent = []

    async def sink(data):
        if not sent:
            sent.append(data)
        elif ending == "error":
            raise OSError
        else:
            await anyio.sleep_forever()

    async with Host(yield_every=100) as host:
        quota = Quota(output=500, idle_time=0.01 if ending == "idle_time" else None)
        process = host.spawn(COUNT, stdout=sink, quota=quota)
        if ending == "cancel":
            await until(lambda: process.status == "needs_output")
            assert process.read_nowait() == b""
            process.cancel()
        await process.wait()
    saved, rest = saved_output(process), process.read_nowait()
    assert rest == saved != b""
    assert sent[0] + rest == counted(len(sent[0] + rest))


async def test_bytes_in_a_stream_writers_buffer_count_as_taken(anyio_backend):
    if anyio_backend != "asyncio":
        pytest.skip("this is asyncio's own API")
    left, right = socket.socketpair()
    (reader, near), (_, writer) = [await asyncio.open_connection(sock=end) for end in (left, right)]
    async with Host() as host:
        process = host.spawn(COUNT, stdout=writer)
        await until(lambda: writer.transport.get_write_buffer_size() > 65_536)
        process.cancel()
    writer.close()
    output = await reader.read() + process.read_nowait()
    near.close()
    assert output == counted(len(output))


async def test_closing_the_pipe_keeps_its_bytes_in_the_snapshot():
    async with Host() as host:
        process = host.spawn("1.~2.~")
        await until(lambda: process.status == "needs_input")
        await process.stdout.aclose()
        await process.stdin.send(b"x")
        assert (await process.wait()).reason == "io"
    assert saved_output(process) == b"1 "


@pytest.mark.parametrize("delay", range(4))
@pytest.mark.parametrize("size", [0, 9])
async def test_a_program_moves_with_the_input_that_its_stream_had_given(delay, size):
    with memory_stream(size) as (send, stdin):
        async with Host() as host:
            first = host.spawn(ECHO, stdin=stdin)
            await until(lambda: stdin.statistics().tasks_waiting_receive)
            first.pause()
            send.send_nowait(b"one ")
            await passes(delay)
            first.cancel()
            await first.wait()
            second = host.spawn(Machine.restore(first.snapshot()), stdin=stdin)
            await send.send(b"two")
            send.close()
            assert (await second.communicate()).output == b"one two"


async def test_a_cancelled_program_takes_no_more_from_its_stream():
    with memory_stream() as (send, stdin):
        async with Host() as host:
            process = host.spawn(ECHO, stdin=stdin)
            await until(lambda: stdin.statistics().tasks_waiting_receive)
            process.cancel()
            send.send_nowait(b"for another")
            await process.wait()
        assert stdin.receive_nowait() == b"for another"


async def test_a_result_does_not_follow_a_machine_that_is_carried_on():
    async with Host() as host:
        process = host.spawn(machine := Machine("1~2"))
        await until(lambda: process.status == "needs_input")
        process.cancel()
        machine.feed("x")
        machine.run(2)
    assert (process.steps, process.result.stack, host.stats().steps) == (1, (1,), 1)


async def test_output_is_sent_before_an_async_call_is_awaited():
    log = []

    async def sink(data):
        await passes(20)
        log.append(data)

    async def call(process):
        log.append("call")

    async with Host() as host:
        host.spawn("1.X2.@", stdout=sink, calls={"X": HostCall(call)})
    assert log == [b"1 ", "call", b"2 "]


@pytest.mark.parametrize("how", ["cancel", "wall_time"])
def test_a_crowds_tasks_start_and_end_over_many_passes(how):
    async def silence():
        started.append(None)
        try:
            yield await trio.sleep_forever()
        finally:
            ended.append(None)

    async def most_in_a_pass(log):
        most = 0
        while (before := len(log)) < 1000:
            await passes(1)
            most = max(most, len(log) - before)
        return most

    async def main():
        async with Host(quota=Quota(wall_time=10)) as host:
            for _ in range(1000):
                host.spawn(ECHO, stdin=silence())
            starting = await most_in_a_pass(started)
            host.cancel() if how == "cancel" else clock.jump(11)
            return starting, await most_in_a_pass(ended)

    started, ended, clock = [], [], trio.testing.MockClock()
    assert max(trio.run(main, clock=clock)) <= 200


@pytest.mark.parametrize("delay", range(6))
@pytest.mark.parametrize("respawn", [False, True])
async def test_a_machine_can_be_used_as_soon_as_its_program_is_cancelled(delay, respawn):
    machine = Machine('"cba",,,~@')
    with memory_stream() as (send, receive), anyio.fail_after(30):
        async with Host() as host:
            first = host.spawn(machine, stdout=send)
            await passes(delay)
            first.cancel()
            if respawn:
                assert (await host.spawn(machine, stdin=b"", stdout=send).wait()).ok
            rest = b"" if respawn else machine.take_output()
        assert drain(receive) + rest == (b"abc" if machine.steps else b"")


async def test_what_another_programs_pipe_has_taken_is_not_kept_as_well():
    async with Host() as host:
        reader = host.spawn(ECHO)
        reader.pause()
        await reader.stdin.send(bytes(1001))
        writer = host.spawn(COUNT, stdout=reader.stdin, quota=Quota(output=70_000))
        await until(lambda: writer.status == "needs_output")
        await passes(20)
        writer.cancel()
        await writer.wait()
        reader.resume()
        output = (await reader.communicate()).output[1001:] + writer.read_nowait()
    assert (output, len(output) > 65_000) == (counted(len(output)), True)


async def test_a_program_that_is_slow_to_close_holds_up_no_other_deadline():
    async def stubborn(process):
        with anyio.CancelScope(shield=True):
            await released.wait()

    released = anyio.Event()
    with anyio.fail_after(30):
        async with Host() as host:
            host.spawn("X", calls={"X": HostCall(stubborn)}, quota=Quota(wall_time=0.02))
            assert (await host.spawn(ECHO, quota=Quota(wall_time=0.04)).wait()).reason == "wall_time"
            released.set()


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")  # some tasks have not begun
@pytest.mark.parametrize("delay", range(6))
def test_cancelling_every_asyncio_task_ends_the_host(delay):
    async def work():
        async with Host() as host:
            host.spawn(COUNT, stdout=lambda data: anyio.sleep_forever())

    async def main():
        asyncio.ensure_future(work())  # noqa: RUF006
        await passes(delay)
        tasks = asyncio.all_tasks() - {asyncio.current_task()}
        for task in tasks:
            task.cancel()
        return (await asyncio.wait(tasks, timeout=30))[1]

    assert not asyncio.run(main())
    gc.collect()


async def test_cancelled_runs_leave_nothing_behind():
    program = Program("><")
    reference = weakref.ref(program)
    async with anyio.create_task_group() as tasks:
        for _ in range(200):
            tasks.start_soon(asyncbef.run, program)
        await passes(3)
        tasks.cancel_scope.cancel()
    del program, tasks
    await passes(3)
    gc.collect()
    assert reference() is None


async def test_one_of_two_that_gather_the_output_can_be_cancelled():
    async with Host(yield_every=100_000) as host, anyio.create_task_group() as tasks:
        process = host.spawn(COUNT, quota=Quota(output=200_000))
        process.pause()
        tasks.start_soon(process.communicate)
        await passes(2)
        with anyio.move_on_after(0):
            await process.communicate()
        process.resume()
    assert process.result.reason == "output"
