"""Watching a program over `/ws`."""

import json
import time
from contextlib import contextmanager

import pytest
from starlette.testclient import TestClient

from asyncbef import Quota
from asyncbef.asgi import create_app
from asyncbef.net.web import view, watch
from tests.support import SPIN


@pytest.fixture
def watching(anyio_backend):
    @contextmanager
    def watching(source, limits=None, **fields):
        with TestClient(create_app(quota=limits), backend=anyio_backend).websocket_connect("/ws") as session:
            session.send_json({"source": source, "watch": True, **fields})
            yield Client(session)

    return watching


class Client:
    def __init__(self, session):
        self.send, self.output, self.views = session.send_json, b"", []
        self._session = session

    def until(self, condition):
        """The first text message, or the view inside one, that meets the condition."""
        while True:
            event = self._session.receive()
            if event.get("bytes"):
                self.output += event["bytes"]
                continue
            message = json.loads(event["text"])
            if "view" in message:
                self.views.append(message := message["view"])
            if condition(message):
                return message

    def last(self):
        return self.until(lambda message: "output" in message or "error" in message)


def test_stepping(watching):
    with watching('```\n"é"\t01p7.@\n```', pause=True) as client:
        playfield = client.until(bool)["playfield"]
        assert (playfield["width"], playfield["height"], playfield["rows"]) == (
            80,
            25,
            ['"\xc3\xa9"\t01p7.@'],
        )
        assert sorted(warning["position"] for warning in playfield["warnings"]) == [[1, 0], [4, 0]]
        assert client.until(bool)["steps"] == 0
        client.send({"step": 1})
        client.send({"step": 1})
        seen = client.until(lambda view: view["steps"] == 2)
        assert (seen["status"], seen["position"], seen["stack"], seen["string_mode"]) == (
            "paused",
            [2, 0],
            ["-61"],
            True,
        )
        client.send({"step": 6})
        assert client.until(lambda view: view["steps"] == 8)["cells"] == [[0, 1, "-87"]]
        client.send({"pause": False})
        assert (client.last()["status"], client.output, client.views[-1]["steps"]) == ("halted", b"7 ", 11)


def test_each_wait_for_input_is_reported_after_the_prompt(watching):
    with watching('"?",&.') as client:
        for expected in b"?", b"?5 ?":
            client.until(lambda view: view.get("status") == "needs_input")
            assert client.output == expected
            client.send({"input": "5\n"})


def test_a_slowed_program_takes_a_few_steps_for_each_view(watching):
    with watching(SPIN, speed=3 / watch.FRAME) as client:
        client.until(lambda view: view.get("steps", 0) >= 12)
        assert {view["status"] for view in client.views} == {"running"}
        assert {view["steps"] for view in client.views} <= {0, 3, 6, 9, 12, 15}
        client.send({"speed": 0})
        client.until(lambda view: view["steps"] > 10_000)


def test_a_speed_below_one_step_a_view_still_gets_further(watching):
    with watching("1.@", Quota(wall_time=30), speed=0.5 / watch.FRAME) as client:
        assert (client.last()["status"], client.output) == ("halted", b"1 ")


def test_steps_that_are_asked_for_add_up_while_the_program_waits(watching):
    with watching("~123456@", Quota(wall_time=30), step=2) as client:
        client.until(lambda view: view.get("status") == "needs_input")
        client.send({"step": 3, "input": "x"})
        assert client.until(lambda view: view["status"] == "paused" and view["steps"])["steps"] == 5


def test_a_view_shows_the_top_of_a_deep_stack(watching):
    with watching("1" * 40 + "2@") as client:
        client.last()
    assert client.views[-1]["stack"] == ["1"] * (view.SHOWN_VALUES - 1) + ["2"]


def test_views_are_bounded_in_rate_and_size(watching):
    # It fills 1,840 cells and its stack, again and again.
    start = time.monotonic()
    source = '>1+::::"P"%\\"P"/"\x17"%2+pv\n^' + " " * 22 + "<"
    with watching(source, Quota(steps=400_000), dialect="wide") as client:
        assert client.last()["reason"] == "steps"
    assert len(client.views) <= 1 + (time.monotonic() - start) / watch.FRAME
    assert max(len(seen["cells"]) for seen in client.views) <= view.CELLS_PER_VIEW
    assert len({(x, y) for seen in client.views for x, y, _ in seen["cells"]}) == 1840
    assert (len(client.views[-1]["stack"]), client.views[-1]["depth"] > 8000) == (view.SHOWN_VALUES, True)


