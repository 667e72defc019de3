"""`asyncbef web` holds WebSockets to its limits. The clients are bare sockets, so that they can misbehave."""

import json
import os
import select
import socket
from contextlib import ExitStack, suppress

import httpx
import pytest
from websockets.sync.client import connect

from asyncbef.cli.servers.guard import Connections
from tests.support import FLOOD, ROOT, SPIN, address_of, needs_linux

resource = pytest.importorskip("resource")
pytestmark = needs_linux

UPGRADE = (
    b"GET /ws HTTP/1.1\r\nHost: x\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n"
    b"Sec-WebSocket-Extensions: permessage-deflate\r\n\r\n"
)
TEXT, PING, CLOSE, FRAGMENT = 0x81, 0x89, 0x88, 0x00


@pytest.fixture(params=["asyncio", "uvloop"])
def loop(request):
    """The start of a prelude that chooses the server's event loop."""
    return "import sys; sys.modules['uvloop'] = None; " * (request.param == "asyncio")


@pytest.fixture
def web(start, loop):
    def web(*options, prelude="pass"):
        return address_of(start("web", "--port", 0, *options, prelude=loop + prelude))

    return web


def frame(kind, payload=b""):
    return bytes([kind, 0x80 | len(payload)]) + bytes(4) + payload


def upgrade(address):
    client = socket.create_connection(address, timeout=30)
    client.sendall(UPGRADE)
    return client, client.recv(1000)


def begin(address, source):
    client, answer = upgrade(address)
    assert (answer.split()[1], b"deflate" in answer) == (b"101", False)
    client.sendall(frame(TEXT, json.dumps({"source": source}).encode()))
    return client


def is_dropped(client):
    """It reads nothing, which would be progress. Where the close is stuck behind output, a send finds it."""
    (probe := select.poll()).register(client, select.POLLRDHUP)
    for _ in range(300):
        if probe.poll(100):
            return True
        with suppress(OSError):
            client.send(frame(0x8A), socket.MSG_DONTWAIT)
    return False


def test_a_client_that_never_reads_is_dropped(web):
    address = web(
        "--max-output",
        10**9,
        "--cpu-time",
        60,
        prelude="import asyncbef.net.policy as p; p.WEB_CLIENT_TIME = 0.5",
    )
    with begin(address, FLOOD) as client:
        assert is_dropped(client)


def test_pings_are_not_read_while_their_pongs_are_not(start, loop):
    # Once its output backs up, the server prints whether it still reads. It has no other cause to stop.
    prelude = (
        "import asyncbef.cli.servers.guard as g; g._PARSING_SHARE = 1e9; pause = g.Guard.pause_writing; "
        "g.Guard.pause_writing = lambda self: (pause(self), print(self.is_reading(), flush=True))"
    )
    server = start("web", "--port", 0, prelude=loop + prelude)
    pings = memoryview(frame(PING, bytes(125)) * 400_000)
    with begin(address_of(server), "~") as client:
        while not select.select([server.stdout], [client], [])[0]:
            assert pings, "the server has read them all"
            pings = pings[client.send(pings) :]
        assert server.stdout.readline() == b"False\n"


@pytest.mark.parametrize("count", [4096, 4097])
def test_a_message_of_too_many_fragments_is_dropped(web, count):
    with begin(web("--idle-time", 600), "~.@") as client:
        client.sendall(frame(0x02, b"A") + frame(FRAGMENT) * (count - 1) + frame(PING, b"there?"))
        with suppress(ConnectionResetError):
            assert client.recv(99) == b"\x8a\x06there?" or count > 4096
        if count > 4096:
            assert is_dropped(client)
        else:
            client.sendall(frame(0x80))
            assert client.recv(5) == b"\x82\x0365 "


def test_upgrades_count_as_connections(web):
    address = web(
        "--max-programs", 2, prelude="import asyncbef.cli.servers.webserver as w; w._LEAST_CONNECTIONS = 5"
    )
    with ExitStack() as stack:
        statuses = []
        for _ in range(7):
            client, answer = upgrade(address)
            stack.enter_context(client)
            statuses.append(int(answer.split()[1]))
    assert statuses == [101] * 5 + [503] * 2


