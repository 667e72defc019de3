import anyio
import pytest

import asyncbef
from asyncbef import Host, HostCall, Machine, Process, Quota
from asyncbef.host.host import core_of
from tests.support import HELLO, until

pytestmark = pytest.mark.anyio


def asynchronous(function):
    async def call(*args):
        await anyio.lowlevel.checkpoint()
        return function(*args)

    return call


both_kinds = pytest.mark.parametrize("kind", [lambda function: function, asynchronous], ids=["sync", "async"])


@both_kinds
async def test_a_call_is_one_step_with_arguments_in_push_order(engine, kind):
    calls = {"D": HostCall(kind(lambda process, b, a: divmod(b, a)), pops=2, pushes=2)}
    result = await asyncbef.run('94D.."D",@', calls=calls, engine=engine)
    assert (result.text, result.steps) == ("1 2 D", 10)


async def test_calls_in_a_hot_loop(engine):
    seen = []
    calls = {"L": HostCall(lambda process, n: seen.append(n), pops=1)}
    await asyncbef.run(">1+:Lv\n^    <", calls=calls, engine=engine, quota=Quota(steps=60_000))
    assert seen == list(range(1, 5001))


@both_kinds
@pytest.mark.parametrize(
    ("function", "error"),
    [
        (lambda process: 1 / 0, ZeroDivisionError),
        (lambda process: None, ValueError),
        (lambda process: (1, 2), ValueError),
        (lambda process: 1.0, TypeError),
        (lambda process: 2**63, ValueError),
    ],
)
async def test_a_bad_call_faults_its_program(kind, function, error):
    result = await asyncbef.run("1.2X@", calls={"X": HostCall(kind(function), pushes=1)})
    assert (result.status, result.reason, result.steps) == ("faulted", "call", 3)
    assert (result.text, result.stack, type(result.error)) == ("1 ", (2,), error)


async def test_a_slow_call_holds_up_only_its_own_program_and_counts_as_wall_time():
    calls = {"W": HostCall(lambda process: anyio.sleep_forever())}
    async with Host() as host:
        waiting = host.spawn("1.W", calls=calls, quota=Quota(idle_time=0))
        await until(lambda: waiting.status == "needs_call")
        assert (await host.run(HELLO)).ok
        assert (await host.run("W", calls=calls, quota=Quota(wall_time=0.01))).reason == "wall_time"
        assert (waiting.status, waiting.read_nowait()) == ("needs_call", b"1 ")
        waiting.cancel()


@both_kinds
async def test_a_call_can_act_on_its_own_process(kind):
    calls = {"K": HostCall(kind(lambda process: process.cancel())), "P": HostCall(kind(lambda p: p.pause()))}
    async with Host() as host:
        process = host.spawn("P1.K2.@", calls=calls)
        await until(lambda: process.status == "paused" and process.steps == 1)
        assert process.read_nowait() == b""
        process.resume()
        result = await process.communicate()
    assert (result.status, result.text, result.steps) == ("cancelled", "1 ", 3)


@both_kinds
@pytest.mark.parametrize("ticked", [False, True])
@pytest.mark.parametrize(
    ("function", "status"), [(lambda process: 1 / 0, "faulted"), (Process.cancel, "cancelled")]
)
async def test_output_before_a_fatal_call_is_sent(kind, function, status, ticked):
    sent = []
    async with Host(ticked=ticked) as host:
        process = host.spawn(
            '"iH",,X@', stdout=asynchronous(sent.append), calls={"X": HostCall(kind(function))}
        )
        if ticked:
            await host.tick(99)
    assert (process.status, b"".join(sent)) == (status, b"Hi")


async def test_computing_in_an_async_call_counts_as_cpu_time():
    async def compute(process):
        await anyio.lowlevel.checkpoint()
        sum(range(200_000))

    quota = Quota(cpu_time=0.02, steps=80 * 100)
    assert (await asyncbef.run("X", calls={"X": HostCall(compute)}, quota=quota)).reason == "cpu_time"


@both_kinds
async def test_an_answer_that_overfills_the_stack_exceeds_the_quota(kind):
    calls = {"X": HostCall(kind(lambda process: "abc"), pushes=str)}
    result = await asyncbef.run("X@", calls=calls, quota=Quota(stack=2))
    assert (result.status, result.reason) == ("quota_exceeded", "stack")


async def test_the_application_does_not_run_on_behalf_of_a_waiting_call():
    started = anyio.Event()

    async def wait(process):
        started.set()
        await anyio.sleep_forever()

    async with Host() as host:
        process = host.spawn("W", calls={"W": HostCall(wait)})
        await started.wait()
        assert core_of(host).scheduler.current is None
        process.cancel()


async def test_a_hot_call_can_send_its_own_program_input(engine):
    calls = {"F": HostCall(lambda process, n: process.stdin.send_nowait(f"{n} "), pops=1)}
    async with Host(engine=engine) as host:
        process = host.spawn(">:F&1+\\$v\n^       <", calls=calls, quota=Quota(steps=18 * 5000))
    assert process.stack == (5000,)


@pytest.mark.parametrize("steps", [9, 100])
async def test_bots_with_equal_source_share_their_warm_up(steps, anyio_backend):
    calls = {
        "S": HostCall(lambda bot: (1, 2), pushes=2),
        "M": HostCall(lambda bot, x, y: None, 2, ends_turn=True),
    }
    source = f">SMv\n^  <\n{steps} {anyio_backend}"
    async with Host(ticked=True) as host:
        for _ in range(200):
            host.spawn(source, calls=calls)
        for _ in range(100):
            await host.tick(steps)
        host.spawn(late := Machine(source), calls=calls)
        for _ in range(20):
            await host.tick(steps)
    assert late.steps_by_engine["compiled"] >= late.steps - 8
