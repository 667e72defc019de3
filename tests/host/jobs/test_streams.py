"""Pipes, and every kind of stdin and stdout."""

import asyncio
import socket

import anyio
import pytest
import trio.testing
from anyio.streams.buffered import BufferedByteReceiveStream
from anyio.streams.text import TextReceiveStream

from asyncbef import Host, Quota
from tests.support import ECHO, FLOOD, HELLO, SPIN, passes, until

pytestmark = pytest.mark.anyio
PIPE = 65536


async def test_talking_through_pipes(engine):
    async with Host(engine=engine) as host:
        bot = host.spawn(ECHO, name="echo")
        for message in b"hi", "é".encode():
            await bot.stdin.send(message)
            assert await BufferedByteReceiveStream(bot.stdout).receive_exactly(2) == message
        assert (bot.name, bot.status, bot.result) == ("echo", "needs_input", None)
        await bot.stdin.aclose()
        assert (await bot.wait()).ok
        with pytest.raises(anyio.EndOfStream):
            await bot.stdout.receive()
        with pytest.raises(anyio.BrokenResourceError):
            await bot.stdin.send(b"late")


async def test_a_prompt_arrives_before_the_wait():
    async with Host() as host:
        process = host.spawn('"?",&.@')
        assert await anext(TextReceiveStream(process.stdout)) == "?"
        result = await process.communicate("5")
        assert (result.output, process.result) == (b"5 ", result)


async def test_output_stays_readable_however_the_program_ended():
    async with Host() as host:
        process = host.spawn("1.2.~")
        await until(lambda: process.status == "needs_input")
        process.cancel()
    assert process.result.output == b""
    assert await process.stdout.receive(3) == b"1 2"
    assert (process.read_nowait(), process.read_nowait()) == (b" ", b"")


async def test_a_full_stdout_suspends_the_program(engine):
    async with Host(engine=engine) as host:
        process = host.spawn(FLOOD)
        for _ in range(2):
            await until(lambda: process.status == "needs_output")
            steps = process.steps
            await passes(10)
            assert (process.steps, len(process.read_nowait())) == (steps, PIPE)
        process.cancel()


async def test_a_full_stdin_suspends_the_sender_until_the_program_ends():
    outcome = []

    async def send():
        with pytest.raises(anyio.BrokenResourceError):
            await process.stdin.send(b"x")
        outcome.append("broken")

    async with Host(yield_every=10) as host, anyio.create_task_group() as tasks:
        process = host.spawn(SPIN)
        await process.stdin.send(bytes(PIPE))
        tasks.start_soon(send)
        await passes(20)
        assert not outcome
        process.cancel()
    assert outcome == ["broken"]


async def test_large_concurrent_sends_arrive_whole():
    async def send_all():
        async with process.stdin, anyio.create_task_group() as senders:
            for byte in b"a", b"b":
                senders.start_soon(process.stdin.send, byte * 100_000)

    async with Host() as host, anyio.create_task_group() as tasks:
        process = host.spawn(ECHO)
        tasks.start_soon(send_all)
        output = b"".join([chunk async for chunk in process.stdout])
    assert sorted([output[:100_000], output[100_000:]]) == [b"a" * 100_000, b"b" * 100_000]


async def test_closed_pipes():
    async with Host() as host:
        process = host.spawn(FLOOD)
        await process.stdin.aclose()
        with pytest.raises(anyio.ClosedResourceError):
            await process.stdin.send(b"x")
        await process.stdout.aclose()
        with pytest.raises(anyio.ClosedResourceError):
            await process.stdout.receive()
        assert (await process.wait()).reason == "io"


async def test_communicate_moves_more_than_a_pipe_holds():
    data = b"0123456789" * 20_000
    async with Host() as host:
        assert (await host.spawn(ECHO).communicate(data)).output == data


async def test_a_cancelled_communicate_loses_nothing():
    async with Host() as host:
        process = host.spawn("1.2.><")
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(process.communicate)
            await until(lambda: process.steps > 10)
            tasks.cancel_scope.cancel()
        assert (process.status, process.read_nowait()) == ("running", b"1 2 ")
        process.cancel()


async def test_stdin_as_data_or_an_async_iterable():
    async def chunks():
        for chunk in "a", b"", b"b", "é":
            yield chunk

    async with Host() as host:
        for stdin in "abé", "abé".encode(), chunks():
            process = host.spawn(ECHO, stdin=stdin)
            assert process.stdin is None
            with pytest.raises(ValueError, match="input"):
                await process.communicate(b"more")
            assert (await process.communicate()).text == "abé"


async def test_a_pipeline():
    async with Host() as host:
        first = host.spawn(HELLO)
        second = host.spawn("~:1+!#@_1+,", stdin=first.stdout)
        assert (await second.communicate()).output == b"ifmmp"


async def test_anyio_streams_stay_open():
    to_program, stdin = anyio.create_memory_object_stream(1)
    stdout, from_program = anyio.create_memory_object_stream(1)
    with to_program, stdin, stdout, from_program:
        async with Host() as host:
            process = host.spawn("~,@", stdin=stdin, stdout=stdout)
            await to_program.send(b"a")
            assert await from_program.receive() == b"a"
        assert (process.stdout, process.result.output, process.read_nowait()) == (None, b"", b"")
        await stdout.send(b"still")
        await to_program.send(b"open")
        assert (await from_program.receive(), await stdin.receive()) == (b"still", b"open")


async def test_the_back_ends_own_streams(anyio_backend):
    async with Host() as host:
        if anyio_backend == "trio":
            near, far = trio.testing.memory_stream_pair()
            process = host.spawn(ECHO, stdin=far, stdout=far)
            await near.send_all(b"x")
            assert await near.receive_some() == b"x"
            await near.send_eof()
        else:
            left, right = socket.socketpair()
            reader, writer = await asyncio.open_connection(sock=left)
            stdin, stdout = await asyncio.open_connection(sock=right)
            process = host.spawn(ECHO, stdin=stdin, stdout=stdout)
            writer.write(b"no newline")
            assert await reader.readexactly(10) == b"no newline"
            writer.close()
            await process.wait()
            stdout.close()
    assert process.result.ok


async def test_a_stream_that_raises_ends_that_program_alone():
    error = OSError("unplugged")

    async def broken_sink(data):
        raise error

    async def broken_source():
        yield b"a"
        raise error

    async def numbers():
        yield 7

    async with Host() as host:
        failing = [host.spawn(HELLO, stdout=broken_sink), host.spawn(ECHO, stdin=broken_source())]
        mistyped = host.spawn(ECHO, stdin=numbers())
        assert (await host.run(HELLO)).ok
    for process in failing:
        assert (process.status, process.result.reason, process.result.error) == ("faulted", "io", error)
        assert str(process.result).endswith("OSError: unplugged.")
    assert failing[1].read_nowait() == b"a"
    assert isinstance(mistyped.result.error, TypeError)


async def test_a_stalled_sink_holds_up_only_its_own_program():
    async with Host() as host:
        stalled = host.spawn(HELLO, stdout=lambda data: anyio.sleep_forever())
        assert (await host.run(SPIN, quota=Quota(steps=100_000))).steps == 100_000
        assert stalled.status == "needs_output"
        stalled.cancel()


@pytest.mark.parametrize("argument", ["stdin", "stdout", "name", "group", "weight", "calls", "quota", "seed"])
async def test_a_bad_spawn_names_the_argument_and_starts_nothing(argument):
    async with Host() as host:
        with pytest.raises(TypeError, match=argument):
            host.spawn(SPIN, **{argument: [1]})
        assert host.processes == ()
