import pytest

from asyncbef import Machine, Quota, recording
from asyncbef.debugger.session import Session
from asyncbef.replay import Called
from tests.support import observe
from tests.test_recording import facts, match

# It reads numbers, takes random turns, writes to the playfield and prints.
BUSY = "v>&:.99pv\n>?99g1+.v\n^       <"


def start(source, **limits):
    return Session(Machine(source), quota=Quota(**limits), engine="auto")


def view(session):
    return (*observe(session.machine)[:-1], session.output, session.machine.cell(9, 9))


def test_stepping_back_retraces_every_step():
    session, history = start(BUSY), []
    for number in range(300):
        session.live.type(b"%d\n" % number)
    session.step(1950)
    for _ in range(120):  # across a mark
        history.append(view(session))
        session.step()
    last = view(session)
    for earlier in reversed(history):
        session.step_back()
        assert view(session) == earlier
    session.step(120)
    assert view(session) == last


def test_a_long_run_keeps_few_marks_and_can_still_go_back():
    session = start(">1+v\n^  <")
    session.run(8_000_000, 600)
    assert len(session._marks) <= 64
    session.step_back()
    assert (session.machine.steps, session.machine.stack) == (7_999_999, (1_000_000,))


def test_going_back_from_an_ending():
    halted, stopped = start("1@"), start("12", stack=1)
    for session in halted, stopped:
        session.step(9)
        session.step_back()
        assert (session.machine.status, session.machine.steps, session.machine.stack) == ("running", 1, (1,))
    halted.step_back()
    halted.step_back()
    assert halted.machine.steps == 0


def test_a_breakpoint_stops_each_pass_and_lets_the_run_go_on():
    session = start(">1+v\n^  <")
    session.breakpoints.add((3, 1))
    for passes in 1, 2, 3:
        assert session.run(None, 600)
        assert (session.machine.position, session.machine.stack) == ((3, 1), (passes,))


def test_restart_keeps_the_seed_and_forgets_the_input():
    session = start(BUSY)
    seed = session.machine.seed
    session.live.type(None)
    session.step(500)
    session.restart()
    assert (session.machine.steps, session.machine.seed, session.output) == (0, seed, b"")
    session.step(100_000)
    assert session.waiting


@pytest.mark.anyio
async def test_a_recording_is_retraced_across_segments_and_a_replacement(monkeypatch):
    monkeypatch.setattr(recording, "SEGMENT_BYTES", 1)
    monkeypatch.setattr("asyncbef.debugger.session._FIRST_SPACING", 20)
    bot, calls, output = await match("auto", ticks=250)
    played = recording.load(bot.recording())
    assert sum(isinstance(event, recording.Start) for event in played.events) > 3
    session, history, changes = Session(played, quota=Quota(), engine="auto"), [], {}
    while not session.is_over:
        history.append((facts(session.machine), session.transcript, list(session.changes)))
        session.step()
        changes |= {(change.step, type(change)): change for change in session.changes}
    assert (facts(session.machine), session.output) == (facts(bot), output)
    assert [(*one.call, one.values) for one in changes.values() if isinstance(one, Called)] == calls
    assert sum(isinstance(change, recording.Start) for change in changes.values()) == 1
    for earlier in history[:-30:-1]:
        session.step_back()
        assert (facts(session.machine), session.transcript, list(session.changes)) == earlier
    [swap] = (step - history[0][0][0] for step, kind in changes if kind is recording.Start)
    session.restart()
    session.step(swap + 15)
    for earlier in reversed(history[swap - 15 : swap + 15]):
        session.step_back()
        assert (facts(session.machine), session.transcript, list(session.changes)) == earlier
