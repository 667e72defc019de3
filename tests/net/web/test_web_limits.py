"""What one web client can cost the others: time, slots and memory; and who may be a client."""

import gc
import json
from itertools import count

import anyio
import pytest
from trio.lowlevel import current_clock
from trio.testing import MockClock
from websockets.asyncio.client import connect

from asyncbef import GroupQuota, Host, Quota
from asyncbef.asgi import create_app
from asyncbef.core.state import State
from asyncbef.host.serving import ServedHost
from asyncbef.net.policy import Slots, client_group
from asyncbef.net.web import app as app_module
from asyncbef.net.web import http
from asyncbef.net.web.service import Session
from tests.net.web.support import client_of, on_uvicorn, post, running
from tests.support import FLOOD, SPIN, passes, until

pytestmark = pytest.mark.anyio


async def test_loading_is_charged_to_the_client_even_when_it_is_refused():
    async with Host(group_quota=GroupQuota(cpu_time=5, period=10**9)) as host:
        response = await post(create_app(host=host), {"source": "é" * 40_000, "dialect": "unicode"})
        left = [host.stats(client_group(address)).cpu_left for address in ("127.0.0.1", "127.0.0.2")]
        assert (response.status_code, left[0] < 5, left[1]) == (413, True, 5)


async def test_a_crowd_of_loads_takes_turns_with_a_neighbour(monkeypatch):
    def noting(*args):
        seen.append(neighbour.steps)
        return read_run_request(*args)

    read_run_request, seen = http.read_run_request, []
    monkeypatch.setattr(http, "read_run_request", noting)
    async with Host(yield_every=10) as host:
        neighbour, app = host.spawn(SPIN), create_app(host=host)
        async with anyio.create_task_group() as tasks:
            for _ in range(50):
                tasks.start_soon(post, app, {"source": 7})
        host.cancel()
    assert (len(seen), len(set(seen)) > 25) == (50, True)


async def test_a_client_with_no_time_left_is_told_so(monkeypatch):
    monkeypatch.setattr(app_module, "WEB_CLIENT_TIME", 0.05)
    async with Host() as host:
        host.set_group_quota(client_group("10.0.0.1"), GroupQuota(cpu_time=0))
        response = await post(create_app(host=host), {"source": "@"}, "10.0.0.1")
    assert (response.status_code, "share" in response.json()["error"]) == (429, True)


async def test_a_chore_that_a_closing_host_leaves_is_still_done():
    async def wait():
        done.append(await served.do_chore("dry", count(7).__next__))

    done = []
    async with anyio.create_task_group() as tasks, Host(group_quota=GroupQuota(cpu_time=0)) as host:
        served = ServedHost(host)
        tasks.start_soon(wait)
        await passes(20)
        assert done == []
    assert done == [7]


async def test_a_client_at_its_own_limit_leaves_room_for_another():
    async with Host(group_quota=GroupQuota(programs=1)) as host, anyio.create_task_group() as tasks:
        app = create_app(host=host, quota=Quota())
        tasks.start_soon(post, app, {"source": SPIN}, "2001:db8::1")
        await until(lambda: host.processes)
        refused = await post(app, {"source": "@"}, "2001:db8::2")
        assert (refused.status_code, refused.headers["retry-after"]) == (429, "1")
        assert (await post(app, {"source": "@"}, "2001:db9::2")).status_code == 200
        host.cancel()


async def test_a_long_answer_is_encoded_in_pieces_that_split_no_character():
    request = {"source": '"\x01€",,', "dialect": "unicode", "quota": {"output": 99_999}}
    response = await post(create_app(), request)
    assert response.json()["output"] == "€\x01" * 24_999 + "€"


async def test_when_memory_is_short_those_who_hold_most_give_way():
    async def run(name, source):
        answers[name] = await post(app, {"source": source})

    # It fills its stack, and then spins.
    answers, hoarder = {}, '"~"55*9*+"d"*>:1-:v\n             ^    _><'
    async with Host() as host, anyio.create_task_group() as tasks:
        app = create_app(
            host=host, quota=Quota(stack=36_000, output=10), max_programs=20, max_cells=2000, max_body=200
        )
        tasks.start_soon(run, "modest", SPIN)
        for number in range(12):
            tasks.start_soon(run, number, hoarder)
        await until(lambda: len(answers) >= 4)
        assert (await post(app, {"source": "7.@"})).json()["output"] == "7 "
        assert {(answer.status_code, "memory" in answer.text) for answer in answers.values()} == {(503, True)}
        assert ("modest" in answers, len(host.processes) >= 8) == (False, True)
        host.cancel()


@pytest.mark.parametrize(
    ("origin", "status", "shared"),
    [
        (None, 200, False),
        ("http://app", 200, False),
        ("https://friend.example", 200, True),
        ("https://other.example", 403, False),
        ("null", 403, False),
        ("http://app.other.example", 403, False),
        ("http://app:8000", 403, False),
        ("http://ap", 403, False),
        ("http://other.app", 403, False),
        ("https://friend.example.other.example", 403, False),
        ("https://friend.example:8000", 403, False),
        ("https://friend.ex", 403, False),
        ("http://friend.example", 403, False),
    ],
)
async def test_who_may_post(origin, status, shared):
    async with Host() as host:
        app = create_app(host=host, allowed_origins=["https://Friend.example/"])
        response = await post(app, {"source": "@"}, **({"origin": origin} if origin else {}))
    assert (response.status_code, host.stats().statuses["halted"]) == (status, status == 200)
    assert response.headers.get("access-control-allow-origin") == (origin if shared else None)


