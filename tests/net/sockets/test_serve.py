"""`serve`, over real loopback sockets."""

import errno
import logging
import socket
import ssl
import tempfile
from contextlib import AsyncExitStack, ExitStack, suppress
from itertools import count

import anyio
import pytest
import trustme
from anyio.abc import SocketAttribute, SocketStream
from anyio.streams.buffered import BufferedByteReceiveStream

from asyncbef import Host, Quota, serve
from asyncbef.host.host import core_of
from asyncbef.net.sockets import connection, listeners, poller
from tests.net.sockets.support import (
    LOOPS,
    echoes,
    fail_to_accept,
    meets_back_pressure,
    read_all,
    reset,
    serving,
)
from tests.support import ECHO, FLOOD, HELLO, SPIN, needs_unix, passes, task_count, until

pytestmark = pytest.mark.anyio

NUMBERS = ">9:*:*:*:*::::::::.........v\n^" + " " * 26 + "<"
COUNT = ">1+:.v\n^    <"


@pytest.fixture(params=LOOPS)
def anyio_backend(request):
    return request.param


@pytest.fixture
def log(caplog):
    caplog.set_level(logging.INFO, "asyncbef")
    return caplog


@pytest.fixture(autouse=True, params=["poller", "streams"])
def route(request, monkeypatch):
    """Plain sockets go through their streams too, on a system without epoll."""
    if request.param == "streams":
        monkeypatch.setattr(poller, "select", object())


@pytest.fixture(scope="module")
def contexts():
    authority = trustme.CA()
    server, client = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH), ssl.create_default_context()
    authority.issue_cert("127.0.0.1").configure_cert(server)
    authority.configure_trust(client)
    return server, client


async def is_refused(connect):
    with suppress(anyio.BrokenResourceError):
        async with await connect() as stream:
            return await read_all(stream) == b""
    return True


async def test_each_connection_gets_a_fresh_instance(log):
    async with serving("&99g+:99p.@") as connect:
        for _ in range(2):
            async with await connect() as stream:
                await stream.send(b"10\n")
                assert await read_all(stream) == b"42 "
    assert len(log.messages) == 2
    assert all(line.startswith("127.0.0.1:") and "halted" in line for line in log.messages)


async def test_each_connection_gets_the_servers_seed():
    async with Host() as host, serving(ECHO, host=host, seed=7) as connect, await connect() as stream:
        assert await echoes(stream)
        [process] = host.processes
        await stream.send_eof()
        assert (await process.wait()).seed == 7


async def test_half_close_is_end_of_input_and_all_the_output_arrives():
    data = bytes(range(255)) * 400

    async def send():
        await stream.send(data)
        await stream.send_eof()

    async with serving(ECHO) as connect, await connect() as stream, anyio.create_task_group() as tasks:
        tasks.start_soon(send)
        assert await read_all(stream) == data


@pytest.mark.parametrize("secure", [False, True])
async def test_the_last_bytes_arrive_though_input_is_unread(log, contexts, secure):
    server, client = contexts if secure else (None, None)
    async with serving("~$" + '>"x",v\n  ^    <', tls=server, quota=Quota(output=50_000)) as connect:
        stream = await connect(ssl_context=client)
        await stream.send(bytes(100_000))
        await until(lambda: log.messages)
        await stream.send(b"more")
        await passes(20)
        assert await read_all(stream) == b"x" * 50_000
        await anyio.aclose_forcefully(stream)


async def test_what_was_sent_before_the_connection_was_accepted_comes_first():
    async with serving(ECHO) as connect:
        with socket.create_connection(connect.args) as eager:  # the loop gets no pass until all is sent
            eager.sendall(b"early ")
            async with await SocketStream.from_socket(eager.dup()) as stream:
                assert await stream.receive() == b"early "
                await stream.send(b"late")
                await stream.send_eof()
                assert await read_all(stream) == b"late"


