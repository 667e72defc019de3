"""Random uses of a host, with its features mixed. `world.py` says what is checked of the bytes."""

import sys
from collections import Counter

import pytest
from hypothesis import Phase, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from tests.host.world import MOST_SENDERS, STEPS_PER_BYTE, World, path_from
from tests.support import EFFORT, ENGINES

PIPE = 16
picks = st.integers(0, 11)
sizes = st.sampled_from([1, 5, PIPE, PIPE + 1, 4 * PIPE])
budgets = st.sampled_from([1, 3, PIPE // 2, 3 * PIPE]).map(lambda count: count * STEPS_PER_BYTE + 1)
ends = st.sampled_from(["pipe", "stream", "bot"])
can_send = precondition(lambda self: len(self.first.senders) < MOST_SENDERS)


class Hosting(RuleBasedStateMachine):
    """A ticked host has a twin on the other back end, with another engine and turns of another length."""

    def __init__(self, backend, ticked, **options):
        super().__init__()
        self.worlds = [World(backend, ticked=ticked, **options)]
        if ticked:
            other = "trio" if backend == "asyncio" else "asyncio"
            self.worlds.append(World(other, ticked=True, engine=ENGINES[-1]))
        self.first, self.ticked = self.worlds[0], ticked
        self.users = {}  # who uses each pipe
        self.is_repeatable = ticked

    def teardown(self):
        try:
            if sys.exception() is None:
                self.do("finish")
        finally:
            for world in self.worlds:
                world.close()

    def do(self, *step):
        for world in self.worlds:
            world.do(*step)

    def choose(self, pick, test=lambda bot: True):
        numbers = [number for number, bot in enumerate(self.first.bots) if test(bot)]
        return numbers[pick % len(numbers)] if numbers else None

    def use(self, number, pipe, user):
        """Two that use one pipe at the same time race, unless both are host calls."""
        users = self.users.setdefault((number, pipe), Counter())
        users[user] = 1 if user == "call" else users[user] + 1
        self.is_repeatable &= users.total() == 1

    @initialize(bots=st.lists(st.tuples(ends, ends, picks), min_size=2, max_size=4))
    def start(self, bots):
        for bot in bots:
            self.spawn(*bot)

    @precondition(lambda self: len(self.first.bots) < 6)
    @rule(stdin=ends, stdout=ends, pick=picks)
    def spawn(self, stdin, stdout, pick):
        source = None
        if stdin == "bot":
            stdin = self.choose(pick, lambda bot: can_read(bot) and not bot.delivered and self.is_unread(bot))
            source = None if stdin is None else self.first.bots[stdin]
        if stdout == "bot":
            stdout = self.choose(pick, lambda bot: can_write(bot) and source not in path_from(bot))
            self.use(stdout, "stdin", "stream") if stdout is not None else None
        self.do("spawn", *("pipe" if end is None else end for end in (stdin, stdout)))

    def is_unread(self, bot):
        return (self.first.bots.index(bot), "stdout") not in self.users

    @can_send
    @rule(pick=picks, chunks=st.lists(sizes, min_size=1, max_size=6), with_tick=st.booleans())
    def send(self, pick, chunks, with_tick):
        if (number := self.choose(pick, can_write)) is not None:
            self.use(number, "stdin", "task")
            self.do("send", number, chunks, with_tick)

    @precondition(lambda self: len(self.first.bots) < 6 and len(self.first.senders) < MOST_SENDERS)
    @rule(pick=picks, steps=budgets)
    def flood_through_a_new_bot(self, pick, steps):
        self.spawn("pipe", "bot", pick)
        self.send(-1, [12 * PIPE], False)
        self.tick(steps, 4)

    @can_send
    @rule(pick=picks, size=sizes)
    def send_nowait(self, pick, size):
        if (number := self.choose(pick, lambda bot: can_write(bot) or bot.stream)) is not None:
            self.do("send_nowait", number, size)

    @rule(pick=picks, size=sizes, with_tick=st.booleans())
    def receive(self, pick, size, with_tick):
        if (number := self.choose(pick, can_read)) is not None:
            self.use(number, "stdout", "task")
            self.do("receive", number, size, with_tick)

    @rule(pick=picks)
    def read(self, pick):
        if (number := self.choose(pick, can_read)) is not None:
            self.do("read", number)

    @rule(pick=picks)
    def follow(self, pick):
        if (number := self.choose(pick, can_read)) is not None:
            self.use(number, "stdout", "follower")
            self.do("follow", number)

    @rule(pick=picks)
    def record(self, pick):
        self.do("record", self.choose(pick))

    @can_send
    @rule(
        caller=picks,
        verb=st.sampled_from(["send", "ask", "wait", "send_nowait", "read", "pause", "resume", "cancel"]),
        pick=picks,
        size=sizes,
    )
    def instruct(self, caller, verb, pick, size):
        if verb in ("send", "ask", "wait") and not self.ticked:
            verb = (
                "send_nowait"  # outside a tick, programs that wait for each other may rightly wait for ever
            )
        pipes = {"send": ["stdin"], "send_nowait": ["stdin"], "ask": ["stdin", "stdout"], "read": ["stdout"]}
        needed = pipes.get(verb, [])
        tests = [can_write if pipe == "stdin" else can_read for pipe in needed]
        if (target := self.choose(pick, lambda bot: all(test(bot) for test in tests))) is not None:
            for pipe in needed:
                self.use(target, pipe, "call")
            self.do("instruct", self.choose(caller), verb, target, size)

    @rule(pick=picks, verb=st.sampled_from(["pause", "resume", "resume", "cancel"]))
    def control(self, pick, verb):
        self.do("control", self.choose(pick), verb)

    @rule(pick=picks)
    def poke(self, pick):
        self.do("poke", self.choose(pick, lambda bot: bot.stream) or self.choose(pick))

    @precondition(lambda self: self.first.scopes)
    @rule(pick=picks)
    def time_out(self, pick):
        self.do("time_out", pick % len(self.first.scopes))

    @rule(steps=budgets, count=st.integers(1, 4))
    def tick(self, steps, count):
        for _ in range(count):
            self.do("tick", steps)

    @rule(steps=budgets, patience=st.integers(0, 12))
    def cancel_a_tick(self, steps, patience):
        self.is_repeatable = False
        self.do("tick", steps, patience)

    @rule()
    def save(self):
        self.do("save")

    @invariant()
    def the_twins_agree(self):
        if self.is_repeatable:
            assert self.first.observe() == self.worlds[1].observe()


def can_write(bot):
    return bot.process.stdin is not None


def can_read(bot):
    return bot.process.stdout is not None and bot.next is None


@pytest.fixture
def small_pipes(monkeypatch):
    for name, module in list(sys.modules.items()):
        if name.startswith("asyncbef.") and hasattr(module, "PIPE_SIZE"):
            monkeypatch.setattr(module, "PIPE_SIZE", PIPE)


@pytest.mark.usefixtures("small_pipes")
@pytest.mark.parametrize("backend", ["asyncio", "trio"])
@pytest.mark.parametrize(
    "options",
    [
        {"ticked": True, "engine": "interpreter", "yield_every": 5},
        {"ticked": False, "engine": "compiled", "yield_every": 20},
        {"ticked": False},
        {"ticked": False, "threads": 2, "engine": ENGINES[-1]},
    ],
    ids=["ticked", "counted", "timed", "threads"],
)
def test_no_byte_is_lost_or_reordered_and_nothing_hangs(backend, options):
    examples = (13 if options["ticked"] else 10) * EFFORT
    # A failure is not shrunk, since each try at a hang would wait for the time limit.
    limits = settings(max_examples=examples, stateful_step_count=25, phases=[Phase.generate])
    run_state_machine_as_test(lambda: Hosting(backend, **options), settings=limits)
