"""uvicorn, behind a guard, and made to give running programs a grace period."""

from __future__ import annotations

import asyncio
import signal
import socket
from collections.abc import Callable
from functools import partial
from typing import Any, cast

import uvicorn
from starlette.applications import Starlette
from uvicorn.protocols.http.h11_impl import H11Protocol

from ..host.host import Host, health_of
from .console import EXIT_HALTED, EXIT_INTERRUPTED
from .guard import Connections, Guard
from .listening import GRACE

_LEAST_CONNECTIONS = 1000
# The seconds for clients to take their last answers, once the programs have ended.
_FAREWELL = 0.25


class _Server(uvicorn.Server):
    def __init__(self, config: uvicorn.Config, programs: Host) -> None:
        super().__init__(config)
        self._programs = programs

    async def serve(self, sockets: list[socket.socket] | None = None) -> None:
        async with self._programs:
            await super().serve(sockets)
            self._programs.cancel()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        for server in self.servers:
            server.close()
        for connection in list(self.server_state.connections):
            if isinstance(connection, H11Protocol):
                connection.shutdown()  # it takes no further request
        now = asyncio.get_running_loop().time
        end = now() + GRACE
        while self._programs.processes and now() < end and not self.force_exit:
            await asyncio.sleep(0.05)
        self._programs.cancel()
        await asyncio.sleep(_FAREWELL)
        for connection in list(self.server_state.connections):
            connection.transport.abort()
        await super().shutdown(sockets)


def serve_app(
    app: Starlette,
    programs: Host,
    listening: socket.socket,
    on_ready: Callable[[], None],
    *,
    max_body: int,
    max_programs: int,
    proxies: list[str] | None,
) -> int:
    """Serve until a signal comes, and return the exit status."""

    def count_refusal() -> None:
        health_of(programs).refusals["busy"] += 1

    connections = Connections(max(_LEAST_CONNECTIONS, 2 * max_programs), 2 * max_programs, count_refusal)
    config = uvicorn.Config(
        app,
        http=cast(Any, partial(Guard, connections)),
        ws="websockets-sansio",
        ws_max_size=max_body,
        ws_per_message_deflate=False,  # a small write could stand for a thousand large messages
        forwarded_allow_ips=proxies,
        lifespan="off",
        log_level="error",
        timeout_graceful_shutdown=1,
    )
    server, received = _Server(config, programs), []

    def stop(number: int, frame: object) -> None:
        """uvicorn takes these signals while it runs, and raises them again when it has shut down."""
        received.append(number)
        server.should_exit = True

    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, stop)
    on_ready()
    server.run([listening])
    return EXIT_INTERRUPTED if signal.SIGINT in received else EXIT_HALTED
