import random

import anyio
import pytest
from anyio.lowlevel import checkpoint

from asyncbef import Host, HostCall, Quota
from tests.support import ECHO, ENGINES, FLOOD, HELLO, SPIN, Endless, passes, until

pytestmark = pytest.mark.anyio


async def test_programs_run_only_inside_tick(engine):
    async with Host(ticked=True, engine=engine) as host:
        spinner, greeter, flooder = host.spawn(SPIN), host.spawn(HELLO), host.spawn(FLOOD)
        await passes(10)
        assert spinner.steps == 0
        await host.tick(9)
        assert (spinner.steps, greeter.read_nowait()) == (9, b"he")
        await host.tick(900_000)
        assert (spinner.steps, greeter.status, flooder.status) == (900_009, "halted", "needs_output")
    assert spinner.status == "cancelled"


async def test_input_sent_before_a_tick_is_answered_in_it():
    to_program, stdin = anyio.create_memory_object_stream(1)
    stdout, from_program = anyio.create_memory_object_stream(9)
    with to_program, stdin, stdout, from_program:
        async with Host(ticked=True) as host:
            piped = host.spawn(ECHO)
            host.spawn(ECHO, stdin=piped.stdout, stdout=stdout)
            streamed = host.spawn(ECHO, stdin=stdin)
            await host.tick(1000)
            for byte in b"a", b"b", b"c":
                await piped.stdin.send(byte)
                to_program.send_nowait(byte)
                await host.tick(1000)
                assert from_program.receive_nowait() == streamed.read_nowait() == byte


async def test_a_stalled_stream_cannot_cut_a_tick_short_or_reorder_calls():
    log = []

    async def note(process):
        await checkpoint()
        log.append(process.name)

    calls = {"X": HostCall(note)}
    async with Host(ticked=True) as host:
        first = host.spawn("1.X", name="a", calls=calls, stdout=lambda data: anyio.sleep_forever())
        host.spawn("X@", name="b", calls=calls)
        await host.tick(8000)
        assert (first.steps, log) == (8000, ["a"] * 100 + ["b"])


async def test_paused_and_new_programs_sit_a_tick_out():
    async with Host(ticked=True) as host:
        children = []
        host.spawn("S@", calls={"S": HostCall(lambda process: children.append(host.spawn(SPIN)))})
        paused = host.spawn(SPIN)
        paused.pause()
        await host.tick(10)
        assert (paused.steps, children[0].steps) == (0, 0)
        paused.resume()
        await host.tick(10)
        assert (paused.steps, children[0].steps) == (10, 10)


async def test_a_cancelled_tick_leaves_the_host_usable():
    answer = anyio.Event()
    async with Host(ticked=True) as host:
        caller = host.spawn("W@", calls={"W": HostCall(lambda process: answer.wait())})
        later = host.spawn(SPIN)
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(host.tick, 10)
            await until(lambda: caller.status == "needs_call")
            with pytest.raises(RuntimeError, match="already"):
                await host.tick(10)
            tasks.cancel_scope.cancel()
        answer.set()
        await host.tick(10)
        assert (caller.status, later.steps) == ("halted", 10)


async def test_tick_needs_a_ticked_host():
    async with Host() as host:
        with pytest.raises(RuntimeError, match="ticked=True"):
            await host.tick(1)


def test_a_game_is_the_same_on_every_back_end_and_engine():
    async def game(engine, jitter):
        log = []

        async def move(process, where):
            for _ in range(jitter.randrange(4)):
                await checkpoint()
            log.append((process.name, where, process.steps))

        calls = {"M": HostCall(move, pops=1), "S": HostCall(lambda process: len(log) % 7, pushes=1)}
        async with Host(ticked=True, engine=engine) as host:
            for seed in range(4):
                host.spawn("v>SMv\n>?2Mv\n >3Mv\n^   <", seed=seed, calls=calls)
            for _ in range(20):
                await host.tick(150)
        return log

    first, *others = [
        anyio.run(game, engine, random.Random(backend + engine), backend=backend)
        for backend in ("asyncio", "trio")
        for engine in ENGINES
    ]
    assert len(first) > 500
    assert all(other == first for other in others)


async def test_a_paced_program_sends_its_output_within_the_tick():
    send, receive = anyio.create_memory_object_stream(9)
    with send, receive:
        async with Host(ticked=True) as host:
            host.spawn('"ih",,><', stdout=send, quota=Quota(rate=1000))
            await host.tick(1_000_000)
            assert receive.receive_nowait() == b"hi"


