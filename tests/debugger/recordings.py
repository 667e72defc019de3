"""Small recordings for the tests of the debugger and the commands."""

import json

from asyncbef import Host, HostCall, Program
from asyncbef.core.framing import RECORDING

HOSTILE = "[red]\x1b[2J\x9b\n[/x]"


async def record():
    """A bot that calls, reads, is written to, and is replaced by a larger one, whose last call fails."""
    calls = {
        "S": HostCall(lambda bot, number: HOSTILE, pops=1, pushes=str),
        "M": HostCall(lambda bot, way: None, pops=1),
        "F": HostCall(lambda bot: 1 / 0),
    }
    async with Host(ticked=True, calls=calls) as host:
        bot = host.spawn("7S~,  M~", name=HOSTILE)
        bot.record()
        await host.tick(9)
        bot.set_cell(5, 0, ord("4"))
        bot.stdin.send_nowait(b"\x1b")
        await host.tick(9)
        bot.replace(Program("5.v" + "\n" * 30 + "  F", "wide"))
        await host.tick(99)
        return bot.recording()


def altered(data, old=b"", new=b"", **fields):
    """With other events or another header, and a checksum that matches."""
    text, body = map(bytes, RECORDING.unpack(memoryview(data))[1])
    assert old in body
    return RECORDING.pack([json.dumps(json.loads(text) | fields).encode(), body.replace(old, new)])


def damaged_half_way(data):
    return altered(data, b'[6,"answer"]', b'[5,"answer"]')
