import pytest

from asyncbef.host import scheduler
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
    return clock
