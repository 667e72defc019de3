"""What both server commands give an operator: their options, starting by those, metrics and the log."""

from __future__ import annotations

import io
import logging
import socket
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, fields
from functools import lru_cache, partial
from importlib.util import find_spec
from typing import Any

import click

from ...core.errors import install_hint
from ...core.hints import advice_of
from ...core.quota import GroupQuota
from ...core.result import Result
from ...host.host import Host
from ...net.policy import logger
from ...net.sockets.connection import join_address
from ..shared.console import report
from ..shared.messages import with_options
from ..shared.options import Decorator, Settings, count_option, option_group
from .listening import Capacity, tcp_socket, tcp_sockets, unix_sockets

# Serves on the socket until a signal comes, and returns the exit status. It opens the host, and calls the
# last argument once it is ready for a signal.
Server = Callable[[socket.socket, Host, Callable[[], None]], int]

_LAST_PORT = 65535
_PORT = click.IntRange(0, _LAST_PORT)


@dataclass(frozen=True)
class ServerOptions:
    """The values of the options that `serve` and `web` share."""

    host: str
    port: int
    workers: int
    metrics_port: int | None
    max_per_client: int | None
    client_cpu: float | None


def _check_seconds(context: click.Context, parameter: click.Parameter, seconds: float | None) -> float | None:
    if seconds is not None and not seconds > 0:
        raise click.BadParameter(f"must be more than 0, not {seconds}.")
    return seconds


_OPTIONS: list[Decorator] = [
    click.option(
        "--host", default="127.0.0.1", show_default=True, metavar="ADDRESS", help="The address to listen on."
    ),
    click.option("--port", type=_PORT, default=9393, show_default=True, metavar="N", help="0 picks one."),
    count_option("--workers", default=1, help="Processes to serve in. Every limit is for each."),
    click.option(
        "--metrics-port",
        type=_PORT,
        metavar="PORT",
        help="Serve Prometheus metrics here, and on the next port for each further worker.",
    ),
    count_option("--max-per-client", help="The programs that one address may run at once."),
    click.option(
        "--client-cpu",
        type=float,
        callback=_check_seconds,
        metavar="SECONDS",
        help="The CPU time that one address may use in a minute.",
    ),
]


def _take_options(given: dict[str, Any]) -> ServerOptions:
    return ServerOptions(**{field.name: given.pop(field.name) for field in fields(ServerOptions)})


server_options = option_group("options", _OPTIONS, _take_options)


def run_server(
    server: Server, options: ServerOptions, settings: Settings, capacity: Capacity, unix: str | None = None
) -> int:
    """Listen, and run `server` in this process or in each worker. Return the exit status."""
    count = options.workers
    listening = tcp_sockets(options.host, options.port, count) if unix is None else unix_sockets(unix, count)
    with listening as (sockets, address):
        metrics_ports = _free_metrics_ports(options)

        def announce() -> None:
            report(f"listening on {address}")
            for port in metrics_ports:
                report(f"metrics on {join_address(options.host, port)}")
            if capacity.note is not None:
                logger.warning("%s", capacity.note)

        def work(on_ready: Callable[[], None], index: int, listener: socket.socket) -> int:
            limits = GroupQuota(cpu_time=options.client_cpu, programs=options.max_per_client)
            host = Host(
                engine=settings.engine,
                yield_every=settings.yield_every,
                threads=settings.threads,
                group_quota=limits,
            )
            if metrics_ports:
                _serve_metrics(host, options.host, metrics_ports[index])
            return server(listener, host, on_ready)

        _log_connections()
        if count == 1:
            return work(announce, 0, sockets[0])
        if sys.platform != "win32":
            from .workers import Supervisor

            return Supervisor(partial(work, lambda: None), sockets).run(announce)
        raise click.UsageError("This system cannot fork workers; run a server for each port instead.")


def _free_metrics_ports(options: ServerOptions) -> list[int]:
    """A metrics port for each worker. Each is tried now, or one in use would crash its worker for ever."""
    if (first := options.metrics_port) is None:
        return []
    if not find_spec("prometheus_client"):
        raise click.ClickException(install_hint("--metrics-port", "metrics"))
    if first + options.workers - 1 > _LAST_PORT:
        raise click.UsageError("--metrics-port needs a port for each worker; pick a lower one.")
    ports = [first and first + index for index in range(options.workers)]
    with ExitStack() as stack:
        probes = [stack.enter_context(tcp_socket(options.host, port, "--metrics-port")) for port in ports]
        return [probe.getsockname()[1] for probe in probes]


def _serve_metrics(host: Host, address: str, port: int) -> None:
    from prometheus_client import REGISTRY, start_http_server

    from ...metrics import HostCollector

    REGISTRY.register(HostCollector(host))
    try:
        start_http_server(port, address)
    except OSError as error:
        raise click.ClickException(f"cannot serve metrics on port {port}: {error.strerror}") from None


class _Formatter(logging.Formatter):
    """A log formatter that adds the time, and words the hints of a run's result for the command line."""

    def format(self, record: logging.LogRecord) -> str:
        line = super().format(record)
        for argument in record.args or ():
            for hint in argument.hints if isinstance(argument, Result) else ():
                line = line.replace(hint.message, with_options(advice_of(hint)))
        return f"{_timestamp(int(record.created))} {line}"


@lru_cache(maxsize=1)
def _timestamp(second: int) -> str:
    return time.strftime("%Y-%m-%d %H:%M:%S", time.localtime(second))


def _unbuffer_stderr() -> None:
    """Make standard error unbuffered, so that text which a closed terminal or pipe refuses is dropped.

    Left in a buffer, it would make every later flush fail, including those at a fork and at exit.
    """
    if sys.stderr is not None:
        # Unlike `FileIO`, `open` knows how to write to a Windows console.
        raw = open(sys.stderr.fileno(), "wb", buffering=0, closefd=False)  # noqa: SIM115
        sys.stderr = io.TextIOWrapper(raw, sys.stderr.encoding, sys.stderr.errors, line_buffering=True)


def _log_connections() -> None:
    _unbuffer_stderr()
    # There is a line for each request, so leave out the facts that no line shows.
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
    handler = logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
