"""uvicorn, made to drop stalled clients and to give running programs a grace period."""

from __future__ import annotations

import asyncio
import signal
import socket

import uvicorn
from starlette.applications import Starlette
from uvicorn.protocols.http.h11_impl import H11Protocol

from ..host.host import Host
from ..net import policy
from .console import EXIT_HALTED, EXIT_INTERRUPTED, report
from .listening import GRACE

_LEAST_CONNECTIONS = 1000
# The seconds for clients to take their last answers, once the programs have ended.
_FAREWELL = 0.25


class _Protocol(H11Protocol):
    """uvicorn waits for ever on a client that sends no request, or does not take its answer."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._watch = self.loop.call_later(policy.WEB_CLIENT_TIME, self._look, self.cycle)

    def connection_lost(self, exc: Exception | None) -> None:
        self._watch.cancel()
        super().connection_lost(exc)

    def _look(self, idle_after: object) -> None:
        """Abort a connection that was found idle after the same request last time."""
        if self.transport.get_protocol() is not self:  # it has become a WebSocket, or has gone
            return
        idle = self.cycle is None or self.cycle.response_complete or self.transport.is_closing()
        if idle and self.cycle is idle_after:
            self.transport.abort()
        else:
            self._watch = self.loop.call_later(
                policy.WEB_CLIENT_TIME, self._look, self.cycle if idle else None
            )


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
    address: str,
    *,
    max_body: int,
    max_programs: int,
) -> int:
    """Serve until a signal comes, and return the exit status."""
    config = uvicorn.Config(
        app,
        http=_Protocol,
        lifespan="off",
        log_level="error",
        ws_max_size=max_body,
        limit_concurrency=max(_LEAST_CONNECTIONS, 2 * max_programs),
        timeout_graceful_shutdown=1,
    )
    server, received = _Server(config, programs), []

    def stop(number: int, frame: object) -> None:
        """uvicorn takes these signals while it runs, and raises them again when it has shut down."""
        received.append(number)
        server.should_exit = True

    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, stop)
    report(f"listening on {address}")
    server.run([listening])
    return EXIT_INTERRUPTED if signal.SIGINT in received else EXIT_HALTED
