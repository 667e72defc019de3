"""A served program that reads at the end of its input."""

import logging

import pytest

from asyncbef import Dialect, Host, Program, Quota
from asyncbef.net.sockets import poller, spin
from tests.named_engines import may_decline
from tests.net.sockets.support import read_all, serving
from tests.support import ENGINES, until

pytestmark = [pytest.mark.anyio, pytest.mark.parametrize("engine", ENGINES)]

WHY = "only goes on reading"
UNTIL_NEWLINE = '>~55+-#v_"ko",,@\n^      <'


@pytest.fixture(autouse=True, params=["poller", "streams"])
def route(request, monkeypatch, caplog):
    caplog.set_level(logging.INFO, "asyncbef")
    if request.param == "streams":
        monkeypatch.setattr(poller, "select", object())


async def half_close(program, quota, **options):
    async with (
        Host(**options) as host,
        serving(program, host=host, quota=quota) as connect,
        await connect() as stream,
    ):
        await until(lambda: host.processes)
        [process] = host.processes
        await stream.send_eof()
        await read_all(stream)
        return await process.wait()


async def test_a_spin_is_ended_long_before_its_quota(engine, caplog):
    result = await half_close(UNTIL_NEWLINE, Quota(cpu_time=10), engine=engine)
    assert (result.status, caplog.text.count(WHY)) == ("cancelled", 1)


@pytest.mark.parametrize(
    ("program", "options"),
    [
        (">&$v\n^  <", {}),
        (">~$1+v\n^    <", {"yield_every": 3}),
        (Program("~", Dialect(eof="reflect")), {}),
    ],
    ids=["numbers", "counting in short turns", "reflecting"],
)
async def test_other_spins_are_ended(engine, program, options, monkeypatch):
    monkeypatch.setattr(spin, "SPIN_TIME", 0)
    monkeypatch.setattr(spin, "SPIN_READS", 200)
    if options:  # such turns are shorter than any compiled path
        may_decline(engine)
    result = await half_close(program, Quota(cpu_time=1, stack=None), engine=engine, **options)
    assert result.status == "cancelled"


@pytest.mark.parametrize(
    ("program", "reads"),
    [
        ('"Zd"*>~$1-:v\n     ^     _><', spin.SPIN_READS),
        ('>~$"(d"*>1-:v\n        ^   _$v\n^             <', 5),
        ('>~$"x",v\n^      <', 5),
    ],
    ids=["9,000 reads and then work", "rare reads", "output"],
)
async def test_a_program_that_does_more_is_left_alone(engine, program, reads, monkeypatch, caplog):
    monkeypatch.setattr(spin, "SPIN_TIME", 0)
    monkeypatch.setattr(spin, "SPIN_READS", reads)
    result = await half_close(program, Quota(steps=500_000), engine=engine, yield_every=5000)
    assert (result.reason, WHY in caplog.text) == ("steps", False)
