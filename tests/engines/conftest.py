import pytest

from asyncbef.engines import builds, tiering
from asyncbef.engines.native.thread import CompilerThread


@pytest.fixture
def compiler_thread(monkeypatch):
    """The background compiler of a process that has yet to load LLVM."""
    fresh = CompilerThread()
    for module in tiering, builds:
        monkeypatch.setattr(module, "compiler_thread", fresh)
    monkeypatch.setattr(builds, "interpreters", {})
    monkeypatch.setattr(tiering, "_python_work", 0)
    monkeypatch.setattr(tiering, "LOAD_AFTER", 60_000)  # to keep the runs short
    yield fresh
    fresh.join()


@pytest.fixture
def without_llvm(compiler_thread):
    compiler_thread.usable = False
