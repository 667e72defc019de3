import gc
import os
import signal
import sys
from importlib.util import find_spec

import pytest
from hypothesis import HealthCheck, settings

from asyncbef.engines.native.thread import compiler_thread
from tests.support import ENGINES

pytest_plugins = ["tests.limits", "tests.named_engines"]

LONG_RANDOM = ("engines/test_differential.py", "host/jobs/test_orderings.py", "host/test_state_machine.py")
# The folders, files and tests that get the `slow` marker.
SLOW = (
    *LONG_RANDOM,
    "cli/",
    "debugger/test_app.py",
    "examples/",
    "host/test_application.py::test_ctrl_c_at_any_line",
    "host/test_replace.py::test_a_call_can_replace_its_own_program",
    "host/test_tick_pipes.py::test_a_busy_sender",
    "host/test_ticks.py::test_programs_run_only_inside_tick",
    "net/sockets/test_serve.py::test_a_reset_at_any_moment",
    "net/sockets/test_spin.py",
    "net/web/test_playground.py",
    "net/web/test_web.py::test_the_defaults_end_a_hostile_program",
    "test_examples.py",
    "test_recording.py::test_a_hot_program",
    "test_types.py",
)
# These run first. At the end, one process would still be running them while the others had nothing to do.
LONGEST = ("test_examples.py::test_the_manual_and_the_examples_pass_a_type_check", "test_types.py")

# The tests start hundreds of processes, and each would otherwise compile the package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

# A shell ignores SIGINT in what it runs in the background, and `nohup` ignores SIGHUP. The commands under
# test would inherit an ignored signal, but they do not inherit a handler.
signal.signal(signal.SIGINT, signal.default_int_handler)
if sys.platform != "win32":
    import resource

    if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
        signal.signal(signal.SIGHUP, lambda *_: None)
    # Below this, each server would begin its log with a line about raising the limit.
    _soft, _hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (max(_soft, min(4096, _hard)), _hard))

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def is_among(node, prefixes):
    return node.nodeid.removeprefix("tests/").startswith(prefixes)


def pytest_itemcollected(item):
    if is_among(item, SLOW):
        item.add_marker("slow")


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: not is_among(item, LONGEST))


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """What is imported lives to the end, and each full garbage collection would go through it all."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.collect()
        gc.freeze()
        gc.enable()


@pytest.fixture(params=["asyncio", "trio"] if find_spec("trio") else ["asyncio"])
def anyio_backend(request):
    return request.param


@pytest.fixture(params=ENGINES)
def engine(request):
    return request.param


@pytest.fixture(autouse=True)
def no_compile_outlasts_its_test():
    """Its code would otherwise turn up in the midst of a later test."""
    yield
    compiler_thread.join()


@pytest.fixture(autouse=True, scope="module")
def no_coverage_of_long_random_tests(request):
    """Coverage would make them several times slower, and a branch that only chance reaches needs a test."""
    coverage = sys.modules.get("coverage")
    measuring = is_among(request.node, LONG_RANDOM) and coverage and coverage.Coverage.current()
    if measuring:
        measuring.stop()
    yield
    if measuring:
        measuring.start()