def test_only_so_many_clients_can_hold_half_a_large_message(web):
    address = web("--max-programs", 1, prelude="import asyncbef.net.policy as p; p.WEB_CLIENT_TIME = 600")
    with ExitStack() as stack:
        probe, clients = select.poll(), [stack.enter_context(upgrade(address)[0]) for _ in range(3)]
        for client in clients:
            probe.register(client, select.POLLRDHUP)
            client.sendall(bytes([TEXT, 0x80 | 126]) + (60_000).to_bytes(2) + bytes(20_000))
        [(dropped, _)] = probe.poll(30_000)
        for client in clients:
            if client.fileno() != dropped:
                client.sendall(bytes(40_004))  # four of the bytes were its mask
                assert b"not valid JSON" in client.recv(999)


def test_a_large_conversation_passes_the_guard(web):
    with connect("ws://{}:{}/ws".format(*web()), proxy=None) as session:
        session.send('{"source": ">~,v\\n^  <"}')
        session.send(data := b"0123456789" * 25_000)
        echoed = b""
        while len(echoed) < len(data):
            echoed += session.recv(30)
    assert echoed == data


@pytest.mark.parametrize(
    ("options", "status"),
    [([], 200), (["--trust-proxy", "none"], 429), (["--trust-proxy", "127.0.0.0/8"], 200)],
)
def test_whose_word_is_taken_for_a_clients_address(start, options, status):
    address = address_of(start("web", "--port", 0, "--max-per-client", 1, "--cpu-time", 60, *options))
    with begin(address, "1." + SPIN) as client:
        client.recv(9)
        url, headers = "http://{}:{}/run".format(*address), {"x-forwarded-for": "10.1.2.3"}
        assert httpx.post(url, json={"source": "@"}, headers=headers, trust_env=False).status_code == status


def test_a_stopping_server_takes_no_request_on_an_open_connection(start):
    server = start("web", "--port", 0, "--cpu-time", 60)
    address = address_of(server)
    with begin(address, "1." + SPIN) as busy, socket.create_connection(address, timeout=30) as prober:
        busy.recv(9)
        prober.sendall(b"HEAD /healthz HTTP/1.1\r\nHost: x\r\n\r\n")
        assert prober.recv(999).startswith(b"HTTP/1.1 200")
        server.terminate()
        assert (prober.recv(9), select.select([server.stderr], [], [], 0)[0]) == (
            b"",
            [],
        )  # nothing has ended yet


def stop(server):
    """Its exit status, and the rest of its log."""
    server.terminate()
    log = server.communicate(timeout=30)[1].decode()
    return server.returncode, log


def limit_files(soft, hard):
    return lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (soft, hard))


