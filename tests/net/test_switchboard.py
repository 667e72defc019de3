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

from asyncbef import Host, serve
from asyncbef.host import errands, job
from asyncbef.net import switchboard
from asyncbef.net.switchboard import Switchboard, open_switchboard
from tests.net.sockets import LOOPS, echoes, read_all, serving
from tests.support import ECHO, FLOOD, passes, task_count, until

pytestmark = [pytest.mark.anyio, pytest.mark.skipif(not hasattr(select, "epoll"), reason="it needs epoll")]


@pytest.fixture(params=LOOPS)
def anyio_backend(request):
    return request.param


def socket_pair(stack):
    ours, theirs = map(stack.enter_context, socket.socketpair())
    ours.setblocking(False)
    return ours, theirs


async def test_a_conversation_sends_no_task_on_an_errand(monkeypatch):
    sent = []
    monkeypatch.setattr(job, "run_errands", lambda job: sent.append(job) or errands.run_errands(job))
    async with serving(ECHO) as connect, await connect() as stream:
        for _ in range(10):
            assert await echoes(stream)
    assert not sent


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


async def test_a_burst_is_read_over_several_passes(monkeypatch):
    monkeypatch.setattr(switchboard, "perf_counter", count().__next__)  # each batch takes a second
    answered, most = [], 0
    async with open_switchboard() as board:
        with ExitStack() as stack:
            for _ in range(100):
                ours, theirs = socket_pair(stack)
                stack.enter_context(board.connect(ours.fileno(), b""))
                board.call_when(ours.fileno(), select.EPOLLIN, lambda: answered.append(True))
                theirs.send(b"x")
            while (before := len(answered)) < 100:
                await checkpoint()
                most = max(most, len(answered) - before)
    assert most <= 30


async def test_a_program_cannot_write_to_the_next_user_of_its_descriptor():
    async with Host() as host, open_switchboard() as board:
        with ExitStack() as stack:
            (ours, _), (other, stranger) = socket_pair(stack), socket_pair(stack)
            with board.connect(ours.fileno(), b"") as wire:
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
        monkeypatch.setattr(Switchboard, "connect", full)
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
    async with open_switchboard() as board:
        with ExitStack() as stack:
            ours, theirs = socket_pair(stack)
            stack.enter_context(board.connect(ours.fileno(), b""))
            theirs.send(b"unread")
            if hangs_up:
                theirs.close()
            await passes(20)
            assert select.select([board._poller], [], [], 0)[0] == []
            board.call_when(ours.fileno(), select.EPOLLIN, (readable := anyio.Event()).set)
            await until(readable.is_set)
