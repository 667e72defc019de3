"""A pytest plugin that fails a test if it names an engine, and that engine executes no step.

Faster engines leave to the interpreter any step that they decline, so such a test would pass without
showing anything about them. Each test starts with an empty code cache, as it would if it ran alone.
"""

from contextlib import contextmanager
from unittest.mock import patch

import pytest

from asyncbef.engines import cache, tiering
from asyncbef.engines.driver import Driver

_ALWAYS_RUN = ("auto", "interpreter")  # whatever runs, it is what they ask for
_excused = set()  # of the test that is running


@pytest.fixture(autouse=True)
def fresh_cache(monkeypatch):
    """Equal programs share code, which must not pass from one test to the next."""
    fresh = cache.CodeCache(cache.MAX_BYTES)
    monkeypatch.setattr(cache, "cache", fresh)
    monkeypatch.setattr(tiering, "cache", fresh)
    return fresh


def may_decline(engine):
    """Call this in a test whose point is that the engine leaves every step to the interpreter."""
    _excused.add(engine)


@contextmanager
def watch_engines():
    """Gives a dict: for each engine that programs in this process ask for, whether it has executed a step."""
    has_run, advance = {}, Driver.advance

    def noting(self, *args, **options):
        advance(self, *args, **options)
        if not has_run.get(self.engine):
            has_run[self.engine] = self.engine in _ALWAYS_RUN or self.tally()[self.engine] > 0

    with patch.object(Driver, "advance", noting):
        yield has_run


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    """A test names an engine with its `engine` parameter, or by running a program that asks for it."""
    _excused.clear()
    with watch_engines() as has_run:
        result = yield
    if "engine" in item.funcargs:
        has_run.setdefault(item.funcargs["engine"], False)
    if idle := [engine for engine, ran in has_run.items() if not ran and engine not in _excused]:
        pytest.fail(f"no step ran on the engine {idle[0]!r}; make the program hot, or call may_decline")
    return result
