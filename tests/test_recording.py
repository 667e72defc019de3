import hashlib
import json
import random

import anyio
import pytest

from asyncbef import Host, HostCall, Machine, Quota, SnapshotError, recording
from asyncbef.core.framing import RECORDING
from asyncbef.replay import Called, Replay
from tests.support import ECHO, ROOT

VERSION_1 = ROOT / "tests/fixtures/recording-v1.bin"
BOT = '>S+:.~,0"a"T,$?v\n^         M   <<'


def play(data, stride=10**9, engine="auto"):
    replay, happenings = Replay(recording.load(data), engine), []
    happenings += replay.run(0)
    while not replay.is_over:
        happenings += replay.run(stride)
    output = b"".join(part for part in happenings if isinstance(part, bytes))
    return replay, output, [(*part.call, part.values) for part in happenings if isinstance(part, Called)]


def facts(machine):
    return machine.steps, machine.stack, machine.position, machine.direction, machine.cell(9, 9)


async def match(engine, ticks=60):
    """A bot is recorded from the tenth tick on. Return it, and its calls and output since."""
    dice, log, output = random.Random(1), [], b""

    def logged(name, function):
        def call(bot, *args):
            answer = function(bot, *args)
            log.append(
                (name, args, answer if isinstance(answer, tuple) else (answer,) * (answer is not None))
            )
            return answer

        return call

    def sense(bot):
        bot.set_cell(9, 9, dice.randrange(99))
        return dice.randrange(9), True

    async def talk(bot, text):
        await anyio.lowlevel.checkpoint()
        return logged("T", lambda bot, text: dice.choice("xyz"))(bot, text)

    calls = {
        "S": HostCall(logged("S", sense), pushes=2),
        "T": HostCall(talk, pops=str, pushes=str),
        "M": HostCall(logged("M", lambda bot, way: None), pops=1, ends_turn=True),
    }
    async with Host(ticked=True, engine=engine) as host:
        bot = host.spawn(BOT, name="red", calls=calls, seed=3)
        for number in range(ticks):
            if number == 10:
                bot.record()
                log.clear()
                output = b""
            if number == 30:
                bot.replace(BOT.replace("+", "*"))
            if dice.random() < 0.7:
                bot.stdin.send_nowait(bytes([dice.randrange(256)]))
            if dice.random() < 0.2:
                bot.set_cell(3, 0, dice.choice(b" :"))
            await host.tick(dice.randrange(60))
            output += bot.read_nowait()
        return bot, log, output


@pytest.mark.anyio
@pytest.mark.parametrize("stride", [1, 7, 10**9])
async def test_a_replay_is_exactly_what_happened(engine, stride):
    bot, calls, output = await match(engine)
    replay, replayed_output, replayed_calls = play(bot.recording(), stride, engine)
    assert (facts(replay.machine), replayed_output, replayed_calls) == (facts(bot), output, calls)
    assert (len(calls) > 40, replay.recording.name, replay.recording.ending) == (True, "red", str(bot.result))


@pytest.mark.anyio
async def test_it_is_bounded_and_keeps_the_most_recent_part(monkeypatch):
    monkeypatch.setattr(recording, "SEGMENT_BYTES", 3000)
    monkeypatch.setattr(recording, "MAX_BYTES", 20_000)
    bot, calls, output = await match("auto", ticks=2000)
    replay, replayed_output, replayed_calls = play(data := bot.recording())
    assert 10_000 < len(data) < 21_000
    assert (facts(replay.machine), replayed_calls) == (facts(bot), calls[-len(replayed_calls) :])
    assert output.endswith(replayed_output) and 100 < len(replayed_calls) < len(calls) / 2


