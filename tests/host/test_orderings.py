"""Spawn, send, read, pause, cancel and tick in any order."""

from dataclasses import dataclass

import anyio
import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)

from asyncbef import Host, Process
from tests.support import ECHO, HELLO, SPIN, passes, task_count


@dataclass
class Subject:
    process: Process
    echoes: bool
    sent: bytes = b""
    received: bytes = b""
    cancelled: bool = False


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

    @rule(echoes=st.booleans(), group=st.sampled_from([None, "a", "b"]), weight=st.sampled_from([1, 3]))
    def spawn(self, echoes, group, weight):
        self.count += 1
        self.actions.append(("spawn", echoes, group, weight))

    @precondition(lambda self: self.count)
    @rule(
        verb=st.sampled_from(["send", "send", "read", "receive", "pause", "resume", "cancel"]),
        which=st.integers(0, 7),
        data=st.binary(min_size=1, max_size=4).filter(lambda data: b"\xff" not in data),
    )
    def act(self, verb, which, data):
        self.actions.append((verb, which % self.count, data))

    @rule(amount=st.integers(1, 12))
    def tick(self, amount):
        self.actions.append(("tick", amount))

    def teardown(self):
        anyio.run(play, self.options, self.actions, backend=self.backend)


async def play(options, actions):
    before, subjects = task_count(), []
    with anyio.fail_after(30):
        async with Host(**options) as host:

            async def advance(amount):
                await (host.tick(20 * amount) if options.get("ticked") else passes(amount))

            for verb, *args in actions:
                if verb == "spawn":
                    echoes, group, weight = args
                    process = host.spawn(ECHO if echoes else SPIN, group=group, weight=weight)
                    subjects.append(Subject(process, echoes))
                elif verb == "tick":
                    await advance(*args)
                else:
                    await act(verb, subjects[args[0]], args[1])

            # A newcomer can finish only if nobody has taken the gate away with them.
            probe = host.spawn(HELLO)
            for subject in subjects:
                subject.process.resume()
                await subject.process.stdin.aclose()
                if not subject.echoes:
                    await act("cancel", subject, b"")
            while host.processes:
                await advance(10)
            assert probe.read_nowait() == b"hello"

    for subject in subjects:
        subject.received += subject.process.read_nowait()
        assert subject.process.status == ("cancelled" if subject.cancelled else "halted")
        assert subject.received == subject.sent[: len(subject.received) if subject.cancelled else None]
    assert task_count() == before


async def act(verb, subject, data):
    process = subject.process
    if verb == "send" and subject.cancelled:
        with pytest.raises(anyio.BrokenResourceError):
            await process.stdin.send(data)
    elif verb == "send":
        await process.stdin.send(data)
        subject.sent += data
    elif verb == "read":
        subject.received += process.read_nowait()
    elif verb == "receive":  # one that is cancelled after a few passes, and must then have taken nothing

        async def receive():
            async for chunk in process.stdout:
                subject.received += chunk

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(receive)
            await passes(len(data))
            tasks.cancel_scope.cancel()
    else:
        getattr(process, verb)()
        subject.cancelled |= verb == "cancel"


@pytest.mark.parametrize("backend", ["asyncio", "trio"])
def test_any_order(backend):
    machine = type("Orderings", (Orderings,), {"backend": backend})
    run_state_machine_as_test(machine, settings=settings(max_examples=120, stateful_step_count=40))
