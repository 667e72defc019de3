"""The game server as its own process, with real clients on loopback."""

import json
import re
import signal
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from subprocess import PIPE
from urllib.parse import quote

import httpx
import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from tests.browser import chromium
from tests.support import ROOT, asyncbef, needs_unix

pytestmark = needs_unix  # the server is stopped by a signal

SCRIPT = ROOT / "examples/game_server.py"
FAST = "--port", "0", "--rate", "200"
HUNTER, STILL = ">SMv\n^  <", ">00Mv\n^   <"
COUNTER = ">1+:.10Mv\n^       <"  # prints its count of ticks, and moves one cell right in each


class Server:
    def __init__(self, process):
        self.process = process
        line = process.stdout.readline()
        assert line, process.stderr.read()
        self.port = int(re.search(r"http://127\.0\.0\.1:(\d+)/", line)[1])
        self.url = f"http://127.0.0.1:{self.port}"
        self.http = httpx.Client(base_url=self.url, timeout=30, trust_env=False)

    def spectator(self, match, **options):
        return connect(f"ws://127.0.0.1:{self.port}/matches/{match}/frames", proxy=None, **options)

    def frame(self, match, condition=lambda frame: True):
        """The first frame from now that meets the condition."""
        with self.spectator(match, max_queue=None) as spectator:
            for _ in range(5000):
                if condition(frame := json.loads(spectator.recv(30))):
                    return frame
        pytest.fail(f"the last frame was {frame}")

    def play(self, match, ticks):
        end = self.frame(match)["tick"] + ticks
        return self.frame(match, lambda frame: frame["tick"] >= end)

    def join(self, match, name, source):
        """Returns the bot's path and the headers that its owner sends."""
        self.http.put(f"/matches/{match}")
        path = f"/matches/{match}/bots/{quote(name)}"
        answer = self.http.put(path, content=source)
        assert answer.status_code == 201, answer.text
        self.frame(match, lambda frame: name in by_name(frame))
        return {"url": path, "headers": {"Authorization": f"Bearer {answer.json()['token']}"}}

    def report(self, bot):
        return self.http.get(**bot).raise_for_status().json()

    def stop(self, how="SIGINT"):
        self.process.send_signal(signal.Signals[how])
        return self.process.wait(30), self.process.stderr.read()


@contextmanager
def running(folder, *args, command=(SCRIPT,)):
    with subprocess.Popen(
        [sys.executable, *command, *args], cwd=folder, stdout=PIPE, stderr=PIPE, text=True
    ) as process:
        try:
            server = Server(process)
            with server.http:
                server.http.get("/matches").raise_for_status()
                yield server
        finally:
            process.kill()


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """For the tests that need no restart. Each has its own match, and none may make the server complain."""
    with running(tmp_path_factory.mktemp("game"), *FAST) as server:
        yield server
        assert server.stop() == (0, "")


def by_name(frame):
    return {bot["name"]: bot for bot in frame["bots"]}


def last_count(report):
    return int(report["output"].split()[-1])


def test_it_starts_with_no_arguments_and_saves_at_ctrl_c(tmp_path):
    try:
        socket.create_server(("127.0.0.1", 9394)).close()
    except OSError:
        pytest.skip("the default port is in use")
    with running(tmp_path) as server:
        assert server.http.get("/matches").json() == ["north", "south"]
        assert list(by_name(server.play("south", 2))) == ["Hunter", "Rook", "Drunk"]
        with server.spectator("north"):
            assert server.stop() == (0, "")
    assert sorted(path.name for path in tmp_path.glob("matches/*")) == ["north.match", "south.match"]


def test_only_its_owner_replaces_reads_or_removes_a_bot(server):
    ann, bob = server.join("owners", "ann", STILL), server.join("owners", "bob", STILL)
    for headers in {}, bob["headers"], {"Authorization": b"Bearer \xe9"}:
        for method, tail in ("PUT", ""), ("GET", ""), ("GET", "/recording"), ("DELETE", ""):
            assert server.http.request(method, ann["url"] + tail, headers=headers).status_code == 403
    assert by_name(server.play("owners", 5))["ann"]["score"] <= 5  # the coins that it began on

    assert server.http.put(**ann, content=HUNTER).json() == {"warnings": []}
    server.frame("owners", lambda frame: by_name(frame)["ann"]["score"] > 10)

    assert server.http.delete(**ann).status_code == 204
    assert list(by_name(server.play("owners", 1))) == ["bob"]
    assert server.report(server.join("owners", "ann", STILL))["number"] == 0
    assert server.http.get(**ann).status_code == 403


def test_source_is_bounded_and_its_warnings_are_returned(server):
    bot = server.join("uploads", "ann", COUNTER)
    [warning] = server.http.put(**bot, content=COUNTER + "\n" + "x" * 81).json()["warnings"]
    assert "line 3" in warning.lower()
    for source, status in (b" " * 4097, 413), (iter([b" " * 3000] * 2), 413), (b"\xff\xfe\x00", 400):
        assert server.http.put(**bot, content=source).status_code == status
    with socket.create_connection(("127.0.0.1", server.port)) as leaver:
        leaver.sendall(b"PUT /matches/uploads/bots/bob HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n@")
    assert list(by_name(server.play("uploads", 5))) == ["ann"]
    assert last_count(server.report(bot)) >= 4


