"""The calls that `create_app` gives to programs."""

import gc
import json
from dataclasses import dataclass
from functools import partial, update_wrapper
from weakref import WeakKeyDictionary

import anyio
import pytest
from starlette.testclient import TestClient
from websockets.asyncio.client import connect

from asyncbef import Host, HostCall, Quota
from asyncbef.asgi import create_app
from tests.net.web.support import on_uvicorn, post, running
from tests.support import until

pytestmark = pytest.mark.anyio


async def shout(process, text):
    await anyio.lowlevel.checkpoint()
    return text.upper()


CALLS = {"D": HostCall(lambda process, n: 2 * n, 1, 1, ends_turn=True), "U": HostCall(shout, str, str)}
USES_ALL = '4D.0"ih"U,,W.@'


@pytest.fixture(params=["no host", "host", "ticked host"])
async def host(request):
    """Its own call is `W`."""
    if request.param == "no host":
        yield None
        return

    async def keep_ticking():
        while True:
            await host.tick(3)
            await anyio.sleep(0.001)

    is_ticked = request.param == "ticked host"
    host = Host(calls={"W": HostCall(lambda process: 7, pushes=1)}, ticked=is_ticked)
    async with host, anyio.create_task_group() as tasks:
        if is_ticked:
            tasks.start_soon(keep_ticking)
        yield host
        tasks.cancel_scope.cancel()


async def test_a_clients_program_gets_these_calls_and_not_the_hosts(host):
    answer = (await post(create_app(calls=CALLS, host=host), {"source": USES_ALL})).json()
    assert (answer["status"], answer["output"], answer["warnings"]) == ("halted", "8 HI0 ", [])
    assert [(hint["code"], hint["position"]) for hint in answer["hints"]] == [("not_an_instruction", [11, 0])]


@pytest.mark.parametrize(("calls", "output"), [(None, "4 7 "), ({}, "4 0 "), (CALLS, "8 0 ")])
async def test_the_owners_program_gets_them_in_place_of_the_hosts(calls, output):
    async with Host(calls={"W": HostCall(lambda process: 7, pushes=1)}) as host:
        app = create_app(program="4D.W.@", calls=calls, host=host)
        assert (await post(app, {})).json()["output"] == output


@pytest.mark.parametrize(
    ("calls", "error", "words"),
    [
        ([CALLS["D"]], TypeError, "mapping"),
        ({"+": CALLS["D"]}, ValueError, "cannot bind"),
        ({"D": shout}, TypeError, "HostCall"),
        ({"D": (1, 1)}, TypeError, "HostCall"),
    ],
)
def test_bad_calls_raise_at_once(calls, error, words):
    with pytest.raises(error, match=words):
        create_app(calls=calls)


async def test_a_later_change_to_the_mapping_has_no_effect():
    app = create_app(calls=(calls := dict(CALLS)))
    calls.clear()
    assert (await post(app, {"source": "4D.@"})).json()["output"] == "8 "


async def test_a_call_can_keep_state_for_one_run(host):
    counts = WeakKeyDictionary()

    def count(process):
        counts[process] = counts.get(process, 0) + 1
        return counts[process]

    app = create_app(calls={"N": HostCall(count, pushes=1)}, host=host)
    for _ in range(2):
        assert (await post(app, {"source": "N.N.@"})).json()["output"] == "1 2 "
    await until(lambda: gc.collect() >= 0 and not counts)


async def fail_later(process):
    raise KeyError("password")


FAILING = [lambda process: {}["password"], fail_later, lambda process: "password"]


@pytest.mark.parametrize("function", FAILING)
async def test_only_the_log_tells_why_a_call_failed(function, caplog):
    caplog.set_level("INFO", "asyncbef")
    response = await post(create_app(calls={"F": HostCall(function)}), {"source": "1.F@"})
    answer = response.json()
    assert (answer["reason"], answer["output"], answer["position"]) == ("call", "1 ", [2, 0])
    assert ("password" in response.text, "Error" in response.text) == (False, False)
    assert "Traceback" in caplog.text


@pytest.mark.parametrize("function", FAILING)
def test_a_watcher_is_not_told_why_either(function, anyio_backend):
    client = TestClient(create_app(calls={"F": HostCall(function)}), backend=anyio_backend)
    with client.websocket_connect("/ws") as session:
        session.send_json({"source": "F@", "watch": True})
        messages = [session.receive_json()]
        while "reason" not in messages[-1]:
            messages.append(session.receive_json())
    assert messages[-1]["reason"] == "call"
    assert ("password" in str(messages), "Error" in str(messages)) == (False, False)


class Gate:
    """An async call that answers 5 each time that it is let through."""

    def __init__(self):
        self.begun = self.ended = self.allowed = 0
        self.calls = {**CALLS, "G": HostCall(self.wait, pushes=1)}

    async def wait(self, process):
        self.process = process
        self.begun += 1
        try:
            await until(lambda: self.allowed >= self.begun)
            return 5
        finally:
            self.ended += 1


async def test_wall_time_ends_a_call_that_never_answers():
    app = create_app(
        calls={"G": HostCall(lambda process: anyio.sleep_forever())}, quota=Quota(wall_time=0.05)
    )
    assert (await post(app, {"source": "G@"})).json()["reason"] == "wall_time"


