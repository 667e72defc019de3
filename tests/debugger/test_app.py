from contextlib import asynccontextmanager

import pytest
from textual import events

from asyncbef import Machine, Program, Quota, recording
from asyncbef.debugger.app import Debugger
from asyncbef.debugger.playfield import BREAKPOINT, CHANGED, COUNTER
from asyncbef.debugger.session import Session
from tests.debugger.recordings import HOSTILE, altered, damaged_half_way, record
from tests.support import ECHO, until

pytestmark = [pytest.mark.anyio, pytest.mark.parametrize("anyio_backend", ["asyncio"])]  # as Textual needs


@asynccontextmanager
async def debugging(source, dialect="reference", calls=None):
    start = Machine(Program(source, dialect), seed=1, calls=calls) if isinstance(source, str) else source
    app = Debugger(Session(start, quota=Quota(), engine="auto"), "[b]test.bf")
    async with app.run_test(size=(80, 24)) as pilot:
        yield app, pilot


async def screen(pilot):
    await pilot.pause()
    await pilot.pause()
    return [strip.text for strip in pilot.app.screen._compositor.render_strips()]


def background(app, x, y):
    return next(iter(app.playfield.render_line(y).crop(x, x + 1))).style.bgcolor


async def test_it_fits_and_shows_the_state():
    async with debugging('"A"51p' + " " * 73 + "Z") as (app, pilot):
        await pilot.press(*"sss")
        lines = await screen(pilot)
        assert "paused │ step 3 │ (3, 0) →" in lines[0]
        assert lines[1] == '"A"51p' + " " * 73 + "Z"
        assert any("65  A" in line for line in lines)
        assert any("[b]test.bf" in line for line in lines)
        assert lines[23].rstrip().endswith("q quit")
        assert background(app, 3, 0) == COUNTER.bgcolor

        await pilot.press(*"sss")
        assert background(app, 5, 1) == CHANGED.bgcolor
        await pilot.press("u")
        assert background(app, 5, 1) != CHANGED.bgcolor
        await pilot.press("x")
        assert "step 0" in (await screen(pilot))[0]


async def test_running_flat_out_to_a_breakpoint():
    async with debugging(">1+v\n^  <") as (app, pilot):
        await pilot.click(app.playfield, offset=(1, 1))
        await pilot.press("right", "b")
        assert background(app, 2, 1) == BREAKPOINT.bgcolor
        await pilot.press("c")
        await until(lambda: not app.running)
        assert "at a breakpoint │ step 5 │ (2, 1) ←" in (await screen(pilot))[0]


async def test_an_endless_program_can_be_stopped():
    async with debugging("><") as (app, pilot):
        for key in "rc":
            steps = app.session.machine.steps
            await pilot.press(key)
            await until(lambda steps=steps: app.session.machine.steps > steps)
            await pilot.press(key)
            assert not app.running
        await pilot.press("plus", "plus", "minus")
        assert "20 steps/s" in (await screen(pilot))[0]


async def test_typing_input():
    async with debugging(ECHO) as (app, pilot):
        await pilot.press("c")
        await until(lambda: app.session.waiting)
        assert "waiting for input" in (await screen(pilot))[0]
        await pilot.press(*"sq", "enter")
        await until(lambda: app.session.waiting)
        await pilot.press("x", "ctrl+d")
        await until(lambda: not app.running)
        assert (app.session.machine.status, app.session.output) == ("halted", b"sq\nx")


async def test_pasted_lines_all_arrive():
    async with debugging(ECHO) as (app, pilot):
        await pilot.press("c")
        await until(lambda: app.session.waiting)
        assert "Ctrl-D" in (await screen(pilot))[23]
        app.post_message(events.Paste("one\r\ntwo\nthree"))
        for key, character in ("enter", "\r"), ("q", "q"), ("enter", "\r"):  # with no pause between
            app.post_message(events.Key(key, character))
        await until(lambda: app.session.output.count(b"\n") == 4)
        assert app.session.output == b"one\ntwo\nthree\nq\n"


async def test_the_end_of_the_output_stays_in_view():
    source = '"d">:.52*,1-:v\n   ^         _"]/[]der["39*>:#,_@'
    async with debugging(source) as (app, pilot):
        await pilot.press("c")
        await until(lambda: not app.running)
        lines = await screen(pilot)
        assert "halted" in lines[0]
        assert any("␛[red][/]" in line for line in lines)
        assert not any("\x1b" in line for line in lines)