async def test_preflight():
    asking = {"access-control-request-method": "POST", "access-control-request-headers": "content-type"}
    async with client_of(create_app(allowed_origins=["https://friend.example"])) as client:
        for origin, allowed in ("https://friend.example", True), ("https://other.example", False):
            response = await client.options("/run", headers={"origin": origin, **asking})
            assert response.is_success == ("access-control-allow-origin" in response.headers) == allowed
        assert (await client.options("/run")).status_code == 405


async def test_health():
    host = Host(max_programs=1)
    async with client_of(create_app(host=host)) as client, client_of(create_app()) as alone:
        statuses = [(await alone.get("/healthz")).status_code, (await client.get("/healthz")).status_code]
        async with host:
            statuses.append((await client.get("/healthz")).status_code)
            host.spawn(SPIN)
            statuses.append((await client.get("/healthz")).status_code)
            host.cancel()
    assert statuses == [200, 503, 200, 503]


@on_uvicorn
async def test_a_long_message_is_parsed_in_turn():
    async with running(create_app()) as address, connect(f"ws://{address}/ws", proxy=None) as session:
        await session.send('{"source": "&.@"}')
        await session.send(json.dumps({"input": " " * 5000 + "7", "eof": True}))
        assert await session.recv() == b"7 "


@on_uvicorn
@pytest.mark.parametrize("route", ["run", "ws", "watch", "watch and leave"])
async def test_an_answered_program_is_freed_without_the_garbage_collector(route):
    def states():
        return sum(isinstance(thing, State) for thing in gc.get_objects())

    request = {"source": "1.~@", "quota": {"steps": 3}}
    async with running(app := create_app()) as address:
        gc.collect()
        gc.disable()
        try:
            before = states()
            if route == "run":
                await post(app, request)
            else:
                async with connect(f"ws://{address}/ws", proxy=None) as session:
                    await session.send(json.dumps({**request, "watch": "watch" in route}))
                    await session.recv()
                    if "leave" not in route:
                        await session.send(b"x")
                        await session.wait_closed()
            await until(lambda: states() == before)
        finally:
            gc.enable()


@pytest.mark.parametrize("anyio_backend", [("trio", {"clock": MockClock(rate=1)})])
async def test_a_reader_that_keeps_getting_further_gets_the_whole_answer():
    async def receive():
        return events.pop() if events else await anyio.sleep_forever()

    async def send(event):
        current_clock().jump(0.6 * app_module.WEB_CLIENT_TIME)
        await passes(5)
        pieces.append(event.get("body", b""))

    events, pieces = [{"type": "http.request", "body": b'{"source": "1,", "quota": {"output": 60000}}'}], []
    await create_app()({"type": "http", "method": "POST", "path": "/run", "headers": []}, receive, send)
    assert json.loads(b"".join(pieces))["output"] == "\x01" * 60_000


async def test_a_star_allows_every_origin():
    response = await post(create_app(allowed_origins=["*"]), {"source": "@"}, origin="https://other.example")
    assert (response.status_code, response.headers["access-control-allow-origin"]) == (200, "*")


@pytest.mark.parametrize(("size", "status"), [(100, 200), (101, 413)])
async def test_a_body_may_be_as_large_as_the_limit(size, status):
    assert (await post(create_app(max_body=100), b'{"source": "@"}'.ljust(size))).status_code == status


async def test_a_body_that_is_declared_too_large_is_not_read():
    async def body():
        read.append(True)
        yield b"{}"

    read = []
    response = await post(create_app(max_body=100), body(), **{"content-length": "101"})
    assert (response.status_code, read) == (413, [])


async def test_an_answer_that_fills_its_last_piece_is_complete():
    response = await post(create_app(), {"source": FLOOD, "quota": {"output": 2 * http._PIECE_BYTES}})
    assert response.json()["output"] == "x" * 2 * http._PIECE_BYTES


async def test_the_hosts_quota_lowers_the_defaults():
    async with Host(quota=Quota(steps=100)) as host:
        assert (await post(create_app(host=host), {"source": SPIN})).json()["steps"] == 100


async def test_clients_that_have_left_are_forgotten():
    def kept():
        gc.collect()
        things = gc.get_objects()
        slots = [thing for thing in things if type(thing) is Slots]
        return sum(type(thing) is Session for thing in things), sum(len(each._by_client) for each in slots)

    async with Host() as host:
        app, before = create_app(host=host), kept()
        for number in range(5):
            assert (await post(app, {"source": "@"}, f"10.0.0.{number}")).status_code == 200
        assert kept() == before


@on_uvicorn
async def test_a_websocket_client_at_its_own_limit_is_told_to_try_again():
    async with Host(group_quota=GroupQuota(programs=0)) as host, running(create_app(host=host)) as address:
        async with connect(f"ws://{address}/ws", proxy=None) as session:
            await session.send('{"source": "@"}')
            assert "your limit" in await session.recv()
            await session.wait_closed()
            assert session.close_code == 1013