@pytest.mark.parametrize("greeting", [b"", b"x"])
@pytest.mark.parametrize(("program", "secure"), [(ECHO, False), (HELLO, False), (ECHO, True)])
@needs_unix  # on Windows, a reset before the accept brings a warning, and asyncio leaves a socket unclosed
async def test_a_reset_at_any_moment_costs_only_that_connection(log, contexts, greeting, program, secure):
    server, client = contexts if secure else (None, None)
    async with serving(program, tls=server) as connect:
        for delay in range(14):
            with socket.create_connection(connect.args) as victim:
                victim.sendall(greeting)
                await passes(delay)
                reset(victim)
            async with await connect(ssl_context=client, tls_standard_compatible=False) as stream:
                await stream.send(b"hello")
                assert await stream.receive() == b"hello"
    assert {record.levelname for record in log.records} == {"INFO"}


async def test_an_unexpected_error_costs_only_its_connection(log, monkeypatch):
    async with serving(ECHO) as connect, await connect() as first:
        assert await echoes(first)
        monkeypatch.setattr("asyncbef.net.sockets.server.identify", lambda stream: 1 / 0)
        assert await is_refused(connect)
        assert await echoes(first)
    assert "ZeroDivisionError" in log.text


async def test_a_crowd_that_speaks_at_once_gets_its_own_bytes_back():
    async def talk(number):
        async with await connect() as stream:
            for line in range(5):
                await stream.send(message := b"%d/%d;" % (number, line))
                assert await BufferedByteReceiveStream(stream).receive_exactly(len(message)) == message

    async with serving(ECHO) as connect, anyio.create_task_group() as tasks:
        for number in range(60):
            tasks.start_soon(talk, number)


@needs_unix
async def test_a_slow_reader_holds_its_program_back_and_loses_nothing():
    expected = b"".join(b"%d " % number for number in range(1, 60_001))
    async with Host() as host, serving(COUNT, host=host, quota=Quota(output=len(expected))) as connect:
        with socket.socket() as slow:
            slow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            slow.connect(connect.args)
            await until(lambda: host.processes and host.processes[0].status == "needs_output")
            async with await SocketStream.from_socket(slow.dup()) as stream:
                assert await read_all(stream) == expected


async def test_the_application_can_pause_and_cancel_a_connection():
    async with Host() as host, serving(ECHO, host=host) as connect, await connect() as stream:
        assert await echoes(stream)
        [process] = host.processes
        await until(lambda: process.status == "needs_input")
        process.pause()
        steps = process.steps
        await stream.send(b"held")
        await passes(20)
        assert process.steps == steps
        process.resume()
        assert await stream.receive() == b"held"
        process.cancel()
        assert await read_all(stream) == b""


@pytest.mark.parametrize(("yield_every", "rate"), [(7, None), (None, 100_000)])
async def test_counted_and_paced_turns(yield_every, rate):
    async with Host(yield_every=yield_every) as host:
        async with serving(ECHO, host=host, quota=Quota(rate=rate)) as connect, await connect() as stream:
            assert await echoes(stream)
            await stream.send(b"many turns " * 3)
            await stream.send_eof()
            assert await read_all(stream) == b"many turns " * 3


async def test_a_tick_answers_what_was_sent_before_it():
    async with Host(ticked=True) as host, serving(ECHO, host=host) as connect, await connect() as stream:
        await until(lambda: host.processes)
        for message in b"one", b"two":
            await stream.send(message)
            await host.tick(1000)
            assert await stream.receive() == message


