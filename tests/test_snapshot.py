import hashlib
import json
import pickle
import struct

import pytest

from asyncbef import Host, HostCall, Machine, Program, Quota, SnapshotError
from asyncbef.core.dialect import word
from asyncbef.machine import state_of
from tests.support import ECHO, FLOOD, ROOT, SPIN, finish, observe, until

VERSION_1 = (ROOT / "tests/fixtures/snapshot-v1.bin").read_bytes()
VERSION_2 = (ROOT / "tests/fixtures/snapshot-v2.bin").read_bytes()


def test_a_version_1_snapshot_opens_whole(engine):
    machine = Machine.restore(VERSION_1, engine=engine)
    assert (machine.steps, machine.stack, machine.seed) == (12, (7, 0x20AC), 7)
    assert (machine.position, machine.direction, machine.width, machine.height) == ((7, 1), (-1, 0), 12, 10)
    assert machine.run(100) == "needs_call"
    assert machine.call == ("R", (0x20AC, -123))  # "-12" had been read, and "3 tail" had not
    machine.answer(5)
    assert finish(machine) == b"1 5 233 "
    assert b" tail" in machine.snapshot()


def test_a_version_2_snapshot_opens_whole(engine):
    machine = Machine.restore(VERSION_2, engine=engine)
    assert (machine.steps, machine.stack, machine.cell(0, 1)) == (15, (7, 0, 105, 104), -67)
    assert [hint.message[:24] for hint in machine.hints] == [
        "line 2, column 9: p stor",
        "line 2, column 1: 'a' is",
    ]
    assert (machine.run(100), machine.call) == ("needs_call", ("T", (7, "hi")))
    machine.answer("ok")
    assert finish(machine) == b"ok-5 "
    assert machine.position == (21, 0)  # where the end of the input has turned it back to


@pytest.mark.parametrize("dialect", ["reference", "unicode"])
def test_a_snapshot_at_every_step_and_every_byte_changes_nothing(dialect):
    # It passes through a string, a `p`, a `?`, a number, a character and the division prompt.
    program = Program('"a b"99p&.~,70/.v\n@.g99           ?', dialect)
    straight, hopping = Machine(program, seed=2), Machine(program, seed=2)
    data = list(" -123€ 45 ".encode())
    while not straight.status.done:
        if straight.status == "needs_input":
            byte = bytes([data.pop(0)])
            straight.feed(byte)
            hopping.feed(byte)
        hopping = Machine.restore(hopping.snapshot())
        assert hopping.run(1) == straight.run(1)
        assert observe(hopping) == observe(straight)
    assert hopping.take_output().startswith(b"-123 ")
    assert Machine.restore(hopping.snapshot()).status == "halted"


def test_a_version_3_snapshot_opens_whole(engine):
    machine = Machine.restore((ROOT / "tests/fixtures/snapshot-v3.bin").read_bytes(), engine=engine)
    machine.feed_eof()
    machine.run(20_000)
    assert (machine.take_output()[:6], "newline" in machine.hints[0].message) == (b"971000", False)


def test_the_prompt_is_not_repeated():
    machine = Machine("70/.@")
    machine.feed("4")
    machine.run(9)
    machine = Machine.restore(machine.snapshot())
    machine.feed("2\n")
    assert finish(machine) == b"What do you want 7/0 to be? 42 "


@pytest.mark.parametrize("field", ["steps", "stack", "output", "input"])
def test_counts_carry_on(field):
    def start(limit):
        machine = Machine("~:,", quota=Quota(**{field: limit}), seed=0)
        machine.feed("abcdefgh")
        return machine

    stopped, whole = start(3), start(6)
    output = finish(stopped)
    same = Machine.restore(stopped.snapshot(), quota=Quota(**{field: 3}))
    assert (finish(same), same.reason, same.steps) == (b"", field, stopped.steps)
    smaller = Machine.restore(stopped.snapshot(), quota=Quota(**{field: 1}))
    assert (finish(smaller), smaller.reason, smaller.steps) == (b"", field, stopped.steps)
    larger = Machine.restore(stopped.snapshot(), quota=Quota(**{field: 6}))
    assert output + finish(larger) == finish(whole)
    assert observe(larger) == observe(whole)