@pytest.mark.parametrize(
    ("limits", "controls"),
    [
        ({"wall_time": 0.1}, {"pause": True}),
        ({"steps": 5}, {"step": 9}),
        ({"cpu_time": 0.02}, {"breakpoints": [[9, 9]]}),
    ],
)
def test_watching_stays_within_the_quotas(watching, limits, controls):
    with watching(SPIN, Quota(**limits), **controls) as client:
        assert [client.last()["reason"]] == list(limits)


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"watch": "yes"}, "watch must be"),
        ({"watch": False, "pause": True}, '"watch": true'),
        ({"step": 0}, "step must be"),
        ({"speed": -1}, "speed must be"),
        ({"breakpoints": [1, 2]}, "[x, y] pairs"),
        ({"breakpoints": [[1, "2"]]}, "y must be"),
        ({"breakpoints": [[0, 0]] * 257}, "at most 256"),
        ({"skip_blanks": True}, 'needs "step"'),
        ({"step": 1, "skip_blanks": True, "ignore_breakpoints": True}, "leave one out"),
    ],
)
def test_a_bad_control_is_told_why(watching, fields, words):
    with watching(SPIN, **fields) as client:
        assert words in client.last()["error"]


def paused_after(client, steps):
    return client.until(lambda view: view.get("status") == "paused" and view["steps"] > steps)


@pytest.mark.parametrize("controls", [{"speed": 0}, {"speed": 1000}, {"step": 10**6}])
def test_a_breakpoint_pauses_before_its_cell_on_each_lap(watching, controls):
    with watching("1.", breakpoints=[[1, 0], [81, 0]], **controls) as client:
        seen = paused_after(client, 0)
        assert (seen["steps"], seen["position"], seen["stack"], client.output) == (1, [1, 0], ["1"], b"")
        client.send({"pause": False, **controls})
        assert (paused_after(client, 1)["steps"], client.output) == (81, b"1 ")


def test_breakpoints_are_replaced_and_leave_the_result_exact(watching):
    with watching("&1+.@", breakpoints=[[0, 0], [1, 0]]) as client:
        assert paused_after(client, -1)["steps"] == 0
        client.send({"pause": False})
        client.until(lambda view: view["status"] == "needs_input")
        client.send({"breakpoints": [[0, 0], [3, 0]], "input": "41 and more"})
        seen = paused_after(client, 0)
        assert (seen["steps"], seen["input_read"]) == (3, 2)
        client.send({"breakpoints": [], "pause": False})
        assert (client.last()["steps"], client.output) == (5, b"42 ")


def test_a_breakpoint_stops_compiled_code(watching):
    with watching(">1+v\n^  <", Quota(wall_time=30)) as client:
        steps = client.until(lambda view: view.get("steps", 0) > 10**6)["steps"]
        client.send({"breakpoints": [[2, 0]]})
        seen = paused_after(client, steps)
        assert (seen["steps"] % 8, seen["stack"]) == (2, [str(seen["steps"] // 8), "1"])


def test_many_steps_can_ignore_breakpoints_at_full_speed(watching):
    # So many steps would pass the default `cpu_time` if each were checked.
    with watching(">1+v\n^  <", step=8 * 10**6, ignore_breakpoints=True, breakpoints=[[2, 0]]) as client:
        seen = paused_after(client, 0)
        assert (seen["steps"], seen["stack"]) == (8 * 10**6, [str(10**6)])
        client.send({"pause": False})
        assert paused_after(client, 8 * 10**6)["steps"] == 8 * 10**6 + 2


@pytest.mark.parametrize(
    ("source", "stops"), [("<@.1", [77, 78, 79]), ('"  "  @', [1, 2, 3, 6]), ("", [81, 162])]
)
def test_stepping_past_blanks(watching, source, stops):
    with watching(source, pause=True) as client:
        for before, after in zip([0, *stops], stops, strict=False):
            client.send({"step": 1, "skip_blanks": True})
            assert paused_after(client, before)["steps"] == after


def test_steps_past_blanks_add_up_and_stop_at_a_breakpoint(watching):
    with watching("~ 1 2  3@", step=1, skip_blanks=True, breakpoints=[[6, 0]]) as client:
        client.send({"step": 1, "skip_blanks": True, "input": "x"})
        assert paused_after(client, 0)["steps"] == 4
        client.send({"step": 1, "skip_blanks": True})
        assert paused_after(client, 4)["steps"] == 6


@pytest.mark.parametrize("pause", [False, True])
def test_stop_brings_the_result_with_its_hints_and_the_seed_that_was_announced(watching, pause):
    with watching("><", pause=pause, speed=10) as client:
        seed = client.until(bool)["playfield"]["seed"]
        client.send({"stop": True})
        result = client.last()
    assert (result["status"], result["seed"]) == ("cancelled", seed)
    assert [hint["code"] for hint in result["hints"]] == ["no_halt"]
