import sys

import pytest

from asyncbef.host.accounts import groups
from asyncbef.host.scheduling import scheduler
from tests.support import passes


class Clock:
    """A scheduler's clock that stands still."""

    def __init__(self):
        self.time, self.schedulers = 0.0, []

    async def advance(self, seconds):
        self.time += seconds
        for waiting in self.schedulers:
            waiting.wake()
        await passes(20)


@pytest.fixture
def clock(monkeypatch):
    clock, attach, start = Clock(), scheduler.attach, scheduler.Scheduler.__init__

    def note(self, *args):
        start(self, *args)
        clock.schedulers.append(self)

    monkeypatch.setattr(scheduler, "attach", lambda: attach() and (lambda: clock.time))
    monkeypatch.setattr(scheduler.Scheduler, "__init__", note)
    monkeypatch.setattr(groups, "_ROUTINE", 0.5)  # a stall of the machine is not to take from an allowance
    return clock


class Stopwatch:
    """A `perf_counter` that moves only when the test says that work has been done."""

    def __init__(self):
        self.time = 0.0

    def __call__(self):
        return self.time

    def spend(self, seconds):
        self.time += seconds


@pytest.fixture
def stopwatch(monkeypatch):
    """A timed turn ends only if its program waits, ends, or makes a call that spends time."""
    stopwatch = Stopwatch()
    for name, module in list(sys.modules.items()):
        if name.startswith("asyncbef.") and "perf_counter" in vars(module):
            monkeypatch.setattr(module, "perf_counter", stopwatch)
    return stopwatch