@pytest.mark.parametrize("data", [VERSION_1, VERSION_2], ids=["1", "2"])
def test_every_truncation_and_alteration_is_caught(data):
    for size in range(len(data)):
        with pytest.raises(SnapshotError, match="truncated" if size else "not an asyncbef snapshot"):
            Machine.restore(data[:size])
        altered = bytearray(data)
        altered[size] ^= 0x40
        with pytest.raises(SnapshotError):
            Machine.restore(altered)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\x80\x04pickle", "not an asyncbef snapshot"),
        (VERSION_1 + b"\n", "extra data"),
        (VERSION_1[:8] + b"\x05" + VERSION_1[9:], "version 5, newer.*upgrade"),
        (VERSION_1[:-1] + b"?", "checksum"),
        (VERSION_1[:12] + struct.pack("<5Q", *[2**62] * 5) + VERSION_1[52:], "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_error_names_the_cause(data, cause):
    with pytest.raises(SnapshotError, match=cause):
        Machine.restore(data)


def split(data):
    count = 5 if data is VERSION_1 else 6
    size, *others = struct.unpack_from(f"<{count}Q", data, 12)
    start = 12 + 8 * count
    return json.loads(data[start : start + size]), others, data[start + size : -32]


def forge(data, header):
    """The fixture with another header, under a checksum that matches."""
    _, others, rest = split(data)
    body = data[:12] + struct.pack(f"<{1 + len(others)}Q", len(header), *others) + header + rest
    return body + hashlib.sha256(body).digest()


@pytest.mark.parametrize("data", [VERSION_1, VERSION_2], ids=["1", "2"])
@pytest.mark.parametrize("count", [2**62 - 1, 2**62, 2**63 - 40, 2**63 - 1])
@pytest.mark.parametrize("field", ["steps", "input_read", "output_taken"])
def test_what_restores_can_be_run_saved_and_restored_again(data, count, field):
    header = {**split(data)[0], field: count, "warnings": ["\u20ac" * 30_000]}
    try:
        machine = Machine.restore(forge(data, json.dumps(header).encode()))
    except SnapshotError:
        assert (field, count) == ("output_taken", 2**63 - 1)
        return
    while not machine.run(3).done and machine.status != "needs_input":
        if machine.call:
            machine.answer(5 if data is VERSION_1 else "ok")
        machine = Machine.restore(machine.snapshot())
    assert Machine.restore(machine.snapshot()).steps == machine.steps


@pytest.mark.parametrize("data", [VERSION_1, VERSION_2], ids=["1", "2"])
def test_a_forged_header_is_checked_field_by_field(data):
    header = split(data)[0]
    assert Machine.restore(forge(data, json.dumps(header).encode())).steps == header["steps"]
    forgeries = [{key: value for key, value in header.items() if key != missing} for missing in header]
    forgeries += [{**header, key: value} for key in header for value in (None, -1, 2**70, [[1]], 1.5)]
    forgeries += [
        {**header, "position": [header["width"], 0]},
        {**header, "width": 10**12},
        {**header, "calls": {"+": [0, 0]}},
    ]
    for text in [*(json.dumps(forgery).encode() for forgery in forgeries), b"[" * 50_000, b"[]", b"\xff"]:
        with pytest.raises(SnapshotError, match="damaged"):
            Machine.restore(forge(data, text))


@pytest.mark.anyio
async def test_a_process_moves_to_another_host_with_both_its_pipes(engine):
    async with Host(engine=engine) as host:
        first = host.spawn(ECHO)
        await first.stdin.send(b"echoed ")
        await until(lambda: first.steps > 500)
        first.pause()
        await first.stdin.send(b"unread ")
        first.cancel()
    async with Host(engine=engine) as host:
        second = host.spawn(Machine.restore(first.snapshot()))
        assert (await second.communicate(b"new")).output == b"echoed unread new"


@pytest.mark.anyio
async def test_input_given_as_data_is_all_in_the_snapshot():
    data = b"0123456789" * 15_000
    async with Host() as host:
        first = host.spawn(ECHO, stdin=data)
        await until(lambda: first.status == "needs_output")
        second = host.spawn(Machine.restore(first.snapshot()))
        first.cancel()
        assert (await second.communicate()).output == data


@pytest.mark.anyio
async def test_which_quota_a_spawned_machine_gets():
    async with Host(quota=Quota(steps=30)) as host:
        assert (await host.run(Machine(SPIN))).steps == 30
        assert (await host.run(machine := Machine(SPIN, quota=Quota(steps=20)))).steps == 20
        assert (await host.run(machine, quota=Quota(steps=50))).steps == 50


@pytest.mark.anyio
async def test_spawning_a_machine_wrongly_says_why():
    async with Host() as host:
        host.spawn(busy := Machine(FLOOD))
        for misuse in lambda: host.spawn(busy), lambda: busy.run(1), busy.take_output:
            with pytest.raises(ValueError, match="running in a Host"):
                misuse()
        host.cancel()
        with pytest.raises(ValueError, match="seed"):
            host.spawn(busy, seed=1)
        busy.feed_eof()
        with pytest.raises(ValueError, match="stdin"):
            host.spawn(busy, stdin="more")
        saved = Machine.restore(VERSION_1)
        with pytest.raises(ValueError, match=r"calls.*'R'"):
            host.spawn(saved)
        result = await host.run(saved, calls={"R": HostCall(lambda process, b, a: a, pops=2, pushes=1)})
        assert (result.text, len(result.warnings)) == ("1 -123 233 ", 1)


@pytest.mark.parametrize(
    ("source", "remedy"),
    [
        ("\n@", "delete it"),
        (" " * 80 + "@", "an @ in its source was cut off"),
        ('"k'.ljust(80) + '"', "a quote was"),
    ],
)
def test_hints_draw_on_stored_facts_and_read_words_only_where_there_are_none(source, remedy):
    machine = Machine(source, quota=Quota(steps=500))
    machine.run(1000)
    assert remedy in machine.hints[0].message
    header = split(data := machine.snapshot())[0]
    reworded = [[line, column, ["in other words"], facts] for line, column, _, facts in header.pop("doubts")]
    for stored in header, header | {"warnings": ["in other words"], "doubts": reworded}:
        assert Machine.restore(forge(data, json.dumps(stored).encode())).hints == machine.hints


@pytest.mark.parametrize("source", ["\u00e9\t@", "\n" * 30 + '"@', "@" + " " * 600 + "x"])
def test_the_facts_behind_warnings_survive_and_are_recovered_from_old_words(source):
    program = Program(source)
    header = split(data := Machine(program).snapshot())[0]
    del header["doubts"]
    doubts = state_of(Machine(program)).layout.doubts
    for machine in Machine.restore(data), Machine(pickle.loads(pickle.dumps(program))):
        assert state_of(machine).layout.doubts == doubts
    old = state_of(Machine.restore(forge(data, json.dumps(header).encode()))).layout
    assert old.warnings == program.warnings
    assert [(*doubt[:2], word(doubt.advice, repr), doubt.facts) for doubt in old.doubts] == [
        (*doubt[:2], word(doubt.advice, repr), doubt.facts) for doubt in doubts
    ]


@pytest.mark.parametrize(
    "doubts", [None, [1], [[1]], [[-1, 1, [], []]], [[1, 1, [2], []]], [[1, 1, [["a"]], []]], [[1, 1, [], 2]]]
)
def test_forged_doubts_are_refused(doubts):
    header = split(data := Machine("@").snapshot())[0] | {"doubts": doubts}
    with pytest.raises(SnapshotError, match="damaged"):
        Machine.restore(forge(data, json.dumps(header).encode()))
