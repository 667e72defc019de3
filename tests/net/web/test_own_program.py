"""Serving the owner's program, and who gets a host's calls."""

import anyio
import pytest
from anyio.abc import SocketAttribute
from starlette.testclient import TestClient

from asyncbef import Host, HostCall, Program, serve
from asyncbef.asgi import create_app
from tests.net.web.support import post

pytestmark = pytest.mark.anyio

# Its tab causes a warning, and its `z` a hint.
SECRET = "&2*.\tz@"
ANSWER = {"status": "halted", "reason": None, "steps": 7, "seed": "1"}
ANSWER |= {"position": None, "warnings": [], "hints": []}


@pytest.mark.parametrize("program", [SECRET, Program(SECRET)])
async def test_an_answer_tells_nothing_of_the_source(program):
    request = {"input": "21", "seed": 1}
    public = (await post(create_app(), {"source": SECRET, **request})).json()
    assert all(public[name] for name in ("position", "warnings", "hints"))
    assert (await post(create_app(program=program), request)).json() == {**ANSWER, "output": "42 "}


def test_on_a_websocket(anyio_backend):
    client = TestClient(create_app(program=SECRET), backend=anyio_backend)
    with client.websocket_connect("/ws") as session:
        session.send_json({"input": "21\n", "seed": 1})
        assert (session.receive_bytes(), session.receive_json()) == (b"42 ", {**ANSWER, "output": ""})
    with client.websocket_connect("/ws") as session:
        session.send_json({"watch": True})
        assert 'leave out "watch"' in session.receive_json()["error"]


@pytest.mark.parametrize("fields", [{"source": "@"}, {"dialect": "wide"}, {"watch": True}])
async def test_a_request_cannot_choose_or_watch_the_program(fields):
    response = await post(create_app(program=SECRET), fields)
    assert (response.status_code, next(iter(fields)) in response.json()["error"]) == (400, True)


async def test_source_is_loaded_with_the_dialect():
    assert (await post(create_app(program='"€".@', dialect="unicode"), {})).json()["output"] == "8364 "


def test_there_is_no_page():
    with pytest.raises(ValueError, match="private"):
        create_app(program=SECRET, page=True)


def host_that_notes(groups):
    return Host(calls={"W": HostCall(lambda process: groups.append(process.group) or 7, pushes=1)})


async def test_only_the_owners_program_gets_host_calls():
    async with host_that_notes(groups := []) as host:
        owners = await post(create_app(program="W.@", host=host), {}, "192.0.2.1")
        strangers = await post(create_app(host=host), {"source": "W.@"}, "192.0.2.2")
    assert (owners.json()["output"], strangers.json()["output"]) == ("7 ", "0 ")
    assert groups == ["asyncbef.net:192.0.2.1"]


async def test_a_failed_call_keeps_its_error_private():
    async with Host(calls={"W": HostCall(lambda process: {}["password"])}) as host:
        response = await post(create_app(program="W@", host=host), {})
    assert (response.json()["reason"], "password" in response.text) == ("call", False)


async def test_a_program_on_a_socket_gets_host_calls():
    listener = await anyio.create_tcp_listener(local_host="127.0.0.1")
    async with listener, host_that_notes(groups := []) as host, anyio.create_task_group() as tasks:
        tasks.start_soon(lambda: serve(listener, "W.@", host=host))
        async with await anyio.connect_tcp("127.0.0.1", listener.extra(SocketAttribute.local_port)) as client:
            assert await client.receive() == b"7 "
        tasks.cancel_scope.cancel()
    assert groups == ["asyncbef.net:127.0.0.1"]
