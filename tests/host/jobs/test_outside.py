"""Where a host meets other libraries' streams, other threads, and work that is no turn."""

import asyncio
import socket
from itertools import count

import anyio
import pytest
import trio

from asyncbef import GroupQuota, Host, HostCall, Quota
from tests.support import FLOOD, HELLO, ROOT, SPIN, until

pytestmark = pytest.mark.anyio


@pytest.mark.parametrize("ticked", [False, True])
async def test_overwriting_a_read_that_waits_on_a_stream_sends_the_output(ticked):
    async def settle(condition):
        while not condition():
            await (host.tick(10) if ticked else until(condition))

    output = bytearray()
    send, stdin = anyio.create_memory_object_stream(1)
    with send, stdin:
        async with Host(ticked=ticked) as host:
            process = host.spawn("~.~,@", stdin=stdin, stdout=output.extend)
            await settle(lambda: stdin.statistics().tasks_waiting_receive)
            process.set_cell(0, 0, ord("7"))
            await settle(lambda: output == b"7 ")
            send.send_nowait(b"!")
            await settle(lambda: process.status == "halted")
    assert output == b"7 !"


@pytest.mark.parametrize("method", [False, True])
def test_a_trio_socket_gets_every_byte(method):
    async def main():
        ours, theirs = trio.socket.socketpair()
        ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2048)
        with ours, theirs:
            async with Host(yield_every=600_000) as host:
                process = host.spawn(FLOOD, stdout=ours.send if method else ours, quota=Quota(output=100_000))
                received = 0
                while received < 100_000:
                    received += len(await theirs.recv(100_000))
        return received, process.result.reason

    assert trio.run(main) == (100_000, "output")


def test_a_websockets_connection_is_a_stream_both_ways():
    server, client = (pytest.importorskip(f"websockets.asyncio.{side}") for side in ("server", "client"))

    async def main():
        async def handle(connection):
            await host.spawn("&2*.@", stdin=connection, stdout=connection).wait()

        async with Host() as host, server.serve(handle, "127.0.0.1", 0) as listening:
            port = listening.sockets[0].getsockname()[1]
            async with client.connect(f"ws://127.0.0.1:{port}", proxy=None) as connection:
                await connection.send("21\n")
                return await connection.recv()

    assert asyncio.run(main()) == b"42 "


async def test_a_writer_whose_write_is_async_is_awaited():
    class Response(bytearray):
        async def write(self, data):
            self.extend(data)

        async def drain(self):
            pass

    async with Host() as host:
        host.spawn(HELLO, stdout=(response := Response()))
    assert response == b"hello"


@pytest.mark.parametrize("grouped", [False, True])
@pytest.mark.parametrize("where", ["stdout", "stdin", "call", "async call"])
async def test_a_stray_asyncio_cancellation_ends_only_its_program(where, grouped):
    def fail(*args):
        error = asyncio.CancelledError()
        raise BaseExceptionGroup("", [error]) if grouped else error

    async def fail_later(*args):
        fail()

    class Source:
        __aiter__, __anext__ = lambda self: self, fail_later

    options = {
        "stdout": {"stdout": fail_later, "stdin": ""},
        "stdin": {"stdin": Source()},
        "call": {"calls": {"X": HostCall(fail)}},
        "async call": {"calls": {"X": HostCall(fail_later)}},
    }
    async with Host() as host:
        result = await host.spawn("X~.@", **options[where]).wait()
        assert result.reason == ("call" if "call" in where else "io")
        assert (await host.run(HELLO)).text == "hello"


CHANGES = {
    "spawn": lambda host, process: host.spawn("@"),
    "run": lambda host, process: anyio.run(host.run, "@"),
    "tick": lambda host, process: anyio.run(host.tick, 1),
    "cancel all": lambda host, process: host.cancel(),
    "restore": lambda host, process: host.restore(b""),
    "set_group_quota": lambda host, process: host.set_group_quota("ann", None),
    "cancel": lambda host, process: process.cancel(),
    "replace": lambda host, process: process.replace("@"),
    "record": lambda host, process: process.record(),
    "updates": lambda host, process: host.updates(),
    "pause": lambda host, process: process.pause(),
    "resume": lambda host, process: process.resume(),
    "set_cell": lambda host, process: process.set_cell(0, 0, 64),
    "read_nowait": lambda host, process: process.read_nowait(),
    "send_nowait": lambda host, process: process.stdin.send_nowait(b"x"),
    "send": lambda host, process: anyio.run(process.stdin.send, b"x"),
    "close stdin": lambda host, process: anyio.run(process.stdin.aclose),
    "receive": lambda host, process: anyio.run(process.stdout.receive),
    "close stdout": lambda host, process: anyio.run(process.stdout.aclose),
    "ask": lambda host, process: anyio.run(process.ask),
    "communicate": lambda host, process: anyio.run(process.communicate),
    "wait": lambda host, process: anyio.run(process.wait),
}


@pytest.mark.parametrize("change", CHANGES)
async def test_another_thread_is_told_to_use_a_portal(change):
    async with Host(ticked=True) as host:
        process = host.spawn(SPIN)
        with pytest.raises(RuntimeError, match="portal"):
            await anyio.to_thread.run_sync(CHANGES[change], host, process)
        assert (host.processes, process.status) == ((process,), "running")


async def test_any_thread_may_read_a_program_that_has_ended():
    async with Host() as host:
        process = host.spawn(HELLO)
    assert await anyio.to_thread.run_sync(process.read_nowait) == b"hello"


def test_a_loop_may_move_to_another_thread():
    async def main():
        return (await host.run(HELLO)).text

    async def hold(done):
        async with host:
            await done.wait()

    host, done, loop = Host(), asyncio.Event(), asyncio.new_event_loop()
    holder = loop.create_task(hold(done))
    loop.run_until_complete(asyncio.sleep(0))
    try:
        assert anyio.run(anyio.to_thread.run_sync, loop.run_until_complete, main()) == "hello"
    finally:
        done.set()
        loop.run_until_complete(holder)
        loop.close()


async def test_work_outside_turns_is_charged_to_the_group(clock_fields):
    """Each reading of the stopwatch takes a second. Loading, the result and its hints are each timed once."""
    clock_fields["stopwatch"] = count().__next__
    program = (ROOT / "tests/fixtures/dear_hints.bf").read_text("utf-8")
    async with Host(ticked=True, group_quota=GroupQuota(cpu_time=100, period=10**9)) as host:
        process = host.spawn(program, group="ann")
        assert host.stats("ann").cpu_left == pytest.approx(99)
        process.cancel()
        result = await process.wait()
        assert host.stats("ann").cpu_left == pytest.approx(98)
        assert result.hints == result.hints
        assert host.stats("ann").cpu_left == pytest.approx(97)
