"""The ASGI application: directly on both back ends, and under a real uvicorn."""

import json
import logging
from contextlib import asynccontextmanager

import anyio
import pytest
from fastapi import FastAPI
from starlette.applications import Starlette
from starlette.testclient import TestClient
from websockets.asyncio.client import connect
from websockets.exceptions import ConnectionClosed, InvalidStatus

from asyncbef import Host, Quota
from asyncbef.asgi import create_app
from asyncbef.net.web import app as app_module
from tests.net.web.support import on_uvicorn, post, running
from tests.support import ECHO, FLOOD, SPIN, until

pytestmark = pytest.mark.anyio


@pytest.fixture(autouse=True)
def nothing_crashes(caplog):
    yield
    assert not [record for record in caplog.get_records("call") if record.levelno >= logging.ERROR]


async def test_run():
    response = await post(create_app(), {"source": "&2*.\t@", "input": "21", "dialect": "wide", "seed": None})
    answer = response.json()
    assert response.status_code == 200
    assert "tab" in answer.pop("warnings")[0]
    assert (answer.pop("seed").isdecimal(), answer.pop("position"), answer.pop("hints")) == (True, [5, 0], [])
    assert answer == {"status": "halted", "reason": None, "steps": 6, "output": "42 "}


async def test_a_request_adjusts_the_dialect_and_gets_hints():
    request = {"source": "&.&.@", "input": "3,4", "seed": str(2**64 - 1)}
    answer = (await post(create_app(), request)).json()
    [hint] = answer["hints"]
    assert (answer["output"], answer["seed"]) == ("3 -1 ", request["seed"])
    assert (hint["code"], hint["position"], "skip" in hint["message"]) == ("not_a_number", [2, 0], True)
    answer = (await post(create_app(), {**request, "dialect": {"numbers": "skip"}})).json()
    assert (answer["output"], answer["hints"]) == ("3 4 ", [])


async def test_the_servers_seed_and_dialect_stand_for_what_a_request_leaves_out():
    app = create_app(seed=7, dialect="unicode")
    answer = (await post(app, {"source": '"€".@', "dialect": {"numbers": "skip"}})).json()
    assert (answer["seed"], answer["output"]) == ("7", "8364 ")


@pytest.mark.parametrize(("source", "reason"), [(FLOOD, "output"), ("1" * 80, "stack"), (SPIN, "cpu_time")])
async def test_the_defaults_end_a_hostile_program(source, reason):
    assert (await post(create_app(), {"source": source})).json()["reason"] == reason


@pytest.mark.parametrize(("asked", "steps"), [(10, 10), (10**30, 100), (None, 100)])
async def test_a_client_can_only_lower_a_quota(asked, steps):
    app = create_app(quota=Quota(steps=100))
    assert (await post(app, {"source": SPIN, "quota": {"steps": asked}})).json()["steps"] == steps


async def test_a_body_of_no_stated_length_is_read_only_up_to_the_limit():
    async def receive():
        chunks.append(bytes(10_000))
        return {"type": "http.request", "body": chunks[-1], "more_body": len(chunks) < 100}

    async def send(event):
        events.append(event)

    chunks, events = [], []
    await create_app()({"type": "http", "method": "POST", "path": "/run", "headers": []}, receive, send)
    assert (events[0]["status"], len(chunks)) == (413, 27)


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        (b"", 400, "not valid JSON"),
        (b"\xff\xfe\xfd", 400, "not valid JSON"),
        (b'{"seed": ' + b"9" * 5000 + b"}", 400, "not valid JSON"),
        (b"[" * 200_000, 400, "nested"),
        (b"[]", 400, "JSON object"),
        ({}, 400, "source"),
        ({"source": 7}, 400, "source must be a string"),
        ({"source": "\ud800"}, 400, "surrogate"),
        ({"source": "@", "input": [1]}, 400, "input"),
        ({"source": "@", "seed": 1.5}, 400, "seed"),
        ({"source": "@", "\ud800ngine": "native"}, 400, "unknown field"),
        ({"source": "@", "dialect": "klingon"}, 400, "'wide'"),
        ({"source": "@", "dialect": 9}, 400, "dialect must be"),
        ({"source": "@", "dialect": {"wdith": 9}}, 400, "unknown field 'wdith'"),
        ({"source": "@", "dialect": {"eof": "never"}}, 400, "'reflect'"),
        ({"source": "@", "dialect": {"width": 10**9}}, 413, "limit of 100,000"),
        ({"source": "@", "seed": "seven"}, 400, "seed"),
        ({"source": "@", "quota": {"rate": 1}}, 400, "unknown field 'rate'"),
        ({"source": "@", "quota": 5}, 400, "quota"),
        ({"source": "@", "quota": {"cpu_time": float("nan")}}, 400, "cpu_time"),
        ({"source": "@", "quota": {"self": 1}}, 400, "unknown field"),
        ({"source": "x" * 2000 + "\n" * 2000, "dialect": "wide"}, 413, "limit of 100,000"),
        ({"source": "@", "input": "x" * 300_000}, 413, "too large"),
    ],
    ids=lambda value: repr(value)[:24],
)
async def test_a_bad_request_is_told_why(body, status, words):
    response = await post(create_app(), body)
    assert response.status_code == status
    assert words in response.json()["error"]


