"""Listeners of the application's own, errors in accepting, and telling clients apart."""

import errno
import socket
import ssl
from contextlib import ExitStack, asynccontextmanager

import anyio
import pytest
import trustme
from anyio.abc import Listener, SocketAttribute
from anyio.streams.buffered import BufferedByteStream
from anyio.streams.stapled import MultiListener
from anyio.streams.tls import TLSListener

from asyncbef import GroupQuota, Host, serve
from asyncbef.net.policy import client_group
from asyncbef.net.sockets.listeners import accept_sockets
from tests.net.sockets.support import LOOPS, echoes, fail_to_accept, meets_back_pressure, read_all, serving
from tests.support import ECHO, HELLO, SPIN, needs_linux, until

pytestmark = pytest.mark.anyio


@pytest.fixture(params=LOOPS)
def anyio_backend(request):
    return request.param


@asynccontextmanager
async def through(wrap, program, **options):
    """Gives the address of a server whose listener is `wrap` of a plain one."""
    async with await anyio.create_tcp_listener(local_host="127.0.0.1") as multi:
        [plain] = multi.listeners
        with anyio.fail_after(60):
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(lambda: serve(wrap(plain), program, **options))
                yield plain.extra(SocketAttribute.local_address)
                tasks.cancel_scope.cancel()


class Buffering(Listener):
    def __init__(self, plain):
        self.plain = plain

    async def serve(self, handler, task_group=None):
        await self.plain.serve(lambda stream: handler(BufferedByteStream(stream)), task_group)

    async def aclose(self):
        await self.plain.aclose()


@pytest.mark.parametrize("base", [MultiListener, TLSListener])
async def test_a_subclass_can_turn_clients_away(base):
    class Refusing(base):
        async def serve(self, handler, task_group=None):
            async def refuse(stream):
                async with stream:
                    await stream.send(b"no")

            await (self.listener if base is TLSListener else self.listeners[0]).serve(refuse, task_group)

    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    async with through(
        lambda plain: Refusing(plain, context) if base is TLSListener else Refusing([plain]), HELLO
    ) as address:
        async with await anyio.connect_tcp(*address) as stream:
            assert await read_all(stream) == b"no"


async def test_a_subclass_that_changes_nothing_serves_and_stops_as_its_base():
    class Both(MultiListener):
        pass

    class Secure(TLSListener):
        pass

    authority, server = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(server)
    authority.configure_trust(client := ssl.create_default_context())
    plain = await anyio.create_tcp_listener(local_host="127.0.0.1")
    address, listener = plain.extra(SocketAttribute.local_address), Secure(Both([plain]), server)
    with anyio.fail_after(60):
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(serve, listener, "~,@")
            async with await anyio.connect_tcp(*address, ssl_context=client) as stream:
                await stream.send(b"x")
                assert await read_all(stream) == b"x"
            await listener.aclose()


async def test_a_wrapped_stream_meets_back_pressure():
    async with Host(yield_every=100) as host, through(Buffering, SPIN, host=host) as address:
        with socket.create_connection(address) as client:  # the flood is there before it is accepted
            assert await meets_back_pressure(client)
            assert host.processes[0].steps


async def test_a_wrapped_stream_loses_nothing_that_came_early():
    data = bytes(range(255)) * 300
    async with through(Buffering, ECHO) as address:
        with socket.create_connection(address) as client:
            client.sendall(data)
            client.shutdown(socket.SHUT_WR)
            assert await anyio.to_thread.run_sync(client.makefile("rb").read) == data


async def test_einval_for_one_connection_is_not_fatal():
    """That is what macOS gives for a connection that was reset before it was accepted."""

    def flaky(plain):
        return fail_to_accept(plain, OSError(errno.EINVAL, "Invalid argument"))

    async with through(flaky, HELLO) as address, await anyio.connect_tcp(*address) as stream:
        assert await read_all(stream) == b"hello"


async def test_a_socket_that_is_not_listening_is_fatal():
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        async with await anyio.abc.SocketListener.from_socket(bound) as listener:
            with pytest.RaisesGroup(OSError, flatten_subgroups=True), anyio.fail_after(30):
                await serve(listener, HELLO)


async def test_a_crowd_is_accepted_a_few_in_each_pass():
    taken = []

    def take(client, address):
        client.close()
        taken.append(address)
        scope.cancel()  # which takes effect when the pass is over

    with socket.create_server(("127.0.0.1", 0)) as raw, ExitStack() as stack:
        clients = [stack.enter_context(socket.create_connection(raw.getsockname())) for _ in range(5)]
        with anyio.fail_after(30), anyio.CancelScope() as scope:
            await accept_sockets(raw, take, per_pass=3)
        assert taken == [client.getsockname() for client in clients[:3]]


@needs_linux
async def test_a_client_at_its_own_limit_leaves_room_for_another():
    async with Host(group_quota=GroupQuota(programs=1)) as host, serving(ECHO, host=host) as connect:
        async with await connect() as first:
            assert await echoes(first)
            async with await connect() as second, await connect(local_host="127.0.0.2") as other:
                assert (await read_all(second), await echoes(other)) == (b"", True)
        await until(lambda: not host.processes)


async def test_an_ipv6_network_is_one_client():
    same = ["2001:db8:1:2::1", "2001:db8:1:2:ffff::9", "2001:DB8:1:2::1%eth0"]
    assert len(set(map(client_group, same))) == 1
    assert client_group("::ffff:10.0.0.1") == client_group("10.0.0.1")
    different = [same[0], "2001:db8:1:3::1", "::ffff:10.0.0.1", "::ffff:10.0.0.2", "", "not an address"]
    assert len(set(map(client_group, different))) == len(different)
