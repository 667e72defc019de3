import resource
import signal
import sys
from importlib.util import find_spec

import pytest
from hypothesis import HealthCheck, settings

from tests.support import ENGINES

pytest_plugins = ["tests.limits"]

# A shell ignores SIGINT in what it runs in the background, and `nohup` ignores SIGHUP. The commands under
# test would inherit an ignored signal, but they do not inherit a handler.
signal.signal(signal.SIGINT, signal.default_int_handler)
if signal.getsignal(signal.SIGHUP) == signal.SIG_IGN:
    signal.signal(signal.SIGHUP, lambda *_: None)
# Below this, each server would begin its log with a line about raising the limit.
_soft, _hard = resource.getrlimit(resource.RLIMIT_NOFILE)
resource.setrlimit(resource.RLIMIT_NOFILE, (max(_soft, min(4096, _hard)), _hard))

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(params=["asyncio", "trio"] if find_spec("trio") else ["asyncio"])
def anyio_backend(request):
    return request.param


@pytest.fixture(params=ENGINES)
def engine(request):
    return request.param


@pytest.fixture(autouse=True, scope="module")
def no_coverage_of_long_random_tests(request):
    """Coverage would make them several times slower, and a branch that only chance reaches needs a test."""
    coverage = sys.modules.get("coverage")
    is_long = request.path.stem in ("test_differential", "test_orderings", "test_state_machine")
    measuring = is_long and coverage and coverage.Coverage.current()
    if measuring:
        measuring.stop()
    yield
    if measuring:
        measuring.start()
