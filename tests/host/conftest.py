import pytest

from asyncbef import loop
from asyncbef.host import groups, host
from tests.support import passes


class StillClock:
    """An event loop's time that moves only when the test says so."""

    def __init__(self):
        self.time, self.schedulers = 0.0, []

    def __call__(self):
        return self.time

    async def advance(self, seconds):
        self.time += seconds
        for waiting in self.schedulers:
            waiting.wake()
        await passes(20)


class Stopwatch:
    """A stopwatch that moves only when the test says that work has been done."""

    def __init__(self):
        self.time = 0.0

    def __call__(self):
        return self.time

    def spend(self, seconds):
        self.time += seconds


@pytest.fixture
def clock_fields(monkeypatch):
    """The fields of `Clock` that hosts pass to their schedulers in place of the event loop's own."""
    clock_fields = {}
    monkeypatch.setattr(host, "attach", lambda: loop.attach()._replace(**clock_fields))
    return clock_fields


@pytest.fixture
def clock(clock_fields, monkeypatch):
    clock, make = clock_fields.setdefault("now", StillClock()), host.Scheduler

    def note(*args):
        clock.schedulers.append(make(*args))
        return clock.schedulers[-1]

    monkeypatch.setattr(host, "Scheduler", note)
    monkeypatch.setattr(groups, "_ROUTINE", 0.5)  # a stall of the machine is not to take from an allowance
    return clock


@pytest.fixture
def stopwatch(clock_fields):
    """A timed turn ends only if its program waits, ends, or makes a call that spends time."""
    return clock_fields.setdefault("stopwatch", Stopwatch())
