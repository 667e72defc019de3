"""`asyncbef web` holds WebSockets to its limits. The clients are bare sockets, so that they can misbehave."""

import json
import select
import socket
from contextlib import ExitStack, suppress

import httpx
import pytest
from websockets.sync.client import connect

from tests.support import FLOOD, SPIN, address_of

UPGRADE = (
    b"GET /ws HTTP/1.1\r\nHost: x\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n"
    b"Sec-WebSocket-Extensions: permessage-deflate\r\n\r\n"
)
TEXT, PING, FIRST_FRAGMENT, FRAGMENT = 0x81, 0x89, 0x01, 0x00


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
        "import asyncbef.cli.guard as g; g._READING_SHARE = 1e9; pause = g.Guard.pause_writing; "
        "g.Guard.pause_writing = lambda self: (pause(self), print(self.is_reading(), flush=True))"
    )
    server = start("web", "--port", 0, prelude=loop + prelude)
    pings = memoryview(frame(PING, bytes(125)) * 400_000)
    with begin(address_of(server), "~") as client:
        while not select.select([server.stdout], [client], [])[0]:
            assert pings, "the server has read them all"
            pings = pings[client.send(pings) :]
        assert server.stdout.readline() == b"False\n"


def test_a_message_of_endless_fragments_is_dropped(web):
    with begin(web(), "~") as client:
        client.sendall(frame(FIRST_FRAGMENT) + frame(FRAGMENT) * 5000)
        assert is_dropped(client)


def test_upgrades_count_as_connections(web):
    address = web("--max-programs", 2, prelude="import asyncbef.cli.webserver as w; w._LEAST_CONNECTIONS = 5")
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