async def test_a_program_paused_in_a_tick_sends_its_output():
    send, receive = anyio.create_memory_object_stream(9)
    with send, receive, anyio.fail_after(30):
        async with Host(ticked=True) as host, anyio.create_task_group() as tasks:
            process = host.spawn('"ih",,><', stdout=send)
            tasks.start_soon(host.tick, 2**60)
            await until(lambda: process.steps > 10)
            process.pause()
            assert await receive.receive() == b"hi"


@pytest.mark.parametrize("chunk", [b"", b" ", b" " * 70_000], ids=len)
@pytest.mark.parametrize("piped", [False, True])
async def test_endless_blanks_cannot_keep_a_tick_from_ending(piped, chunk):
    async def keep_sending():
        while True:
            await process.stdin.send(chunk)

    with anyio.fail_after(30):
        async with Host(ticked=True) as host, anyio.create_task_group() as tasks:
            process, neighbour = host.spawn("&@", stdin=None if piped else Endless(chunk)), host.spawn(SPIN)
            if piped:
                tasks.start_soon(keep_sending)
            for _ in range(3):
                await host.tick(10)
            assert (process.steps, neighbour.steps) == (0, 30)
            tasks.cancel_scope.cancel()


@pytest.mark.parametrize("how", ["receive", "read_nowait", "sink"])
@pytest.mark.parametrize("yield_every", [None, 1000])
async def test_taking_output_in_a_tick_makes_room_only_for_the_next(how, yield_every):
    async def sink(data):
        taken.append(len(data))

    async def drain():
        while True:
            taken.append(len(await process.stdout.receive() if how == "receive" else process.read_nowait()))
            await checkpoint()

    taken = []
    async with Host(ticked=True, yield_every=yield_every) as host, anyio.create_task_group() as tasks:
        process = host.spawn(FLOOD, stdout=sink if how == "sink" else None)
        tasks.start_soon(drain) if how != "sink" else None
        for number in 1, 2, 3:
            await host.tick(2_000_000)
            assert process.steps == 12 * 65_536 * number + 4
            await until(lambda number=number: sum(taken) == 65_536 * number)
        tasks.cancel_scope.cancel()


@pytest.mark.parametrize("delay", range(6))
async def test_input_sent_in_a_tick_is_seen_in_the_next(delay):
    async def send():
        await passes(delay)
        await echo.stdin.send(b"late")
        await echo.stdin.aclose()
        sent.set()

    sent = anyio.Event()
    async with Host(ticked=True) as host, anyio.create_task_group() as tasks:
        host.spawn("W@", calls={"W": HostCall(lambda process: sent.wait())})
        echo = host.spawn(ECHO)
        await echo.stdin.send(b"early ")
        tasks.start_soon(send)
        await host.tick(10_000)
        assert (echo.read_nowait(), echo.result) == (b"early ", None)
        await host.tick(10_000)
        assert (echo.read_nowait(), echo.status) == (b"late", "halted")


async def test_what_a_host_call_sends_is_part_of_the_tick():
    async with Host(ticked=True) as host:
        host.spawn("T@", calls={"T": HostCall(lambda process: echo.stdin.send(b"told"))})
        echo = host.spawn(ECHO)
        await host.tick(1000)
        assert echo.read_nowait() == b"told"


async def test_a_stalled_sink_does_not_steer_the_game():
    calls = {"X": HostCall(lambda process: checkpoint())}
    async with Host(ticked=True) as host:
        process = host.spawn("1.X", calls=calls, stdout=lambda data: anyio.sleep_forever())
        for _ in range(3):
            await host.tick(160)
        assert process.steps == 480
        process.cancel()


@pytest.mark.parametrize("delay", range(0, 30, 7))
async def test_other_tasks_cannot_hide_a_calls_input_or_break_a_pipe_in_a_tick(delay):
    async def meddle():
        await passes(delay)
        await process.stdin.send(b"y")
        await process.stdout.aclose()

    async with Host(ticked=True) as host, anyio.create_task_group() as tasks:
        process = host.spawn("F~,", calls={"F": HostCall(lambda process: process.stdin.send(b"x"))})
        tasks.start_soon(meddle)
        await host.tick(2000)
        assert (process.steps, process.status, process.read_nowait()) == (2000, "running", b"x" * 25)
        await host.tick(2000)
        assert process.result.reason == "io"
