"""The host as the application meets it: from callbacks, with context variables, and under Ctrl-C."""

import asyncio
import contextvars
import logging
import signal
import sys
from itertools import count

import anyio
import pytest
import trio

import asyncbef
from asyncbef import Host, HostCall, Machine, Quota
from tests.support import ECHO, HELLO, SPIN, needs_unix, passes, until

TIMED = Quota(wall_time=600, idle_time=600, rate=10**6)


@pytest.fixture(params=["call_soon", pytest.param("signal handler", marks=needs_unix)])
def in_callback(request):
    """Calls a function with no current task."""

    def run(function, *args, **options):
        loop = asyncio.get_running_loop()
        outcome = loop.create_future()

        def call():
            try:
                outcome.set_result(function(*args, **options))
            except Exception as error:
                outcome.set_exception(error)

        if request.param == "call_soon":
            loop.call_soon(call)
        else:
            loop.add_signal_handler(signal.SIGUSR1, call)
            signal.raise_signal(signal.SIGUSR1)
        return outcome

    return run


@pytest.mark.parametrize("use_uvloop", [False, pytest.param(True, marks=needs_unix)])
@pytest.mark.parametrize("quota", [None, TIMED])
def test_every_synchronous_method_works_from_a_callback(in_callback, use_uvloop, quota):
    async def sink(data):
        sent.append(data)

    async def main():
        async with asyncio.timeout(30), Host(quota=quota) as host:
            calls = {"X": HostCall(lambda process: anyio.sleep(0))}
            assert (await (await in_callback(host.spawn, "X1.@", stdout=sink, calls=calls)).wait()).ok
            flood, echo = await in_callback(host.spawn, "9" * 40 + "." * 40), host.spawn(ECHO, stdout=sink)
            await in_callback(echo.pause)
            await echo.stdin.send(b"x")
            await in_callback(echo.resume)
            await until(lambda: len(sent) == 2 and flood.status == "needs_output")
            assert len(await in_callback(flood.read_nowait)) == 65_536
            assert Machine.restore(await in_callback(echo.snapshot)).steps == echo.steps
            await in_callback(echo.cancel)
            assert (await in_callback(host.stats)).statuses["cancelled"] == 1
            await in_callback(host.cancel)
            assert (await host.run(HELLO)).ok

    sent = []
    anyio.run(main, backend_options={"use_uvloop": use_uvloop})
    assert sent == [b"1 ", b"x"]


@pytest.mark.anyio
@pytest.mark.parametrize(
    "bad", [{"stdout": 1}, {"seed": 1}, {"calls": {"+": None}}, {"weight": 0}, {"quota": 1}]
)
async def test_a_spawn_that_raises_leaves_the_host_and_the_machine_as_they_were(bad):
    machine = Machine(ECHO, quota=Quota(steps=2))
    saved = machine.snapshot()
    async with Host() as host:
        with pytest.raises((TypeError, ValueError)):
            host.spawn(machine, **{"stdin": b"x", "quota": Quota(), "group": "user", **bad})
        assert (host.processes, machine.snapshot()) == ((), saved)
        assert host.spawn(HELLO).name == "program-1"
    machine.feed("x")
    assert (machine.run(9), machine.steps) == ("quota_exceeded", 2)


@pytest.mark.anyio
async def test_log_records_carry_their_own_programs_context(caplog):
    user, seen = contextvars.ContextVar("user"), {}

    def note(record):
        seen[record.args[0]] = user.get(None)

    async def run_alone(name):
        user.set(name)
        await asyncbef.run(SPIN, quota=Quota(steps=1000))
        seen[name] = seen.pop("program")

    logger = logging.getLogger("asyncbef")
    caplog.set_level(logging.DEBUG, "asyncbef")
    logger.addFilter(note)
    try:
        async with Host() as host:
            for name, source, quota in ("a", HELLO, None), ("b", ECHO, Quota(idle_time=0)), ("c", ECHO, None):
                user.set(name)
                last = host.spawn(source, name=name, quota=quota)
            user.set("the canceller")
            last.cancel()
        await run_alone("d")
    finally:
        logger.removeFilter(note)
    assert seen == {name: name for name in "abcd"}


@pytest.mark.anyio
async def test_a_programs_calls_and_streams_share_a_context_of_their_own():
    total, seen = contextvars.ContextVar("total"), []

    def add(process):
        total.set(total.get() + 1)

    async def add_later(process):
        await passes(2)
        add(process)

    async def sink(data):
        seen.append(total.get())

    async with Host() as host:
        for start in 10, 20:
            total.set(start)
            host.spawn("ALAL.@", stdout=sink, calls={"A": HostCall(add), "L": HostCall(add_later)})
    assert (sorted(seen), total.get()) == ([14, 24], 20)


@pytest.mark.anyio
async def test_a_call_can_run_another_program():
    async def ask_another(process, number):
        return int((await asyncbef.run("&2*.@", input=str(number))).text)

    calls = {"A": HostCall(ask_another, pops=1, pushes=1)}
    assert (await asyncbef.run("5AA.@", calls=calls)).text == "20 "


async def in_a_host():
    async def sink(data):
        await passes(1)

    async with Host(yield_every=20, quota=TIMED) as host:
        host.spawn("1X." * 9, stdout=sink, calls={"X": HostCall(lambda process: passes(1))})
        host.spawn(HELLO)
        host.spawn(SPIN)


async def with_no_host():
    await asyncbef.run(SPIN, yield_every=20)


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")  # Ctrl-C can come between the two
@pytest.mark.parametrize("main", [in_a_host, with_no_host])
def test_ctrl_c_at_any_line_comes_out_of_trio_as_itself(main):
    """Trio's own handler is called from a trace function, as a signal would call it."""

    def trace(frame, event, argument):
        if "asyncbef" not in frame.f_globals.get("__name__", ""):
            return None
        if event == "line" and next(lines) == moment:
            signal.getsignal(signal.SIGINT)(signal.SIGINT, frame)
        return trace

    previous_handler, previous_trace = (
        signal.signal(signal.SIGINT, signal.default_int_handler),
        sys.gettrace(),
    )
    try:
        for moment in range(0, 6000, 23):  # noqa: B007
            lines = count()
            sys.settrace(trace)
            with pytest.raises(KeyboardInterrupt):
                trio.run(main)
    finally:
        sys.settrace(previous_trace)
        signal.signal(signal.SIGINT, previous_handler)