@pytest.mark.anyio
async def test_a_program_larger_than_the_bound_keeps_two_snapshots():
    """With one, all that led up to the latest snapshot would be lost."""
    large = Machine("1.><")
    large.feed(random.Random(1).randbytes(2**21))
    async with Host(ticked=True) as host:
        bot = host.spawn(large)
        bot.record()
        for digit in "234":
            await host.tick(10)
            bot.read_nowait()
            bot.replace(f"{digit}.><")  # this takes a snapshot
        await host.tick(10)
    replay, output, _ = play(data := bot.recording())
    assert (output, facts(replay.machine), len(data) // 2**21) == (b"3 4 ", facts(bot), 2)


@pytest.mark.anyio
@pytest.mark.parametrize("is_async", [False, True])
async def test_a_hot_program_can_start_its_own_recording(engine, is_async):
    def call(process, count):
        if count == 4000:
            process.record()
        process.set_cell(3, 0, ord("@" if count == 4002 else "X"))  # a call that has begun still finishes
        return count

    async def call_later(process, count):
        return call(process, count)

    async with Host(engine=engine) as host:
        process = host.spawn(">1+Xv\n^   <", calls={"X": HostCall(call_later if is_async else call, 1, 1)})
    replay, _, calls = play(process.recording())
    assert calls == [("X", (4001,), (4001,)), ("X", (4002,), (4002,))]
    assert (replay.machine.status, facts(replay.machine)) == ("halted", facts(process))


@pytest.mark.anyio
async def test_overwriting_a_read_of_half_a_number():
    async with Host() as host:
        process = host.spawn("&.&.@")
        process.record()
        await process.ask("12")
        process.set_cell(0, 0, ord("7"))
        assert await process.ask("3\n") == play(process.recording())[1].decode() == "7 3 "


@pytest.mark.anyio
@pytest.mark.parametrize(
    ("answer", "reason"),
    [(lambda bot: 1 / 0, "call"), (lambda bot: [object()], "call"), (lambda bot: 1, "stack")],
)
async def test_a_replay_stops_where_the_program_ended(answer, reason):
    async with Host() as host:
        process = host.spawn("1X", calls={"X": HostCall(answer, pushes=1)}, quota=Quota(stack=9))
        process.record()
    replay = play(process.recording())[0]
    assert (facts(replay.machine), replay.recording.reason) == (facts(process), reason)


@pytest.mark.anyio
async def test_a_recording_must_have_been_started():
    async with Host() as host:
        process = host.spawn(ECHO, stdin="")
        with pytest.raises(RuntimeError, match=r"call record\(\) first"):
            process.recording()


def test_version_1_plays():
    replay, output, calls = play(VERSION_1.read_bytes())
    assert (replay.machine.steps, len(calls), hashlib.sha256(output).hexdigest()[:8]) == (
        1004,
        77,
        "70b61e48",
    )
    with pytest.raises(SnapshotError, match="is a recording, not a snapshot; open it with 'asyncbef debug'"):
        Machine.restore(VERSION_1.read_bytes())


def damaged():
    data = VERSION_1.read_bytes()
    yield from (data[:size] for size in range(0, len(data), 97))
    yield from (data[:at] + b"\xff" + data[at + 1 :] for at in range(0, len(data), 97) if data[at] != 0xFF)
    text, body = map(bytes, RECORDING.unpack(memoryview(data))[1])
    header = json.loads(text)
    for key in header:
        yield RECORDING.pack([json.dumps({**header, key: [[1]]}).encode(), body])
    yield RECORDING.pack([json.dumps({**header, "steps": 0}).encode(), body])
    yield RECORDING.pack([json.dumps({**header, "steps": 10**9}).encode(), body])
    yield RECORDING.pack([json.dumps({**header, "sizes": []}).encode(), b""])
    for old, new in (
        (b'"answer"]', b'"input" ]'),
        (b'"answer"]', b'"cell"  ]'),
        (b'"cell",9,9', b'"cell",-1 '),
        (b'"answer","', b'"input", "'),
    ):
        assert old in body
        yield RECORDING.pack([text, body.replace(old, new)])


def test_a_damaged_recording_is_refused():
    for data in damaged():
        with pytest.raises(SnapshotError):
            play(data)


@pytest.mark.anyio
@pytest.mark.parametrize(
    "then", [lambda bot: None, lambda bot: bot.replace("7.@"), lambda bot: bot.set_cell(2, 0, 32)]
)
@pytest.mark.parametrize("steps", [2, 9])
async def test_a_question_is_replayed_only_if_it_was_asked(steps, then):
    async with Host(ticked=True) as host:
        bot = host.spawn("10/.@")
        bot.record()
        await host.tick(steps)
        output = bot.read_nowait()
        assert play(bot.recording())[1] == output
        then(bot)
        await host.tick(9)
        assert play(bot.recording())[1] == output + bot.read_nowait()
