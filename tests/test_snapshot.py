import hashlib
import json
import struct

import pytest

from asyncbef import Host, HostCall, Machine, Program, Quota, SnapshotError
from tests.support import ECHO, FLOOD, ROOT, SPIN, finish, observe, until

VERSION_1 = (ROOT / "tests/fixtures/snapshot-v1.bin").read_bytes()


def test_a_version_1_snapshot_opens_whole(engine):
    machine = Machine.restore(VERSION_1, engine=engine)
    assert (machine.steps, machine.stack, machine.seed) == (12, (7, 0x20AC), 7)
    assert (machine.position, machine.direction, machine.width, machine.height) == ((7, 1), (-1, 0), 12, 10)
    assert machine.run(100) == "needs_call"
    assert machine.call == ("R", (0x20AC, -123))  # "-12" had been read, and "3 tail" had not
    machine.answer(5)
    assert finish(machine) == b"1 5 233 "
    assert b" tail" in machine.snapshot()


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


def test_every_truncation_and_alteration_is_caught():
    for size in range(len(VERSION_1)):
        with pytest.raises(SnapshotError, match="truncated" if size else "not an asyncbef snapshot"):
            Machine.restore(VERSION_1[:size])
        altered = bytearray(VERSION_1)
        altered[size] ^= 0x40
        with pytest.raises(SnapshotError):
            Machine.restore(altered)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\x80\x04pickle", "not an asyncbef snapshot"),
        (VERSION_1 + b"\n", "extra data"),
        (VERSION_1[:8] + b"\x03" + VERSION_1[9:], "version 3, newer.*upgrade"),
        (VERSION_1[:-1] + b"?", "checksum"),
        (VERSION_1[:12] + struct.pack("<5Q", *[2**62] * 5) + VERSION_1[52:], "truncated"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_the_error_names_the_cause(data, cause):
    with pytest.raises(SnapshotError, match=cause):
        Machine.restore(data)


def forge(header):
    """The fixture with another header, under a checksum that matches."""
    size, *others = struct.unpack_from("<5Q", VERSION_1, 12)
    body = VERSION_1[:12] + struct.pack("<5Q", len(header), *others) + header + VERSION_1[52 + size : -32]
    return body + hashlib.sha256(body).digest()


def test_a_forged_header_is_checked_field_by_field():
    header = json.loads(VERSION_1[52 : 52 + struct.unpack_from("<Q", VERSION_1, 12)[0]])
    assert Machine.restore(forge(json.dumps(header).encode())).steps == 12
    forgeries = [{key: value for key, value in header.items() if key != missing} for missing in header]
    forgeries += [{**header, key: value} for key in header for value in (None, -1, 2**70, [[1]], 1.5)]
    forgeries += [
        {**header, "position": [12, 0]},
        {**header, "width": 10**12},
        {**header, "calls": {"+": [0, 0]}},
    ]
    for text in [*(json.dumps(forgery).encode() for forgery in forgeries), b"[" * 50_000, b"[]", b"\xff"]:
        with pytest.raises(SnapshotError, match="damaged"):
            Machine.restore(forge(text))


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
