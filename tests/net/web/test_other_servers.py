"""The web application on servers other than uvicorn, and behind a proxy that strips a prefix."""

import gc
import json
import logging
import socket
from functools import partial

import anyio
import pytest
from starlette.applications import Starlette
from starlette.routing import Mount

from asyncbef import Host, Quota
from asyncbef.asgi import create_app
from asyncbef.core.state import State
from asyncbef.net.web import app as app_module
from asyncbef.net.web import service
from asyncbef.net.web.service import Session
from tests.net.web.support import client_of, post
from tests.support import FLOOD, until

pytestmark = pytest.mark.anyio

GIVEN_UP = "stopped reading"
WAITING = {"source": "1.~@", "quota": {"idle_time": 0.02}}


@pytest.fixture
def impatient(monkeypatch, caplog):
    monkeypatch.setattr(app_module, "WEB_CLIENT_TIME", 0.2)
    caplog.set_level(logging.INFO, "asyncbef.net")


class Client:
    """Its server takes `room` messages, and then waits in a send that cannot be cancelled."""

    def __init__(self, path, *messages, room=100):
        self.sent, self.room, self.gone = [], room, anyio.Event()
        self.scope = {"path": path, "headers": [], "client": ("10.0.0.1", 1)}
        texts = [json.dumps(message, ensure_ascii=False) for message in messages]
        if path == "/ws":
            self.scope |= {"type": "websocket"}
            self.events = [{"type": "websocket.connect"}]
            self.events += [{"type": "websocket.receive", "text": text} for text in texts]
        else:
            self.scope |= {"type": "http", "method": "POST"}
            self.events = [{"type": "http.request", "body": texts[0].encode()}]

    async def receive(self):
        return self.events.pop(0) if self.events else await anyio.sleep_forever()

    async def send(self, event):
        self.sent.append(event)
        if len(self.sent) > self.room:
            with anyio.move_on_after(3, shield=True):
                await self.gone.wait()
            self.gone.set()

    async def visit(self, app):
        await app(self.scope, self.receive, self.send)


def kept():
    gc.collect()
    return sum(type(thing) in (State, Session) for thing in gc.get_objects())


@pytest.mark.parametrize(
    ("path", "fields", "room"),
    [
        ("/ws", WAITING, 1),
        ("/ws", {**WAITING, "source": "~@", "watch": True}, 2),
        ("/ws", {"source": "@"}, 1),
        ("/run", {"source": "@"}, 0),
        ("/run", {"source": FLOOD, "quota": {"output": 50_000}}, 2),
    ],
    ids=["output", "view", "last message", "head", "answer"],
)
async def test_a_send_that_cannot_be_cancelled_keeps_no_slot(path, fields, room, impatient, caplog):
    app, client, before = create_app(max_programs=1), Client(path, fields, room=room), kept()
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(client.visit, app)
        await until(lambda: GIVEN_UP in caplog.text or client.gone.is_set())
        assert not client.gone.is_set()
        caplog.clear()  # its records hold results
        assert kept() <= before
        assert (await post(app, {"source": "@"})).status_code == 200
        client.gone.set()
    assert len(client.sent) == room + 1


@pytest.mark.parametrize(
    ("limit", "statuses"), [("WEB_MAX_STUCK_EACH", [429, 200]), ("WEB_MAX_STUCK", [503, 503])]
)
async def test_stuck_connections_are_limited(limit, statuses, impatient, monkeypatch, caplog):
    async def ask():
        return [(await post(app, {"source": "@"}, f"10.0.0.{last}")).status_code for last in (1, 2)]

    monkeypatch.setattr(service, limit, 1)
    app, client = create_app(), Client("/run", {"source": "@"}, room=0)
    async with anyio.create_task_group() as tasks:
        tasks.start_soon(client.visit, app)
        await until(lambda: "still open: 1" in caplog.text)
        assert await ask() == statuses
        client.gone.set()
    assert await ask() == [200, 200]


def raw_request(path, body):
    head = f"{path} HTTP/1.1\r\nHost: app\r\n"
    if path == "/run":
        return [f"POST {head}Content-Length: {len(body)}\r\n\r\n{body}".encode()]
    upgrade = "Upgrade: websocket\r\nConnection: Upgrade\r\nSec-WebSocket-Version: 13\r\n"
    frame = bytes([0x81, 0x80 + len(body), 0, 0, 0, 0]) + body.encode()
    return [f"GET {head}{upgrade}Sec-WebSocket-Key: {'A' * 22}==\r\n\r\n".encode(), frame]


@pytest.mark.parametrize("anyio_backend", ["trio"])
@pytest.mark.parametrize("path", ["/ws", "/run"])
async def test_a_client_of_hypercorn_that_stops_reading_loses_its_slot(path, impatient, caplog):
    serve = pytest.importorskip("hypercorn.trio").serve
    config = pytest.importorskip("hypercorn.config").Config()
    listening = socket.create_server(("127.0.0.1", 0))
    listening.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 4096)
    address, stop = listening.getsockname(), anyio.Event()
    config.bind, config.errorlog = [f"fd://{listening.detach()}"], None
    async with Host() as host, anyio.create_task_group() as tasks:
        app = create_app(host=host, max_programs=1, quota=Quota(idle_time=0.1, output=500_000))
        tasks.start_soon(partial(serve, app, config, shutdown_trigger=stop.wait))
        with socket.socket() as client:
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
            client.connect(address)
            for part in raw_request(path, json.dumps({"source": FLOOD})):
                client.sendall(part)
                await anyio.wait_readable(client)
            await until(lambda: GIVEN_UP in caplog.text)
            assert (await post(app, {"source": "@"})).status_code == 200
        stop.set()


@pytest.mark.parametrize(("extra", "code"), [("", 1000), ("x", 1009)])
@pytest.mark.parametrize("is_first", [True, False])
async def test_text_is_measured_in_bytes(is_first, extra, code):
    message = {"input": "€" * 100} | ({"source": "~@"} if is_first else {})
    size = len(json.dumps(message, ensure_ascii=False).encode())
    message["input"] += extra
    client = Client("/ws", *([] if is_first else [{"source": "~@"}]), message)
    await client.visit(create_app(max_body=size))
    assert client.sent[-1]["code"] == code


@pytest.mark.parametrize("prefix", ["", "/inner"])
@pytest.mark.parametrize("slashes", ["/", "//"])
async def test_a_trailing_slash_leads_to_no_redirect(prefix, slashes):
    app = create_app(page=True)
    async with client_of(Starlette(routes=[Mount(prefix, app)]) if prefix else app) as client:
        answer = await client.post(f"{prefix}/run{slashes}", json={"source": "7.@"})
        assert (answer.status_code, "7 " in answer.text) == (200, True)
        for path in {route.path for route in app.routes} - {"/run", "/ws", "/"}:
            assert (await client.get(prefix + path + slashes)).status_code == 200
        assert (await client.get(f"{prefix}/")).status_code == 200