def test_bad_names_are_refused(server):
    for path in "a.b", "a%0A", "nul", "com1", "x" * 31, "north/bots/a%1B", "north/bots/" + "x" * 31:
        assert server.http.put(f"/matches/{path}", content="@").status_code == 422
    assert server.http.put("/matches/nowhere/bots/ann", content="@").status_code == 404
    with pytest.raises(InvalidStatus, match="404"), server.spectator("nowhere"):
        pass
    with pytest.raises(InvalidStatus), server.spectator("no/route"):
        pass


def test_matches_and_their_bots_are_bounded(tmp_path):
    def put_all(paths):
        with ThreadPoolExecutor(8) as pool:
            return sorted(pool.map(lambda path: server.http.put(path, content=STILL).status_code, paths))

    with running(tmp_path, "--port", "0") as server:
        assert put_all(["/matches/same"] * 8) == [201] + [409] * 7
        assert put_all(f"/matches/m{number}" for number in range(20)) == [201] * 17 + [409] * 3
        assert put_all(f"/matches/same/bots/b{number}" for number in range(10)) == [201] * 8 + [409] * 2
        for match in server.http.get("/matches").json():
            assert server.frame(match, lambda frame: frame["tick"] > 1)


def test_bad_bots_harm_nobody_and_their_players_learn_why(server):
    sources = {
        "hunter": HUNTER,
        "halter": '"eyb",,,@',
        "printer": "." * 80,
        "pusher": "1" * 80,
        "spinner": ">Xv\n^ <",
        "divider": "10/.@",
        "mailer": "T" * 80,  # to bot 0, the hunter
        "reader": "&",
    }
    bots = {name: server.join("bad", name, source) for name, source in sources.items()}
    before, after = by_name(server.play("bad", 250)), by_name(server.play("bad", 50))
    assert after["hunter"]["score"] > before["hunter"]["score"]
    assert [name for name in after if after[name]["ran_out"]] == ["spinner", "mailer"]

    reports = {name: server.report(bot) for name, bot in bots.items()}
    assert "halted" in reports["halter"]["ending"]
    assert "output quota" in reports["printer"]["ending"]
    assert "stack quota" in reports["pusher"]["ending"]
    assert "X" in reports["spinner"]["hints"][0]
    assert reports["spinner"]["ticks_out_of_steps"] >= 299 > reports["hunter"]["ticks_out_of_steps"] == 0
    assert [reports[name]["output"] for name in ("halter", "divider", "printer")] == ["bye", "0 ", "0 " * 500]
    assert reports["reader"]["status"] == "needs_input"

    server.http.put(**bots["halter"], content=COUNTER).raise_for_status()
    assert by_name(server.play("bad", 2))["halter"]["status"] == "running"
    assert server.report(bots["halter"])["ending"] is None


def test_a_bot_outlives_its_quota_many_times(server):
    bot = server.join("long", "talker", ">" + "." * 35 + "Mv\n^" + " " * 36 + "<")  # 70 bytes in each tick
    server.play("long", 450)
    assert server.report(bot)["ending"] is None


def test_the_radar_costs_forty_steps(server):
    twice = server.join("radar", "twice", ">R$$RMv\n^     <")
    thrice = server.join("radar", "thrice", ">R$$R$$RMv\n^        <")
    server.frame("radar", lambda frame: by_name(frame)["twice"]["score"] > 5)
    assert server.report(twice)["ticks_out_of_steps"] == 0 < server.report(thrice)["ticks_out_of_steps"]


def test_a_downloaded_recording_replays_across_a_replacement(server, tmp_path):
    bot = server.join("replay", "ann", '"a",v\n    >SMv\n    ^  <')
    server.play("replay", 3)
    server.http.put(**bot, content="S..R..@").raise_for_status()
    server.play("replay", 3)
    (path := tmp_path / "bot.recording").write_bytes(
        server.http.get(bot["url"] + "/recording", headers=bot["headers"]).content
    )
    output = server.report(bot)["output"]
    assert len(output.split()) == 4
    assert asyncbef("run", path)[:2] == (0, b"a" + output.encode())


def test_each_practice_run_has_an_arena_of_its_own(server):
    def run(source):
        return server.http.post("/playground/run", json={"source": source}).json()

    down, across, down_after, across_after = map(int, run("R..10MR..@")["output"].split())
    assert (down_after, across_after) == (down, across - 1)
    assert run("R..000T10/.@")["output"] == f"{down} {across} 0 "
    assert run(HUNTER)["reason"] == "steps"


def test_a_stalled_spectator_holds_up_nobody_and_then_skips_to_the_present(tmp_path):
    def stalled():
        connection = socket.socket()
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        connection.connect(("127.0.0.1", server.port))
        return stack.enter_context(server.spectator("north", sock=connection, max_queue=1, close_timeout=0))

    with running(tmp_path, "--port", "0", "--rate", "1000") as server, ExitStack() as stack:
        slow, _for_ever = stalled(), stalled()
        now = server.play("north", 1000)["tick"]
        ticks = [0]
        while ticks[-1] < now:
            ticks.append(json.loads(slow.recv(30))["tick"])
        assert len(ticks) < 600
        status, log = server.stop()
        assert (status, "Traceback" in log) == (0, False)


