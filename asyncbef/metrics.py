"""A host's figures for Prometheus. It needs the `metrics` extra."""

from collections.abc import Iterator
from itertools import accumulate
from typing import get_args

from .core.checks import check_type
from .core.errors import install_hint
from .core.status import Status
from .host.host import Host, core_of
from .host.host_core import RefusalCause
from .host.stats import BOUNDS

try:
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
    from prometheus_client.registry import Collector
except ModuleNotFoundError as _error:
    raise ModuleNotFoundError(install_hint("asyncbef.metrics", "metrics"), name=_error.name) from _error

__all__ = ["HostCollector"]


class HostCollector(Collector):
    """A collector of one host's figures, for a `prometheus_client` registry. Any thread may use it."""

    def __init__(self, host: Host) -> None:
        self._core = core_of(check_type("host", host, Host))
        self._highest: dict[object, float] = {}

    def _never_falling(self, key: object, value: float) -> float:
        """The highest value seen for this counter.

        A scrape can miss a program that is just ending, and Prometheus takes a fall for a restart.
        """
        self._highest[key] = value = max(value, self._highest.get(key, 0))
        return value

    def collect(self) -> Iterator[Metric]:
        totals = self._core.totals()
        live = GaugeMetricFamily("asyncbef_programs", "Live programs.", labels=["status"])
        for status in Status:
            if not status.done:
                live.add_metric([status], totals.outcomes.get((status, None), 0))
        yield live

        ended = CounterMetricFamily("asyncbef_programs_ended", "Ended programs.", labels=["status", "reason"])
        for (status, reason), count in totals.outcomes.items():
            if status.done:
                ended.add_metric([status, reason or ""], self._never_falling((status, reason), count))
        yield ended

        yield CounterMetricFamily(
            "asyncbef_steps", "Steps executed.", self._never_falling("steps", totals.steps)
        )
        yield CounterMetricFamily(
            "asyncbef_cpu_seconds",
            "Time spent in programs' turns.",
            self._never_falling("cpu", totals.cpu_time),
        )

        refusals = CounterMetricFamily(
            "asyncbef_refusals", "Programs and clients turned away.", labels=["cause"]
        )
        for cause in get_args(RefusalCause):
            refusals.add_metric([cause], self._core.refusals[cause])
        yield refusals

        yield HistogramMetricFamily(
            "asyncbef_scheduler_lateness_seconds",
            "How long the event loop kept the scheduler from work that was due.",
            list(zip([*map(str, BOUNDS), "+Inf"], accumulate(self._core.lateness.counts), strict=True)),
            self._core.lateness.total,
        )
