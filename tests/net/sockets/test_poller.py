"""What is particular to sockets that bypass their streams. `test_serve.py` runs on both routes."""

import errno
import os
import select
import socket
from contextlib import ExitStack
from itertools import count

import anyio
import pytest
from anyio.abc import SocketAttribute, SocketListener
from anyio.lowlevel import checkpoint

from asyncbef import Host, Quota, serve
from asyncbef.host.serving import ServedHost
from asyncbef.net.sockets import poller
from asyncbef.net.sockets.poller import Poller, open_poller
from tests.net.sockets.support import LOOPS, echoes, read_all, reset, serving
from tests.support import ECHO, FLOOD, SPIN, passes, task_count, until

pytestmark = [pytest.mark.anyio, pytest.mark.skipif(not hasattr(select, "epoll"), reason="it needs epoll")]


@pytest.fixture(params=LOOPS)
def anyio_backend(request):
    return request.param


def socket_pair(stack):
    ours, theirs = map(stack.enter_context, socket.socketpair())
    ours.setblocking(False)
    return ours, theirs


async def test_a_conversation_needs_no_task_for_its_program():
    async with Host() as host, serving(ECHO, host=host) as connect, await connect() as stream:
        for _ in range(10):
            assert await echoes(stream)
        assert host.processes[0].name not in [task.name for task in anyio.get_running_tasks()]


async def test_the_streams_of_the_applications_own_listener_are_used():
    class Shouting(SocketListener):
        extra_attributes = property(lambda self: plain.extra_attributes)

        async def accept(self):
            stream = await plain.accept()
            send = stream.send
            stream.send = lambda data: send(data.upper())
            return stream

        async def aclose(self):
            await plain.aclose()

    async with await anyio.create_tcp_listener(local_host="127.0.0.1") as listener:
        [plain] = listener.listeners
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(serve, Shouting(), ECHO)
            async with await anyio.connect_tcp(*plain.extra(SocketAttribute.local_address)) as stream:
                await stream.send(b"x")
                assert await stream.receive() == b"X"
            tasks.cancel_scope.cancel()


def wired(stack, board, host, program):
    """A process, and the client's end of its socket."""
    ours, theirs = socket_pair(stack)
    wire = stack.enter_context(board.connect(ours.fileno()))
    process = host.spawn(program, stdin=wire, stdout=wire)
    stack.callback(process.cancel)
    return process, theirs


async def test_a_burst_is_read_over_several_passes(monkeypatch):
    def unread():
        return host.stats().statuses["needs_input"]

    monkeypatch.setattr(poller, "perf_counter", count().__next__)  # each batch takes a second
    async with Host() as host, open_poller(ServedHost(host)) as board:
        with ExitStack() as stack:
            clients = [wired(stack, board, host, "~@")[1] for _ in range(100)]
            await until(lambda: unread() == 100)
            for client in clients:
                client.send(b"x")
            while before := unread():
                await checkpoint()
                assert before - unread() <= 30


async def test_a_program_cannot_write_to_the_next_user_of_its_descriptor():
    async with Host() as host, open_poller(ServedHost(host)) as board:
        with ExitStack() as stack:
            (ours, _), (other, stranger) = socket_pair(stack), socket_pair(stack)
            with board.connect(ours.fileno()) as wire:
                flood = host.spawn(FLOOD, stdin=wire, stdout=wire)
            os.dup2(other.fileno(), ours.fileno())
            assert (await flood.wait()).reason == "io"
            with pytest.raises(BlockingIOError):
                stranger.recv(1, socket.MSG_DONTWAIT)


async def test_a_socket_that_cannot_be_watched_costs_only_itself(monkeypatch, caplog):
    def full(*args):
        raise OSError(errno.ENOSPC, "No space left on device")

    async with serving(ECHO) as connect, await connect() as first:
        assert await echoes(first)
        monkeypatch.setattr(Poller, "connect", full)
        async with await connect() as second:
            assert await read_all(second) == b""
        assert await echoes(first)
    assert "cannot be watched" in caplog.text


async def test_a_server_leaves_no_descriptor_or_task():
    async def use():
        async with serving(ECHO) as connect, await connect() as stream:
            assert await echoes(stream)
        await passes(5)
        return len(os.listdir("/proc/self/fd")), task_count()

    assert await use() == await use()


@pytest.mark.parametrize("hangs_up", [False, True])
async def test_a_socket_that_nothing_waits_for_does_not_keep_the_loop_awake(hangs_up):
    async with Host() as host, open_poller(ServedHost(host)) as board:
        with ExitStack() as stack:
            process, client = wired(stack, board, host, "~@")
            process.pause()
            client.send(b"*")
            if hangs_up:
                client.close()
            await passes(20)
            assert select.select([board.epoll], [], [], 0)[0] == []
            process.resume()
            assert (await process.wait()).stack == (42,)


async def test_a_reset_ends_a_program_that_is_only_computing():
    async with Host() as host, serving(SPIN, host=host) as connect:
        with socket.create_connection(connect.args) as client:
            await until(lambda: host.processes)
            [process] = host.processes
            reset(client)
        assert (await process.wait()).reason == "io"


@pytest.mark.parametrize("fault", ["feed", "output_taken", "_wait_for"])
@pytest.mark.parametrize("rate", [None, 10**6])
async def test_an_error_on_a_socket_costs_only_its_program(monkeypatch, fault, rate):
    def fails_once(*args):
        monkeypatch.undo()
        raise MemoryError

    async with Host() as host, serving(ECHO, host=host, quota=Quota(rate=rate)) as connect:
        async with await connect() as victim, await connect() as neighbour:
            await until(lambda: host.stats().statuses["needs_input"] == 2)
            await passes(5)
            monkeypatch.setattr(poller.SocketChannel, fault, fails_once)
            await victim.send(b"x")
            await until(lambda: host.stats().statuses["faulted"])
            assert await echoes(neighbour)