@pytest.mark.parametrize("limit", ["app", "host", "closed"])
async def test_no_room_is_503(limit):
    async with Host(max_programs=0) as full:
        options = {"app": {"max_programs": 0}, "host": {"host": full}, "closed": {"host": Host()}}[limit]
        response = await post(create_app(**options), {"source": "@"})
    assert (response.status_code, response.headers["retry-after"]) == (503, "1")


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
@pytest.mark.parametrize("framework", [FastAPI, Starlette])
@pytest.mark.parametrize("own_host", [True, False])
def test_mounted(backend, framework, own_host):
    host = Host()

    @asynccontextmanager
    async def lifespan(app):
        async with host:
            yield

    outer = framework(lifespan=lifespan)
    outer.mount("/bf", create_app(host=host if own_host else None))
    with TestClient(outer, backend=backend) as client:
        assert client.post("/bf/run", json={"source": "7.@"}).json()["output"] == "7 "
        assert "POST" in client.get("/bf/run").json()["error"]
        with client.websocket_connect("/bf/ws") as session:
            session.send_json({"source": "~,@", "input": "a"})
            assert session.receive_bytes() == b"a"
            assert session.receive_json()["status"] == "halted"
    assert host.stats().statuses["halted"] == 2 * own_host


@on_uvicorn
async def test_a_websocket_conversation():
    async with running(create_app()) as address, connect(f"ws://{address}/ws", proxy=None) as session:
        for message, reply in [
            (json.dumps({"source": ECHO, "input": "a"}), b"a"),
            (b"\x80", b"\x80"),
            (json.dumps({"input": "b"}), b"b"),
        ]:
            await session.send(message)
            assert await session.recv() == reply
        await session.send(json.dumps({"eof": True}))
        assert [json.loads(message)["status"] async for message in session] == ["halted"]
        assert session.close_code == 1000


@on_uvicorn
@pytest.mark.parametrize(
    ("messages", "code", "words"),
    [
        ([], 1008, "no start request"),
        (["{"], 1008, "not valid JSON"),
        (['{"source": "><"}', "hello"], 1008, "not valid JSON"),
        (['{"source": "><"}', '{"eof": 1}'], 1008, "eof"),
        (['{"source": "><"}', '{"eof": true}', b"late"], 1008, "after the end"),
        (['{"source": "><"}', '{"eof": true}', "{}", b"late"], 1008, "after the end"),
        (['{"source": "><"}', bytes(300_000)], 1009, "too large"),
        (['{"source": "><"}', *[bytes(250_000)] * 5], 1009, "unread"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_a_bad_message_is_told_why(messages, code, words, monkeypatch):
    monkeypatch.setattr(app_module, "WEB_CLIENT_TIME", 10 if messages else 0.2)
    async with running(create_app()) as address, connect(f"ws://{address}/ws", proxy=None) as session:
        for message in messages:
            await session.send(message)
        assert words in json.loads(await session.recv())["error"]
        with pytest.raises(ConnectionClosed):
            await session.recv()
        assert session.close_code == code


@on_uvicorn
async def test_origins():
    async with running(create_app(allowed_origins=["https://friend.example/"])) as address:
        for origin in None, f"http://{address}", "https://friend.example":
            async with connect(f"ws://{address}/ws", origin=origin, proxy=None) as session:
                await session.send('{"source": "@"}')
                assert json.loads(await session.recv())["status"] == "halted"
        for origin in "https://other.example", "null", "http://127.0.0.1:1":
            with pytest.raises(InvalidStatus, match="403"):
                await connect(f"ws://{address}/ws", origin=origin, proxy=None)


@on_uvicorn
async def test_a_client_that_disconnects_cancels_its_program():
    body = json.dumps({"source": SPIN})
    async with Host() as host, running(create_app(host=host, quota=Quota(), max_programs=1)) as address:
        async with await anyio.connect_tcp("127.0.0.1", int(address.split(":")[1])) as stream:
            await stream.send(
                f"POST /run HTTP/1.1\r\nHost: x\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode()
            )
            await until(lambda: host.processes)
            async with connect(f"ws://{address}/ws", proxy=None) as session:
                await session.send(body)
                await session.recv()
                await session.wait_closed()
                assert session.close_code == 1013
        await until(lambda: not host.processes)
        async with connect(f"ws://{address}/ws", proxy=None) as session:
            await session.send(body)
            await session.send(bytes(200_000))
            await until(lambda: host.processes)
        await until(lambda: not host.processes)
    assert host.stats().statuses["cancelled"] == 2


@on_uvicorn
async def test_a_body_that_never_comes(monkeypatch):
    monkeypatch.setattr(app_module, "WEB_CLIENT_TIME", 0.05)
    async with running(create_app()) as address:
        async with await anyio.connect_tcp("127.0.0.1", int(address.split(":")[1])) as stream:
            await stream.send(b"POST /run HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n{")
            assert (await stream.receive()).startswith(b"HTTP/1.1 408")