def test_past_the_limit_on_files_every_newcomer_gets_a_503(start, loop):
    server = start("web", "--port", 0, prelude=loop + "pass", preexec_fn=limit_files(100, 100))
    address = address_of(server)
    assert b"taking 43 connections, not 1,000, as the limit on open files is 100" in server.stderr.readline()
    with ExitStack() as stack:
        clients = [stack.enter_context(socket.create_connection(address, timeout=30)) for _ in range(300)]
        assert {client.recv(12) for client in clients[43:]} == {b"HTTP/1.1 503"}
        clients[42].sendall(b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n")
        assert clients[42].recv(12) == b"HTTP/1.1 200"
    status, log = stop(server)
    assert (status, log.count("\n"), "503" in log) == (0, 1, True)


@pytest.mark.parametrize(
    ("command", "needed"), [(["web"], 1057), (["serve", "examples/programs/echo.bf"], 2024)]
)
def test_a_server_raises_its_soft_limit_on_files(start, command, needed):
    server = start(*command, "--port", 0, cwd=ROOT, preexec_fn=limit_files(256, 4096))
    address_of(server)
    assert f"from 256 to {needed:,}" in server.stderr.readline().decode()
    assert resource.prlimit(server.pid, resource.RLIMIT_NOFILE) == (needed, 4096)


def test_the_environment_sets_nothing(start):
    environment = {**os.environ, "FORWARDED_ALLOW_IPS": "*", "WEB_CONCURRENCY": ""}
    server = start("web", "--port", 0, env=environment)
    url = "http://{}:{}/run".format(*address_of(server))
    with httpx.Client(transport=httpx.HTTPTransport(local_address="127.0.0.2"), trust_env=False) as client:
        client.post(url, json={"source": "@"}, headers={"x-forwarded-for": "10.1.2.3"})
    assert " 127.0.0.2: The program halted" in stop(server)[1]


def test_a_websocket_is_pinged(web):
    with begin(
        web(prelude="import asyncbef.cli.servers.webserver as w; w._PING_SECONDS = 0.05"), "~"
    ) as client:
        assert client.recv(1) == bytes([PING])


@pytest.mark.parametrize(
    "change",
    [
        "uvicorn.__version__ = '0.35.0'",
        "import uvicorn.protocols.websockets.websockets_sansio_impl as w; "
        "exec(open(w.__file__).read().replace('self.frames', 'self.parts'), vars(w))",
        "import uvicorn.protocols.http.h11_impl as h; "
        "exec(open(h.__file__).read().replace('self.scope', 'self.request'), vars(h))",
    ],
    ids=["old", "no frames", "no scope"],
)
def test_a_uvicorn_that_would_lose_a_protection_is_refused_at_start(start, change):
    server = start("web", "--port", 0, prelude=f"import uvicorn; {change}")
    [line] = server.communicate(timeout=30)[1].decode().splitlines()
    assert (server.returncode, "cannot be held to this server's limits" in line) == (2, True)


@pytest.mark.parametrize("upgrading", [False, True])
def test_behind_a_proxy_only_the_client_that_is_dear_to_parse_is_slowed(web, upgrading):
    """Here a request costs an hour for each read of over 4,000 bytes, and nothing else costs anything."""
    prelude = (
        "import asyncbef.cli.servers.guard as g; t = [0]; g.thread_time = lambda: t[0]; "
        "g._MAX_WAIT_SECONDS = 3600; "
        "receive = g.H11Protocol.data_received; g.H11Protocol.data_received = "
        "lambda self, data: (t.insert(0, t[0] + 3600 * (len(data) > 4000)), receive(self, data))"
    )
    address = web(prelude=prelude)

    def ask(client, padding=b""):
        connection = stack.enter_context(socket.create_connection(address, timeout=30))
        connection.sendall(
            b"GET /healthz HTTP/1.1\r\nHost: x\r\nX-Forwarded-For: %s\r\n%s\r\n" % (client, padding)
        )
        return connection

    with ExitStack() as stack:
        dear = ask(
            b"10.0.0.1", b"Upgrade: websocket\r\nConnection: Upgrade\r\n" * upgrading + b"a: b\r\n" * 900
        )
        assert ask(b"10.0.0.2").recv(12) == b"HTTP/1.1 200"
        dear_again = ask(b"10.0.0.1")
        with begin(address, "1.~") as session:
            assert session.recv(4) == b"\x82\x021 "
        assert ask(b"10.0.0.2").recv(12) == b"HTTP/1.1 200"
        assert select.select([dear, dear_again], [], [], 0)[0] == []


def test_a_debt_for_parsing_is_capped():
    connections = Connections(limit=1, max_heavy=1, proxies=[], on_refusal=print)
    assert connections.charge("ann", 3600) == pytest.approx(5)
    assert connections.charge("bob", 0) < 0


def test_stopping_beside_a_closed_websocket_with_output_unsent(start, loop):
    prelude = (
        "import asyncbef.cli.servers.guard as g; "
        "g.Guard.pause_writing = lambda self: print('full', flush=True); "
        "g.Guard.close = lambda self: (self._transport.close(), print('closing', flush=True))"
    )
    server = start("web", "--port", 0, "--max-output", 10**8, "--cpu-time", 60, prelude=loop + prelude)
    with begin(address_of(server), FLOOD) as client:
        assert server.stdout.readline() == b"full\n"
        client.sendall(frame(CLOSE))
        assert server.stdout.readline() == b"closing\n"
        status, log = stop(server)
    assert (status, "Traceback" in log) == (0, False)


CHUNKED = b"POST %s HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n1\r\n{\r\n"


@pytest.mark.parametrize("mistake", ["utf-8", "chunk", "chunk after the answer", "chunk with its head"])
def test_a_clients_mistake_takes_at_most_a_line_of_the_log(start, loop, mistake):
    server = start("web", "--port", 0, prelude=loop + "pass")
    address = address_of(server)
    with (
        upgrade(address)[0] if mistake == "utf-8" else socket.create_connection(address, timeout=30) as client
    ):
        if mistake == "utf-8":
            client.sendall(frame(TEXT, b"\xff") * 2)
        elif mistake == "chunk with its head":
            client.sendall(CHUNKED % b"/nowhere" + b"oops\r\n")
        else:
            early = mistake == "chunk after the answer"
            head = CHUNKED % (b"/nowhere" if early else b"/run")
            client.sendall(head.replace(b"Host: x", b"Host: x\r\nExpect: 100-continue", not early))
            assert client.recv(12) == (b"HTTP/1.1 404" if early else b"HTTP/1.1 100")
            client.sendall(b"oops\r\n")
        while client.recv(999):
            pass
    status, log = stop(server)
    assert (status, log.count("\n") <= 1) == (0, True), log
