"""uvicorn, behind a guard, and made to give running programs a grace period."""

from __future__ import annotations

import asyncio
import logging
import signal
import socket
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, cast

import click
import uvicorn
from starlette.responses import Response
from starlette.types import ASGIApp
from uvicorn.protocols.http.h11_impl import H11Protocol
from uvicorn.server import ServerState
from websockets.frames import Frame, Opcode

from ...core.errors import install_hint
from ...host.host import Host, core_of
from ..shared.console import EXIT_HALTED, EXIT_INTERRUPTED
from .acceptor import MAX_REFUSED, Acceptor
from .guard import Connections, Guard, Network, guarded
from .listening import Capacity, fit_file_limit
from .workers import GRACE, on_stop_signal

_LEAST_CONNECTIONS = 1000
# The seconds for clients to take their last answers, once the programs have ended.
_LAST_ANSWER_SECONDS = 0.25
# The seconds between two pings of a WebSocket, and for its answer.
_PING_SECONDS = 20.0
# Earlier versions do not ping, or keep no list of a message's fragments.
_LEAST_UVICORN = (0, 53)


class _Server(uvicorn.Server):
    """A uvicorn server that opens the host, accepts through an `Acceptor`, and stops with a grace period."""

    def __init__(
        self, config: uvicorn.Config, host: Host, *, listener: socket.socket, connections: Connections
    ) -> None:
        super().__init__(config)
        self._host, self._listener, self._connections = host, listener, connections

    async def serve(self, sockets: list[socket.socket] | None = None) -> None:
        async with self._host:
            await super().serve([])
            self._host.cancel()

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        new_guard = partial(Guard, self._connections, config=self.config, server_state=self.server_state)
        self._accepting = asyncio.create_task(Acceptor(self._listener, self._connections, new_guard).run())
        self._accepting.add_done_callback(lambda task: setattr(self, "should_exit", True))

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._accepting.cancel()
        with suppress(asyncio.CancelledError):
            await self._accepting
        guards = self._connections.open
        for guard in list(guards):
            guard.take_no_more_requests()
        now = asyncio.get_running_loop().time
        end = now() + GRACE
        while self._host.processes and now() < end and not self.force_exit:
            await asyncio.sleep(0.05)
        self._host.cancel()
        await asyncio.sleep(_LAST_ANSWER_SECONDS)
        # uvicorn's own shutdown fails on a WebSocket that is half closed, so it must find no connection.
        while self._connections.accepted:
            for guard in list(guards):
                guard.drop()
            await asyncio.sleep(0)
        await super().shutdown(sockets)


def _configure(app: ASGIApp, max_body: int, proxies: Sequence[Network]) -> uvicorn.Config:
    """Set every option that matters, so that neither the environment nor a new default can change it."""
    return uvicorn.Config(
        guarded(app),
        interface="asgi3",
        workers=1,
        http="h11",
        ws="websockets-sansio",
        ws_max_size=max_body,
        ws_per_message_deflate=False,  # a few compressed bytes could expand to many large messages
        ws_ping_interval=_PING_SECONDS,
        ws_ping_timeout=_PING_SECONDS,
        proxy_headers=True,
        forwarded_allow_ips=list(map(str, proxies)),
        lifespan="off",
        log_level="error",
        access_log=False,
        timeout_keep_alive=5,
        timeout_graceful_shutdown=1,
    )


def prepare(max_programs: int) -> Capacity:
    """Check that this uvicorn works with the guard, and return how many connections the system allows."""
    version = tuple(int(part) for part in uvicorn.__version__.split(".")[:2])
    if version < _LEAST_UVICORN or not asyncio.run(_has_what_the_guard_uses(_configure(Response(), 1, ()))):
        raise click.ClickException(
            f"uvicorn {uvicorn.__version__} cannot be held to this server's limits; "
            f"{install_hint('the web command', 'web')}, which installs one that can"
        )
    return fit_file_limit(max(_LEAST_CONNECTIONS, 2 * max_programs), more=MAX_REFUSED + 1)


async def _has_what_the_guard_uses(config: uvicorn.Config) -> bool:
    """The guard delays upgrades and counts fragments through members that uvicorn does not document."""
    try:
        config.load()
        protocol = cast(Any, config.ws_protocol_class)(
            config=config, server_state=ServerState(), app_state={}
        )
        protocol.handle_text(Frame(Opcode.TEXT, b"", fin=False))
        protocol.handle_cont(Frame(Opcode.CONT, b"", fin=False))
        http = H11Protocol(config=config, server_state=ServerState(), app_state={})
        return (
            len(protocol.frames) == 2 and hasattr(http, "scope") and hasattr(http, "handle_websocket_upgrade")
        )
    except (AttributeError, TypeError):
        return False


def serve_app(
    app: ASGIApp,
    host: Host,
    listening: socket.socket,
    on_ready: Callable[[], None],
    *,
    max_body: int,
    max_programs: int,
    max_connections: int,
    proxies: Sequence[Network],
) -> int:
    """Serve until a signal comes, and return the exit status."""
    connections = Connections(
        limit=max_connections,
        max_heavy=2 * max_programs,
        proxies=proxies,
        on_refusal=partial(core_of(host).count_refusal, "busy"),
    )
    server = _Server(_configure(app, max_body, proxies), host, listener=listening, connections=connections)
    received = []
    # What uvicorn logs while it parses is a client's mistake, and no client should be able to fill the log.
    logging.getLogger("uvicorn.error").addFilter(lambda record: not connections.is_parsing)

    def stop(number: int) -> None:
        """uvicorn takes SIGINT and SIGTERM while it runs, and raises them again when it has shut down."""
        received.append(number)
        server.should_exit = True

    with on_stop_signal(stop):
        on_ready()
        server.run()
    return EXIT_INTERRUPTED if signal.SIGINT in received else EXIT_HALTED