async def test_clients_that_never_close_do_not_cost_another_its_last_bytes(log):
    async def ends(stream):
        ended = len(log.messages)
        await stream.send(b"x")
        await until(lambda: len(log.messages) > ended)
        await passes(20)

    async with serving("~$" + '>"x",v\n  ^    <', quota=Quota(output=50_000), max_connections=3) as connect:
        async with AsyncExitStack() as stack:
            for address in "1112111":
                stream = await stack.enter_async_context(await connect(local_host=f"127.0.0.{address}"))
                await ends(stream)
                if address == "2":
                    modest = stream
            for _ in range(2):  # to a closed socket, the first would bring a reset and the second an error
                await modest.send(b"more")
                await passes(20)
            assert await read_all(modest) == b"x" * 50_000


async def test_only_so_many_connections_linger(monkeypatch):
    monkeypatch.setattr(connection, "LINGER", 600)
    async with serving(HELLO, max_connections=2) as connect, AsyncExitStack() as stack:
        tasks = []
        for _ in range(6):
            assert await read_all(await stack.enter_async_context(await connect())) == b"hello"
            await passes(20)
            tasks.append(task_count())  # each lingering connection has one
    assert [number - tasks[0] for number in tasks] == [0, 1, 1, 1, 1, 1]


@needs_unix
async def test_the_system_holds_little_output_for_a_client_that_does_not_read():
    async with Host() as host, serving(NUMBERS, host=host) as connect:
        with socket.create_connection(connect.args):
            await until(lambda: host.processes and host.processes[0].status == "needs_output")
            [process] = host.processes
            steps = 0
            while steps < process.steps:
                steps = process.steps
                await passes(50)
            assert process._job.state.output_taken < 500_000


async def test_a_message_that_came_while_the_loop_was_held_up_is_in_time(monkeypatch):
    monkeypatch.setattr(poller, "perf_counter", count().__next__)  # reading takes many passes
    async with Host() as host, serving("~$", host=host, quota=Quota(idle_time=600)) as connect:
        with ExitStack() as stack:
            clients = []
            for _ in range(60):
                clients.append(stack.enter_context(socket.create_connection(connect.args)))
                await until(lambda: host.stats().statuses["needs_input"] == len(clients))
            await passes(10)
            for client in reversed(clients):
                client.send(b"x")
            # As if they had all begun to wait long ago.
            scheduler = core_of(host).scheduler
            with monkeypatch.context() as earlier:
                earlier.setattr(scheduler, "now", lambda: anyio.current_time() - 601)
                for process in host.processes:
                    process.pause()
                    process.resume()
            await until(lambda: all(process.steps for process in host.processes))
            assert len(host.processes) == 60


async def test_a_handshake_that_the_server_cuts_short_is_logged(log, contexts):
    with ExitStack() as stack:
        async with serving(ECHO, tls=contexts[0], max_connections=1) as connect:
            stack.enter_context(socket.create_connection(connect.args))
            assert await is_refused(connect)
    assert "stopped during the TLS handshake" in log.messages[-1]


@needs_unix
async def test_unix_sockets():
    with tempfile.TemporaryDirectory() as folder:  # pytest's own can be too long for a socket's path
        async with (
            anyio.create_task_group() as tasks,
            await anyio.create_unix_listener(f"{folder}/s") as listener,
        ):
            tasks.start_soon(serve, listener, ECHO)
            async with await anyio.connect_unix(f"{folder}/s") as stream:
                await stream.send(b"local")
                await stream.send_eof()
                assert await read_all(stream) == b"local"
            tasks.cancel_scope.cancel()


async def test_failed_and_stalled_handshakes_cost_only_themselves(log, contexts, monkeypatch):
    server, client = contexts
    async with serving(ECHO, tls=server) as connect, await connect(ssl_context=client) as good:
        monkeypatch.setattr(connection, "HANDSHAKE_TIME", 0.05)
        for greeting in b"GET / HTTP/1.1\r\n\r\n", b"\x16":
            async with await connect() as bad:
                await bad.send(greeting)
                with suppress(anyio.BrokenResourceError):
                    await read_all(bad)
        assert await echoes(good)
    assert sum("TLS handshake failed" in line for line in log.messages) == 2


