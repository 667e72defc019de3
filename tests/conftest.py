import pytest
from hypothesis import HealthCheck, settings

from tests.support import ENGINES

pytest_plugins = ["tests.limits"]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(params=["asyncio", "trio"])
def anyio_backend(request):
    return request.param


@pytest.fixture(params=ENGINES)
def engine(request):
    return request.param
