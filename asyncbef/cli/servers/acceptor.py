"""Accepting the web server's connections, and turning away those past its limit.

The event loop's own server would accept all that wait before any could be counted, and run out of files.
"""

from __future__ import annotations

import asyncio
import math
import socket
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import anyio

from ...net.policy import logger
from .guard import Connections, Guard

# A refused socket stays open for a while, since closing it with its request unread could lose the answer.
MAX_REFUSED, _REFUSED_SECONDS = 32, 1.0
_ACCEPTS_PER_PASS = 16
# The seconds before accepting is tried again, and between two lines of the log on one problem.
_RETRY_DELAY, _LOG_INTERVAL = 0.1, 60
_BUSY_BODY = b'{"error":"the server has as many connections as it can; try again shortly"}'
_BUSY = (
    b"HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nretry-after: 1\r\n"
    b"connection: close\r\ncontent-length: %d\r\n\r\n%s" % (len(_BUSY_BODY), _BUSY_BODY)
)


class Acceptor:
    """The accept loop of one listener. It gives each connection a guard, or answers 503 when full."""

    def __init__(
        self, listener: socket.socket, connections: Connections, new_guard: Callable[[], Guard]
    ) -> None:
        self._listener, self._connections, self._new_guard = listener, connections, new_guard
        self._loop = asyncio.get_running_loop()
        self._refused: deque[tuple[socket.socket, asyncio.TimerHandle]] = deque()
        self._opening: set[asyncio.Task[None]] = set()
        self._logged: dict[str, float] = {}

    async def run(self) -> None:
        """Accept until cancelled, and then close the listener."""
        self._listener.setblocking(False)
        try:
            while True:
                await anyio.wait_readable(self._listener)
                try:
                    for _ in range(_ACCEPTS_PER_PASS):
                        self._take(self._listener.accept()[0])
                except (BlockingIOError, ConnectionError):
                    pass
                except OSError as error:
                    self._warn("cannot accept a connection, and will keep trying: %s", error)
                    await asyncio.sleep(_RETRY_DELAY)
        finally:
            self._listener.close()
            while self._refused:
                self._close_oldest()

    def _take(self, client: socket.socket) -> None:
        client.setblocking(False)
        if len(self._connections.accepted) >= self._connections.limit:
            self._refuse(client)
            return
        self._connections.accepted.add(guard := self._new_guard())
        self._opening.add(task := self._loop.create_task(self._open(client, guard)))
        task.add_done_callback(self._opening.discard)

    async def _open(self, client: socket.socket, guard: Guard) -> None:
        try:
            await self._loop.connect_accepted_socket(lambda: guard, client)
        except OSError:  # the client has gone already
            self._connections.accepted.discard(guard)
            client.close()

    def _refuse(self, client: socket.socket) -> None:
        self._connections.on_refusal()
        self._warn("answering newcomers with 503, as %d connections are open", self._connections.limit)
        with suppress(OSError):
            client.send(_BUSY)
            client.shutdown(socket.SHUT_WR)
        if len(self._refused) >= MAX_REFUSED:
            self._close_oldest()
        self._refused.append((client, self._loop.call_later(_REFUSED_SECONDS, self._close_oldest)))

    def _close_oldest(self) -> None:
        client, timer = self._refused.popleft()
        timer.cancel()
        with client, suppress(OSError):
            client.recv(65_536)

    def _warn(self, message: str, detail: object) -> None:
        if (now := self._loop.time()) - self._logged.get(message, -math.inf) > _LOG_INTERVAL:
            self._logged[message] = now
            logger.warning(message, detail)
