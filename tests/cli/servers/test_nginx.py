"""`asyncbef web` behind the manual's nginx snippet."""

import json
import socket
from contextlib import contextmanager

import httpx
import pytest
from websockets.sync.client import connect

from tests.cli.servers.nginx import needs_nginx, nginx_before
from tests.support import ECHO, ROOT, address_of, needs_linux

pytestmark = needs_nginx


@pytest.fixture
def proxy(start):
    with nginx_before(address_of(start("web", "--port", 0, "--max-per-client", 1))) as address:
        yield address


def client_of(proxy, source="127.0.0.1"):
    return httpx.Client(
        base_url="http://{}:{}/befunge/".format(*proxy),
        transport=httpx.HTTPTransport(local_address=source),
        trust_env=False,
        timeout=30,
    )


@contextmanager
def echo_session(proxy, source="127.0.0.1"):
    """It sends the Origin that the playground's page would."""
    site = "{}:{}".format(*proxy)
    with (
        socket.create_connection(proxy, 30, (source, 0)) as link,
        connect(f"ws://{site}/befunge/ws", sock=link, origin=f"http://{site}") as session,
    ):
        session.send(json.dumps({"source": ECHO}))
        session.send(b"x")
        assert session.recv(30) == b"x"
        yield session


def test_the_page_and_its_files(proxy):
    folder = ROOT / "asyncbef/net/web/playground"
    with client_of(proxy) as client:
        page = client.get("")
        assert page.content == (folder / "index.html").read_bytes()
        assert 'src="playground.js"' in page.text  # relative, so it stays under the prefix
        for file in set(folder.iterdir()) - {folder / "index.html"}:
            assert client.get(file.name).content == file.read_bytes()


def test_a_websocket(proxy):
    with echo_session(proxy) as session:
        session.send(b"y")
        assert session.recv(30) == b"y"


@needs_linux
def test_two_clients_are_told_apart(proxy):
    def status(source, headers=None):
        with client_of(proxy, source) as client:
            return client.post("run", json={"source": "@"}, headers=headers).status_code

    with echo_session(proxy, "127.0.0.2"):
        assert (status("127.0.0.2"), status("127.0.0.3")) == (429, 200)
        assert status("127.0.0.2", {"X-Forwarded-For": "127.0.0.3"}) == 429
