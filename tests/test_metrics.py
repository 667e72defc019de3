import pytest
from prometheus_client import CollectorRegistry

from asyncbef import GroupQuota, Host, HostFullError, Quota
from asyncbef.asgi import create_app
from asyncbef.metrics import HostCollector
from tests.net.web.support import post
from tests.support import ECHO, SPIN

pytestmark = pytest.mark.anyio


async def test_what_a_host_reports():
    def value(name, **labels):
        return registry.get_sample_value(f"asyncbef_{name}", labels)

    registry, host = CollectorRegistry(), Host(group_quota=GroupQuota(programs=1), max_programs=2)
    registry.register(HostCollector(host))
    assert value("steps_total") == 0
    async with host:
        await host.run("1@", name="secret")
        await host.run(SPIN, quota=Quota(steps=5))
        await host.spawn(ECHO, group="secret").ask()
        with pytest.raises(HostFullError):
            host.spawn(ECHO, group="secret")
        await post(create_app(host=host), {"secret": 1})
        await host.spawn(ECHO).ask()
        await post(create_app(host=host), {"source": "@"})

        assert [value("programs", status=status) for status in ("needs_input", "running")] == [2, 0]
        assert value("programs_ended_total", status="halted", reason="") == 1
        assert value("programs_ended_total", status="quota_exceeded", reason="steps") == 1
        assert (value("steps_total"), value("cpu_seconds_total")) == (7, pytest.approx(host.stats().cpu_time))
        causes = "client_limit", "bad_request", "busy", "origin"
        assert [value("refusals_total", cause=cause) for cause in causes] == [1, 1, 1, 0]
        assert value("scheduler_lateness_seconds_count") > 0
        assert "secret" not in str(list(registry.collect()))
        host.cancel()
