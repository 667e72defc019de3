"""A host call that meets a snapshot, a recording, or its own program's end."""

import logging
import pickle

import anyio
import pytest

from asyncbef import Host, HostCall, Machine, Quota
from tests.named_engines import may_decline
from tests.support import ROOT, passes, until
from tests.test_recording import play

pytestmark = pytest.mark.anyio


@pytest.mark.parametrize("is_async", [False, True])
@pytest.mark.parametrize("ticked", [False, True])
async def test_a_program_has_ended_as_soon_as_its_own_call_cancels_it(is_async, ticked):
    def leave(bot):
        bot.cancel()
        seen.append((bot.status, bot.result.status))
        bot.set_cell(*bot.position, 120)
        bot.pause()
        bot.cancel()

    async def leave_later(bot):
        await passes(1)
        leave(bot)

    async def slowly(data):
        await ready.wait()
        sent.append(data)

    seen, sent, ready = [], [], anyio.Event()
    async with Host(ticked=ticked, calls={"Q": HostCall(leave_later if is_async else leave)}) as host:
        bot = host.spawn("1.Q2.@", stdout=slowly)
        bot.record()
        if is_async and not ticked:  # the call waits until earlier output has been sent
            ready.set()
        await (host.tick(100) if ticked else until(lambda: seen))
        await passes(50)
        ready.set()
        await bot.wait()
    assert (seen, sent, bot.cell(2, 0)) == ([("cancelled", "cancelled")], [b"1 "], ord("Q"))
    assert (play(bot.recording())[1], host.stats().statuses["cancelled"]) == (b"1 ", 1)


@pytest.mark.parametrize("way_out", ["cancel", "host.cancel", "idle_time"])
async def test_a_stalled_stream_cannot_keep_a_program_that_cancelled_itself(way_out, clock):
    async with Host(calls={"Q": HostCall(lambda bot: bot.cancel())}, quota=Quota(idle_time=5)) as host:
        bot = host.spawn("1.Q", stdout=lambda data: anyio.sleep_forever())
        await until(lambda: bot.result)
        assert host.processes == (bot,)  # it holds its place until its output has gone
        if way_out == "idle_time":
            await clock.advance(6)
        else:
            (bot if way_out == "cancel" else host).cancel()
        with anyio.fail_after(20):
            assert (await bot.wait()).status.done
    assert bot.read_nowait() == b"1 "


@pytest.mark.parametrize("eraser", ["the call", "the application"])
@pytest.mark.parametrize("record_at", ["before", "during"])
async def test_a_call_whose_cell_is_erased_still_finishes_in_a_copy(engine, eraser, record_at):
    async def seven(bot):
        if eraser == "the call":
            bot.set_cell(0, 0, 32)
        await answer.wait()
        return 7

    may_decline(engine)
    answer, calls = anyio.Event(), {"S": HostCall(seven, pushes=1)}
    async with Host(calls=calls, engine=engine) as host, Host(calls=calls, engine=engine) as other:
        bot = host.spawn("S.@")
        if record_at == "before":
            bot.record()
        await until(lambda: bot.status == "needs_call")
        await passes(5)
        bot.set_cell(0, 0, 32)
        if record_at == "during":
            bot.record()
        bot.set_cell(5, 5, 1)
        machine, early = Machine.restore(bot.snapshot(), engine=engine), bot.recording()
        assert machine.snapshot() == bot.snapshot()
        copies = [*other.restore(host.snapshot()), other.spawn(Machine.restore(bot.snapshot()))]
        answer.set()
        results = [await process.communicate() for process in (bot, *copies)]
    assert [(result.text, result.steps) for result in results] == [("7 ", 3)] * 3
    assert (machine.run(9), machine.call.name) == ("needs_call", "S")
    machine.answer(7)
    assert (machine.run(9), machine.take_output()) == ("halted", b"7 ")
    assert (play(early)[1], play(bot.recording())[1]) == (b"", b"7 ")


def test_a_version_4_snapshot_keeps_its_call_unless_that_is_unbound():
    data = (ROOT / "tests/fixtures/snapshot-v4.bin").read_bytes()
    kept, dropped = Machine.restore(data), Machine.restore(data, calls={})
    assert (kept.run(9), kept.call, kept.cell(1, 0)) == ("needs_call", ("S", (5,)), 32)
    assert (dropped.run(9), dropped.take_output()) == ("halted", b"5 ")