async def test_a_handshake_in_progress_counts_as_a_connection(contexts):
    async with serving(ECHO, tls=contexts[0], max_connections=1) as connect, await connect():
        assert await is_refused(connect)


@pytest.mark.parametrize("program", [ECHO, FLOOD])
async def test_a_reset_costs_only_that_connection(log, program):
    async with serving(program) as connect, await connect() as survivor:
        with socket.create_connection(connect.args) as victim:
            victim.sendall(b"x")
            await anyio.wait_readable(victim)
            reset(victim)
        await until(lambda: log.messages)
        assert "io fault" in log.messages[0]
        await survivor.send(b"x")
        assert (await survivor.receive())[:1] == b"x"


@pytest.mark.parametrize("program", [ECHO, NUMBERS], ids=["writes", "reads"])
async def test_a_client_that_never(log, program, monkeypatch):
    monkeypatch.setattr(connection, "LINGER", 0.01)
    async with serving(program, quota=Quota(idle_time=0.05)) as connect:
        await passes(5)
        before = task_count()
        async with await connect():
            await until(lambda: log.messages and task_count() == before)
    assert "idle_time" in log.messages[0]


async def test_a_flood_to_a_program_that_never_reads_meets_back_pressure():
    async with Host(yield_every=100) as host, serving(SPIN, host=host) as connect:
        with socket.create_connection(connect.args) as client:
            await until(lambda: host.processes)
            assert await meets_back_pressure(client)
            assert host.processes[0].steps


async def test_a_newcomer_past_the_limit_is_refused_at_once(log):
    async with serving(ECHO, max_connections=1) as connect, await connect() as first:
        assert await echoes(first)
        assert await is_refused(connect)
        await first.send_eof()
        assert await read_all(first) == b""
        async with await connect() as third:
            assert await echoes(third)
    assert "refused" in log.messages[0]


async def test_with_the_applications_host():
    async with Host(max_programs=2, quota=Quota(cpu_time=5)) as host:
        async with serving(ECHO, host=host) as connect, await connect() as one, await connect() as two:
            assert await echoes(one)
            assert await echoes(two)
            assert await is_refused(connect)
            first, second = (process._job for process in host.processes)
            assert first.group is second.group is not None
            quota = first.state.quota
            assert (quota.cpu_time, quota.idle_time, quota.stack) == (5, 60, 65_536)
        assert host.processes == ()


async def test_closing_the_listener_lets_connections_finish():
    listener = await anyio.create_tcp_listener(local_host="127.0.0.1")
    with anyio.fail_after(60):
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(serve, listener, ECHO)
            async with await anyio.connect_tcp(
                "127.0.0.1", listener.extra(SocketAttribute.local_port)
            ) as stream:
                assert await echoes(stream)
                await listener.aclose()
                assert await echoes(stream)


async def test_a_failed_accept_is_tried_again(log, monkeypatch):
    monkeypatch.setattr(listeners, "_RETRY_DELAY", 0)
    async with await anyio.create_tcp_listener(local_host="127.0.0.1") as listener:
        [plain] = listener.listeners
        fail_to_accept(plain, OSError(errno.EMFILE, "Too many open files"))
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(serve, listener, HELLO)
            async with await anyio.connect_tcp(
                "127.0.0.1", listener.extra(SocketAttribute.local_port)
            ) as stream:
                assert await read_all(stream) == b"hello"
            tasks.cancel_scope.cancel()
    assert sum("Too many open files" in line for line in log.messages) == 1


async def test_bad_arguments():
    with pytest.raises(TypeError, match="listener"):
        await serve(9393, ECHO)
    async with await anyio.create_tcp_listener(local_host="127.0.0.1") as listener:
        with pytest.raises(ValueError, match="max_connections"):
            await serve(listener, ECHO, max_connections=0)
        with pytest.raises(RuntimeError, match="not open"):
            await serve(listener, ECHO, host=Host())
