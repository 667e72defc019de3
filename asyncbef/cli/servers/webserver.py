"""uvicorn, behind a guard, and made to give running programs a grace period."""

from __future__ import annotations

import asyncio
import logging
import math
import signal
import socket
from collections import deque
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
from ...host.serving import Host, ServedHost
from ...net.policy import logger
from ...net.sockets.listeners import accept_sockets
from ..shared.console import EXIT_HALTED, EXIT_INTERRUPTED
from ..shared.options import Settings
from .guard import Connections, Guard, Network, guarded
from .listening import fit_file_limit
from .operating import ServerOptions, run_server
from .signals import GRACE, on_stop_signal

_LEAST_CONNECTIONS = 1000
# The seconds for clients to take their last answers, once the programs have ended.
_LAST_ANSWER_SECONDS = 0.25
# The seconds between two pings of a WebSocket, and for its answer.
_PING_SECONDS = 20.0
# Earlier versions do not ping, or keep no list of a message's fragments.
_LEAST_UVICORN = (0, 53)
_ACCEPTS_PER_PASS = 16
# A refused socket stays open for a while, since closing it with its request unread could lose the answer.
_MAX_REFUSED, _REFUSED_SECONDS = 32, 1.0
# The seconds between two lines of the log about refusals.
_LOG_INTERVAL = 60
_BUSY_BODY = b'{"error":"the server has as many connections as it can; try again shortly"}'
_BUSY = (
    b"HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nretry-after: 1\r\n"
    b"connection: close\r\ncontent-length: %d\r\n\r\n%s" % (len(_BUSY_BODY), _BUSY_BODY)
)


class _Refusals:
    """The clients that have been answered 503, and whose sockets are about to be closed."""

    def __init__(self) -> None:
        self._open: deque[tuple[socket.socket, asyncio.TimerHandle]] = deque()
        self._logged = -math.inf

    def add(self, client: socket.socket, limit: int) -> None:
        loop = asyncio.get_running_loop()
        if loop.time() - self._logged > _LOG_INTERVAL:
            self._logged = loop.time()
            logger.warning("answering newcomers with 503, as %d connections are open", limit)
        with suppress(OSError):
            client.send(_BUSY)
            client.shutdown(socket.SHUT_WR)
        if len(self._open) >= _MAX_REFUSED:
            self._close_oldest()
        self._open.append((client, loop.call_later(_REFUSED_SECONDS, self._close_oldest)))

    def close(self) -> None:
        while self._open:
            self._close_oldest()

    def _close_oldest(self) -> None:
        client, timer = self._open.popleft()
        timer.cancel()
        with client, suppress(OSError):
            client.recv(65_536)


class _Server(uvicorn.Server):
    """A uvicorn server that opens the host, gives each connection a guard, and stops with a grace period.

    It does its own accepting. The event loop's server would accept all the clients that wait before any could
    be counted, and run out of files.
    """

    def __init__(
        self, config: uvicorn.Config, host: Host, listener: socket.socket, connections: Connections
    ) -> None:
        super().__init__(config)
        self._host, self._listener, self._connections = host, listener, connections
        self._refusals = _Refusals()
        self._opening: set[asyncio.Task[None]] = set()

    def run_until_signalled(self, on_ready: Callable[[], None]) -> int:
        received = []
        # What uvicorn logs as it parses is a client's mistake, and no client should be able to fill the log.
        logging.getLogger("uvicorn.error").addFilter(lambda record: not self._connections.is_parsing)

        def stop(number: int) -> None:
            """uvicorn takes SIGINT and SIGTERM while it runs, and raises them again when it has shut down."""
            received.append(number)
            self.should_exit = True

        with on_stop_signal(stop):
            on_ready()
            self.run()
        return EXIT_INTERRUPTED if signal.SIGINT in received else EXIT_HALTED

    async def serve(self, sockets: list[socket.socket] | None = None) -> None:
        async with self._host:
            await super().serve([])
            self._host.cancel()

    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        accepting = accept_sockets(self._listener, self._admit, per_pass=_ACCEPTS_PER_PASS)
        self._accepting = asyncio.create_task(accepting)
        self._accepting.add_done_callback(lambda task: setattr(self, "should_exit", True))

    def _admit(self, client: socket.socket, address: object) -> None:
        connections = self._connections
        if len(connections.accepted) >= connections.limit:
            connections.on_refusal()
            self._refusals.add(client, connections.limit)
            return
        guard = Guard(connections, config=self.config, server_state=self.server_state)
        connections.accepted.add(guard)
        self._opening.add(task := asyncio.create_task(self._open(client, guard)))
        task.add_done_callback(self._opening.discard)

    async def _open(self, client: socket.socket, guard: Guard) -> None:
        try:
            await asyncio.get_running_loop().connect_accepted_socket(lambda: guard, client)
        except OSError:  # the client has gone already
            self._connections.accepted.discard(guard)
            client.close()

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._accepting.cancel()
        with self._listener, suppress(asyncio.CancelledError):
            await self._accepting
        self._refusals.close()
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


def _check_uvicorn() -> None:
    version = tuple(int(part) for part in uvicorn.__version__.split(".")[:2])
    if version < _LEAST_UVICORN or not asyncio.run(_has_what_the_guard_uses(_configure(Response(), 1, ()))):
        raise click.ClickException(
            f"uvicorn {uvicorn.__version__} cannot be held to this server's limits; "
            f"{install_hint('the web command', 'web')}, which installs one that can"
        )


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
    new_app: Callable[..., ASGIApp],
    options: ServerOptions,
    settings: Settings,
    *,
    max_body: int,
    max_programs: int,
    proxies: Sequence[Network],
) -> int:
    """Serve until a signal comes, and return the exit status. Each worker calls `new_app` with its `host`."""
    _check_uvicorn()
    capacity = fit_file_limit(max(_LEAST_CONNECTIONS, 2 * max_programs), more=_MAX_REFUSED + 1)

    def serve_on(listener: socket.socket, host: Host, on_ready: Callable[[], None]) -> int:
        connections = Connections(
            limit=capacity.connections,
            max_heavy=2 * max_programs,
            proxies=proxies,
            on_refusal=partial(ServedHost(host).count_refusal, "busy"),
        )
        config = _configure(new_app(host=host), max_body, proxies)
        return _Server(config, host, listener, connections).run_until_signalled(on_ready)

    return run_server(serve_on, options, settings, capacity)