async def test_a_client_that_leaves_run_cancels_its_call(host):
    gate, messages = Gate(), [{"type": "http.request", "body": b'{"source": "G@"}'}]

    async def receive():
        if messages:
            return messages.pop()
        await until(lambda: gate.begun)
        return {"type": "http.disconnect"}

    async def send(message):
        pass

    app = create_app(calls=gate.calls, host=host, max_programs=1)
    await app({"type": "http", "method": "POST", "path": "/run", "headers": []}, receive, send)
    assert (gate.ended, gate.process.status) == (1, "cancelled")
    assert (await post(app, {"source": "@"})).status_code == 200


async def view_at(socket, steps, status):
    while True:
        message = await socket.recv()
        if isinstance(message, str) and "playfield" not in (fields := json.loads(message)):
            assert "view" in fields, fields
            if (fields["view"]["steps"], fields["view"]["status"]) == (steps, status):
                return fields["view"]


async def tell(socket, **fields):
    await socket.send(json.dumps(fields))


@on_uvicorn
async def test_a_client_that_leaves_a_websocket_cancels_its_call(host):
    gate = Gate()
    async with running(create_app(calls=gate.calls, host=host)) as address:
        async with connect(f"ws://{address}/ws") as socket:
            await tell(socket, source="G@")
            await until(lambda: gate.begun)
        await until(lambda: gate.ended)
    assert gate.process.status == "cancelled"


@on_uvicorn
@pytest.mark.parametrize("skip_blanks", [False, True])
async def test_a_call_is_one_step(host, skip_blanks):
    gate = Gate()
    async with running(create_app(calls=gate.calls, host=host)) as at, connect(f"ws://{at}/ws") as socket:
        await tell(socket, source="GD1@", watch=True, step=1, skip_blanks=skip_blanks)
        await view_at(socket, 0, "needs_call")
        gate.allowed = 1
        assert (await view_at(socket, 1, "paused"))["stack"] == ["5"]
        await tell(socket, step=1, skip_blanks=skip_blanks)
        view = await view_at(socket, 2, "paused")
        assert (view["stack"], view["hints"], gate.begun) == (["10"], [], 1)


@on_uvicorn
async def test_breakpoints_on_a_call_and_after_it(host):
    gate = Gate()
    gate.allowed = 1
    async with running(create_app(calls=gate.calls, host=host)) as at, connect(f"ws://{at}/ws") as socket:
        await tell(socket, source="1GD+@", watch=True, breakpoints=[[1, 0], [2, 0], [3, 0]])
        for steps, stack in enumerate([["1"], ["1", "5"], ["1", "10"]], 1):
            assert ((await view_at(socket, steps, "paused"))["stack"], gate.begun) == (stack, steps > 1)
            await tell(socket, pause=False)


@on_uvicorn
async def test_a_call_that_answers_in_a_pause_leaves_it_paused(host):
    gate = Gate()
    async with running(create_app(calls=gate.calls, host=host)) as at, connect(f"ws://{at}/ws") as socket:
        await tell(socket, source="G1@", watch=True)
        await view_at(socket, 0, "needs_call")
        await tell(socket, pause=True)
        await view_at(socket, 0, "paused")
        gate.allowed = 1
        await view_at(socket, 1, "paused")
        await tell(socket, input="x")
        await (await socket.ping())
        await anyio.wait_all_tasks_blocked()
        assert gate.process.status == "paused"
        await tell(socket, step=1)
        assert (await view_at(socket, 2, "paused"))["stack"] == ["5", "1"]


def look(process, distance=1):
    """
    Look ahead.

    The second paragraph is for the application's authors.
    """


class Rules:
    def move(self, process):
        """Move on."""


class Practice(Rules):
    def move(self, process):
        pass


class Described:
    """Roll a die."""

    def __call__(self, process):
        pass


class DescribedTwice(Described):
    """A die."""

    def __call__(self, process):
        """Roll it."""


@dataclass
class Undescribed:
    token: str = "password"

    def __call__(self, process):
        pass


@pytest.mark.parametrize(
    ("function", "summary"),
    [
        (look, "Look ahead."),
        (partial(look, distance=2), "Look ahead."),
        (update_wrapper(partial(look), Rules.move), "Move on."),
        (partial(Rules().move), "Move on."),
        (Practice().move, "Move on."),
        (Described(), "Roll a die."),
        (DescribedTwice(), "Roll it."),
        (Undescribed(), ""),
        (shout, ""),
        (lambda process: None, ""),
        (partial(lambda process: None), ""),
    ],
)
def test_what_the_playground_is_told_of_a_function(function, summary):
    script = TestClient(create_app(calls={"X": HostCall(function)}, page=True)).get("/bound.js").text
    assert json.loads(script.partition(" = ")[2].rstrip(";\n")) == {"X": [summary, 0, 0]}


def test_the_playground_is_not_told_of_the_hosts_calls():
    app = create_app(host=Host(calls={"X": HostCall(look)}), page=True)
    assert TestClient(app).get("/bound.js").text == "export const BOUND = {};\n"