async def test_a_large_playfield_scrolls_with_the_counter():
    source = " " * 300 + "v" + "\n" * 100 + " " * 300 + ">1234@\x07"
    async with debugging(source, "wide") as (app, pilot):
        await pilot.press("c")
        await until(lambda: not app.running)
        assert any(">1234@·" in line for line in await screen(pilot))
        assert app.playfield.cursor[1] == 100


async def test_the_input_line_takes_the_focus():
    async with debugging("&2*.@") as (app, pilot):
        await pilot.press("c")
        await until(lambda: app.session.waiting)
        await pilot.press(*"21", "enter")
        await until(lambda: not app.running)
        assert app.session.transcript == ((b"21\n", True), (b"42 ", False))
        assert [line[1:3] for line in await screen(pilot) if line[1:3] in ("21", "42")] == ["21", "42"]


async def test_an_i_can_be_sent():
    async with debugging(ECHO) as (app, pilot):
        await pilot.press("i", "i", "enter", "c")
        await until(lambda: app.session.waiting)
        await pilot.press("i", "enter")
        await until(lambda: app.session.output == b"i\ni\n")


async def test_a_host_call_is_shown_answered_and_replayed():
    async with debugging('7"a"M+.@', calls={"M": (2, 2)}) as (app, pilot):
        await pilot.press("c")
        await until(lambda: app.session.waiting)
        lines = await screen(pilot)
        assert ("calls M(7, 97)" in lines[0], "the answer to M: 2 numbers" in lines[22]) == (True, True)
        await pilot.press("5", "enter")
        assert app.session.machine.status == "needs_call"
        await pilot.press(*"5 -7", "enter")
        await until(lambda: not app.running)
        await pilot.press(*"uuuuu")
        assert (app.session.machine.steps, app.session.output) == (3, b"")
        await pilot.press(*"sssss")
        assert (app.session.machine.status, app.session.output) == ("halted", b"-2 ")


async def test_a_snapshot_opens_where_it_was_and_shows_its_hints():
    machine = Machine("1.a2.@")
    machine.run(3)
    async with debugging(Machine.restore(machine.snapshot())) as (app, pilot):
        await pilot.press(*"suu")
        lines = await screen(pilot)
        assert ("step 3" in lines[0], app.session.output) == (True, b"1 ")
        assert any("hint: line 1, column 3: 'a' is not" in line for line in lines)


async def test_a_call_that_pushes_nothing_is_shown_and_needs_no_answer():
    async with debugging("7MS8M.@", calls={"M": (1, 0), "S": (0, 1)}) as (app, pilot):
        await pilot.press(*"sss5", "enter")
        await until(lambda: not app.session.waiting and app.focused is app.playfield)
        await pilot.press(*"ssuuuussssss")
        text = "\n".join(await screen(pilot))
        assert all(line in text for line in ("halted", "2 M(7)", "3 S() -> 5", "5 M(8)"))
        assert app.session.output == b"5 "


async def test_a_recording_plays_to_a_breakpoint_and_to_its_ending():
    async with debugging(recording.load(altered(await record(), ending=HOSTILE))) as (app, pilot):
        await pilot.press("i", "ctrl+d", "right", "right", "down", "b", "c")
        await until(lambda: not app.running)
        assert "at a breakpoint │ step 10" in (await screen(pilot))[0]
        await pilot.press("c")
        await until(lambda: not app.running)
        text = "\n".join(await screen(pilot))
        assert all(line in text for line in ("faulted: call", "7 M(4)", "\n  F ", "[red]␛[2J· [/x]"))
        assert "\x1b" not in text and "\x9b" not in text
        await pilot.press("x")
        assert (await screen(pilot))[1].startswith("7S~,  M~")


async def test_a_recording_can_be_followed_as_far_as_its_damage():
    async with debugging(recording.load(damaged_half_way(await record()))) as (app, pilot):
        await pilot.press("c")
        await until(lambda: not app.running)
        assert any("the recording is damaged: there is no host call" in line for line in await screen(pilot))
        await pilot.press("u")
        assert not any("damaged" in line for line in await screen(pilot))