@pytest.mark.parametrize("how", ["SIGKILL", "SIGTERM", "SIGINT"])
def test_it_carries_on_from_its_last_save(tmp_path, how):
    with running(tmp_path, *FAST) as server:
        counter, halter = server.join("mine", "counter", COUNTER), server.join("mine", "halter", "X@")
        score = by_name(server.play("north", 50))["Hunter"]["score"]
        server.play("north", 21)  # past its next save
        seen = server.play("mine", 45)["tick"]
        before, ended = server.report(counter), server.report(halter)
        server.stop(how)
    with running(tmp_path, "--port", "0", "--rate", "5") as server:
        assert server.http.get("/matches").json() == ["mine", "north", "south"]
        assert by_name(server.frame("north"))["Hunter"]["score"] >= score > 0
        lost = 20 if how == "SIGKILL" else 0
        assert server.play("mine", 1)["tick"] > seen - lost
        after = server.report(counter)
        assert last_count(after) > 25
        # The count is in the host and the position is in the game, so they agree only if saved together.
        # A report that is made in mid-tick has the new position and the old output.
        counted, moved = last_count(after) - last_count(before), after["position"][0] - before["position"][0]
        assert (counted - moved) % 32 in (31, 0, 1)
        assert server.report(halter) == ended
        recordings = [
            server.http.get(bot["url"] + "/recording", headers=bot["headers"]) for bot in (counter, halter)
        ]
        assert [answer.status_code for answer in recordings] == [200, 404]
        server.http.put(**halter, content=STILL).raise_for_status()
        assert server.report(halter)["status"] == "running"


def test_a_restored_bot_gains_a_newer_call_with_its_next_upload(tmp_path):
    without_radar = (
        f"import sys; sys.path.insert(0, {str(SCRIPT.parent)!r})\n"
        "import game_server, game_server_parts.rules as rules\n"
        "del rules.Game.calls\n"
        "game_server.main()"
    )
    source = ">RMv\n^  <"
    with running(tmp_path, *FAST, command=("-c", without_radar)) as server:
        bot = server.join("old", "ann", source)
        server.stop()
    with running(tmp_path, *FAST) as server:
        assert server.play("old", 1)["bots"][0]["position"] == server.play("old", 5)["bots"][0]["position"]
        server.http.put(**bot, content=source).raise_for_status()
        server.frame("old", lambda frame: by_name(frame)["ann"]["score"] > 10)


def test_a_damaged_save_stops_the_server_and_every_file_is_left_alone(tmp_path):
    with running(tmp_path, *FAST) as server:
        server.stop()
    path = tmp_path / "matches/south.match"
    good = path.read_bytes()
    for damaged in b"", good[:-1], good.replace(b'"tick":', b'"tick":1'):
        path.write_bytes(damaged)
        files = {file: file.read_bytes() for file in path.parent.iterdir()}
        done = subprocess.run(
            [sys.executable, SCRIPT, *FAST], cwd=tmp_path, capture_output=True, text=True, timeout=60
        )
        assert (done.returncode, done.stdout) == (1, "")
        assert done.stderr.startswith("Error: matches/south.match is damaged.")
        assert {file: file.read_bytes() for file in path.parent.iterdir()} == files


def test_a_match_that_cannot_be_saved_plays_on_and_keeps_its_last_save(tmp_path):
    with running(tmp_path, *FAST) as server:
        server.stop()
    good = (tmp_path / "matches/north.match").read_bytes()
    (tmp_path / "matches/north.new").mkdir()
    with running(tmp_path, *FAST) as server:
        server.play("north", 45)
        assert server.stop()[1].count("Cannot save matches/north.match") >= 3
    assert (tmp_path / "matches/north.match").read_bytes() == good


def test_in_a_browser(tmp_path):
    expect = pytest.importorskip("playwright.sync_api", reason="Playwright is not installed").expect
    name, errors = "<img src=x onerror=alert(1)>", []
    with chromium() as browser:
        page = browser.new_page()
        page.on("pageerror", lambda error: errors.append(error))
        with running(tmp_path, "--port", "0") as server:
            server.join("south", name, "><")
            page.goto(server.url)
            expect(page.locator("#field .bot")).to_have_count(3)
            expect(page.locator("#field .coin")).to_have_count(5)
            page.select_option("#match", "south")
            expect(page.locator("#bots tr", has_text=name)).to_contain_text("ran out of steps")
            assert page.locator("img").count() == 0
            server.stop()
            expect(page.locator("#tick")).to_have_text("Connecting…")
        with running(tmp_path, "--port", str(server.port)):
            expect(page.locator("#tick")).to_contain_text("Tick")
            page.click("text=playground")
            expect(page.locator("body")).to_contain_text("Costs 40 steps")
            page.click("#run")
            expect(page.locator("#status")).to_contain_text("steps")
    assert errors == []
