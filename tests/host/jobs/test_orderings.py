"""Spawn, send, read, pause, cancel, move and tick in any order, and account for every byte."""

import asyncio
import math
from contextlib import suppress
from dataclasses import dataclass, field

import anyio
import pytest
import trio.testing
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from asyncbef import Host, HostCall, Machine, Quota
from tests.support import EFFORT, HELLO, SPIN, passes, task_count

# It echoes through a host call, so that what it holds in hand is on its stack.
RELAY = ">~:1+!#@_X,v\n^          <"
CALLS = [HostCall(lambda process: None), HostCall(lambda process: passes(2))]
# Time passes only on Trio, whose clock the test can move. A limit of 0 needs none.
QUOTAS = [None, None, Quota(wall_time=5), Quota(idle_time=3), Quota(idle_time=0), Quota(cpu_time=0)]
# For each kind of sink: the passes that a send takes, and the sends after which it raises.
SINKS = {"ready": (0, math.inf), "slow": (15, math.inf), "stalled": (math.inf, math.inf), "failing": (1, 2)}


@dataclass
class Subject:
    """One conversation, which may pass through several processes."""

    host: Host
    streams_in: bool
    sink: str | None
    options: dict
    sent: bytes = b""
    received: bytes = b""
    sends: int = 0
    stream: tuple = field(default_factory=lambda: anyio.create_memory_object_stream(math.inf))

    def start(self, program):
        stdin, stdout = self.stream[1] if self.streams_in else None, self.take if self.sink else None
        self.process = self.host.spawn(program, stdin=stdin, stdout=stdout, **self.options)

    async def take(self, data):
        delay, lifetime = SINKS[self.sink]
        await (anyio.sleep_forever() if delay == math.inf else passes(delay))
        self.sends += 1
        if self.sends > lifetime:
            raise OSError("unplugged")
        self.received += data

    async def send(self, data):
        if self.streams_in:
            self.stream[0].send_nowait(data)
        else:
            try:
                await self.process.stdin.send(data)
            except anyio.BrokenResourceError:
                assert self.process.status.done
                return
        self.sent += data

    async def receive(self, patience):
        """One that is cancelled after a few passes, and must then have taken nothing."""

        async def receive():
            async for chunk in self.process.stdout:
                self.received += chunk

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(receive)
            await passes(patience)
            tasks.cancel_scope.cancel()

    def read(self):
        self.received += self.process.read_nowait()

    async def move(self):
        self.process.cancel()
        await self.process.wait()
        self.start(Machine.restore(self.process.snapshot()))

    async def act(self, verb, data, from_callback):
        if verb == "send":
            await self.send(data)
        elif verb == "move":
            await self.move()
        elif verb == "receive" and not self.sink:
            await self.receive(len(data))
        elif verb in ("read", "receive"):
            await call(self.read, from_callback)
        else:
            await call(getattr(self.process, verb), from_callback)

    def check(self):
        """Finish the conversation from the snapshot, with what is still in the stream."""
        machine = Machine.restore(self.process.snapshot())
        with self.stream[0], self.stream[1], suppress(anyio.WouldBlock, anyio.EndOfStream):
            while True:
                machine.feed(self.stream[1].receive_nowait())
        assert self.process.read_nowait() == (untaken := machine.take_output())
        while machine.run(10_000) == "needs_call":
            machine.answer()
        assert self.received + untaken + machine.take_output() == self.sent


async def call(function, from_callback):
    if not from_callback or anyio.get_cancelled_exc_class() is not asyncio.CancelledError:
        return function()
    outcome = asyncio.get_running_loop().create_future()
    outcome.get_loop().call_soon(lambda: outcome.set_result(function()))
    return await outcome


class Orderings(RuleBasedStateMachine):
    """The rules queue actions. They run back to back on the loop, so that they meet in one pass."""

    backend = "asyncio"

    def __init__(self):
        super().__init__()
        self.actions = []
        self.count = 0
        self.options = {}

    @initialize(options=st.sampled_from([{}, {"yield_every": 1}, {"yield_every": 50}, {"ticked": True}]))
    def choose_host(self, options):
        self.options = options

    @rule(
        streams_in=st.booleans(),
        sink=st.sampled_from([None, None, *SINKS]),
        group=st.sampled_from([None, "a", "b"]),
        weight=st.sampled_from([1, 3]),
        quota=st.sampled_from(QUOTAS),
        function=st.sampled_from(CALLS),
    )
    def spawn(self, streams_in, sink, function, **options):
        self.count += 1
        self.actions.append(("spawn", streams_in, sink, {"calls": {"X": function}, **options}))

    @precondition(lambda self: self.count)
    @rule(
        verb=st.sampled_from(["send"] * 4 + ["read", "receive", "pause", "resume", "cancel", "move"]),
        which=st.integers(0, 7),
        data=st.binary(min_size=1, max_size=4).filter(lambda data: b"\xff" not in data),
        from_callback=st.booleans(),
    )
    def act(self, verb, which, data, from_callback):
        self.actions.append(("act", which % self.count, verb, data, from_callback))

    @rule(
        verb=st.sampled_from(["tick", "tick", "tick", "start a tick", "wait", "spin"]),
        amount=st.integers(1, 12),
    )
    def let_run(self, verb, amount):
        self.actions.append((verb, amount))

    def teardown(self):
        clock = trio.testing.MockClock(rate=1)
        options = {"clock": clock} if self.backend == "trio" else {}
        anyio.run(play, self.options, self.actions, clock, backend=self.backend, backend_options=options)


async def play(options, actions, clock):
    before, subjects, spinners, ticking = task_count(), [], [], anyio.Lock()
    with anyio.fail_after(600):
        async with Host(**options) as host, anyio.create_task_group() as tasks:

            async def advance(amount):
                async with ticking:
                    await (host.tick(20 * amount) if options.get("ticked") else passes(4 * amount))

            for verb, *args in actions:
                if verb == "spawn":
                    subjects.append(Subject(host, *args))
                    subjects[-1].start(RELAY)
                elif verb == "act":
                    await subjects[args[0]].act(*args[1:])
                elif verb == "tick":
                    await advance(*args)
                elif verb == "start a tick":
                    tasks.start_soon(advance, *args)
                elif verb == "wait":
                    clock.jump(*args)
                else:
                    spinners.append(host.spawn(SPIN))

            # A newcomer can finish only if the scheduler is still going round.
            probe = host.spawn(HELLO)
            for process in spinners:
                process.cancel()
            for subject in subjects:
                subject.process.resume()
            while not probe.result or any(process.status == "running" for process in host.processes):
                await advance(10)
            assert probe.read_nowait() == b"hello"
            host.cancel()

    for subject in subjects:
        assert subject.process.status.done
        subject.check()
    assert task_count() == before
    assert sum(host.stats().statuses.values()) >= len(subjects) + len(spinners) + 1


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_any_order(backend):
    machine = type("Orderings", (Orderings,), {"backend": backend})
    run_state_machine_as_test(machine, settings=settings(max_examples=30 * EFFORT, stateful_step_count=50))