@pytest.mark.parametrize("way", ["snapshot", "pickled snapshot", "the same machine"])
@pytest.mark.parametrize(("own", "expected"), [("", "0 0 "), ("A", "1 0 ")])
async def test_a_program_that_is_moved_gains_no_calls(way, own, expected):
    calls = {"A": HostCall(lambda bot: 1, pushes=1), "B": HostCall(lambda bot: 2, pushes=1)}
    async with Host(calls=calls) as host:
        machine = Machine("A.B.@")
        guest = host.spawn(machine, calls={name: calls[name] for name in own})
        guest.cancel()
        await guest.wait()
        if way != "the same machine":
            machine = Machine.restore(guest.snapshot())
        if way == "pickled snapshot":
            machine = pickle.loads(pickle.dumps(machine))
        assert (await host.run(machine)).text == expected
        assert (await host.run(Machine.restore(guest.snapshot()), calls=calls)).status == "halted"
        assert (await host.run(Machine("A.B.@"))).text == "1 2 "


async def test_an_ended_process_is_unchanged_when_its_machine_runs_on():
    def shown():
        return (
            bot.steps,
            bot.stack,
            bot.position,
            bot.cell(9, 9),
            bot.result.steps,
            bot.recording(),
            bot.snapshot(),
        )

    machine = Machine("8.7&.599p1.2@")
    async with Host() as host:
        bot = host.spawn(machine)
        bot.record()
        await until(lambda: bot.status == "needs_input")
        bot.cancel()
    before = shown()
    machine.feed("4 ")
    assert machine.run(100) == "halted"
    assert (shown(), play(bot.recording())[1]) == (before, b"8 ")
    assert (bot.read_nowait(), machine.take_output()) == (b"8 ", b"4 1 ")


def test_a_machine_that_is_run_without_an_answer_executes_the_cell_as_it_is_now():
    machine = Machine("S.@", calls={"S": (0, 1)})
    machine.run(9)
    machine.set_cell(0, 0, ord("5"))
    assert (machine.run(9), machine.take_output()) == ("halted", b"5 ")


async def test_what_a_program_wrote_before_it_cancelled_itself_reaches_the_next_in_the_same_tick():
    async with Host(ticked=True, calls={"K": HostCall(lambda bot: bot.cancel())}) as host:
        reader = host.spawn("~,~,@")
        writer = host.spawn('"ba",,K', stdout=reader.stdin)
        await host.tick(50, order=[writer, reader])
        assert reader.read_nowait() == b"ab"


async def test_a_call_that_waits_for_what_its_stream_is_sent_does_not_hang_a_tick(monkeypatch):
    monkeypatch.setattr("asyncbef.host.ticks.queue._SLOW_CALL", 0.01)
    asked = anyio.Event()
    async with Host(ticked=True, calls={"A": HostCall(lambda bot: asked.wait())}) as host:
        bot = host.spawn('"?",A@', stdout=lambda data: asked.set())
        with anyio.fail_after(20):
            await host.tick(100)
    assert bot.status == "halted"


async def test_a_program_that_is_in_a_call_may_be_given_no_steps():
    answer = anyio.Event()
    async with Host(ticked=True, calls={"A": HostCall(lambda bot: answer.wait())}) as host:
        bot = host.spawn("A><")
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(host.tick, 9)
            await until(lambda: bot.status == "needs_call")
            tasks.cancel_scope.cancel()
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(host.tick, 0)
            await passes(10)
            answer.set()
    assert bot.steps == 1


async def test_a_second_opening_is_refused_and_harms_nothing():
    async with Host(ticked=True) as host:
        bot = host.spawn("1.@")
        with pytest.raises(RuntimeError, match="already open"):
            await host.__aenter__()
        await host.tick(9)
    assert bot.status == "halted"


async def test_a_ticks_function_may_cancel_a_later_program():
    def steps(bot):
        asked.append(bot)
        bots[1].cancel()
        return 3

    asked = []
    async with Host(ticked=True) as host:
        bots = [host.spawn("><") for _ in range(3)]
        await host.tick(steps)
    assert (asked, [bot.steps for bot in bots]) == ([bots[0], bots[2]], [3, 0, 3])


async def test_each_calls_first_failure_in_a_host_is_a_warning(caplog):
    async def broken(bot):
        raise KeyError("lost")

    caplog.set_level(logging.INFO, "asyncbef")
    for _ in range(2):
        caplog.clear()
        async with Host() as host:
            for source in "A", "A", "B", "B":
                await host.run(source, calls={"A": HostCall(lambda: None), "B": HostCall(broken)})
        assert [record.levelname for record in caplog.records] == ["WARNING", "INFO"] * 2
        assert [record.exc_info[0] for record in caplog.records] == [TypeError] * 2 + [KeyError] * 2
