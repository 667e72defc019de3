"""Limits that uvicorn lacks, for HTTP and WebSocket connections alike.

uvicorn parses and buffers a client's bytes before the application sees them, so the application's limits come
too late for that work. A `Guard` stands between each socket and uvicorn, and adds four:

- Parsing time. The CPU time of each read is charged to the client, across all its connections. When a client
  is over its share, the guard stops reading from it for a while, and delays its new requests.
- Buffered messages. A WebSocket is dropped if its message has too many fragments, or if it becomes "heavy"
  (it has sent enough that it may hold a large message) when too many others are.
- Unsent output. The guard does not read from a client whose write buffer is full.
- Stalls. A connection is dropped if its client sends no request, or takes no output, for too long.

A guard sees only bytes. `guarded` wraps the application, and tells the guard when each request begins and
ends, and which client sent it. That matters behind a trusted proxy, where one connection carries the requests
of many clients.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from ipaddress import IPv4Network, IPv6Network, ip_address
from time import monotonic, thread_time
from typing import Any, cast

from starlette.types import ASGIApp, Message, Receive, Scope, Send
from uvicorn.middleware.proxy_headers import ProxyHeadersMiddleware
from uvicorn.protocols.http.h11_impl import H11Protocol

from ...net import policy
from ...net.web.sender import CANCELLABLE_SEND

# Reads are kept small, since parsing one blocks the event loop: this many bytes of the smallest WebSocket
# frames take about ten milliseconds.
_READ_BYTES = 8192
# Parsing for one client may take this fraction of the elapsed time. A quiet client saves up at most this many
# seconds of elapsed time, so that ordinary requests are never delayed.
_PARSING_SHARE, _BURST_SECONDS = 0.25, 0.05
# Cap the wait, so that a client is served again soon after it stops flooding.
_MAX_WAIT_SECONDS = 5.0
# Past this many clients, the one that has been quiet longest is forgotten.
_MAX_CLIENTS = 4096
# A WebSocket that has sent this much in all is heavy until it closes: uvicorn may be holding a large,
# unfinished message of it.
_HEAVY_BYTES = 16 * 1024
_MAX_FRAGMENTS = 4096
_STATE_KEY = "asyncbef.guard"

Network = IPv4Network | IPv6Network


class Connections:
    """The state that all guards of one server share: its connections, and each client's parsing time.

    `limit` is the most connections, which the server enforces, and `max_heavy` the most heavy WebSockets.
    `on_refusal` is called for each connection that is refused or dropped for its size or for lack of room.
    """

    def __init__(
        self, *, limit: int, max_heavy: int, proxies: Sequence[Network], on_refusal: Callable[[], None]
    ) -> None:
        self.limit, self.max_heavy, self.on_refusal = limit, max_heavy, on_refusal
        self.accepted: set[Guard] = set()  # every connection, from when it is accepted
        self.open: set[Guard] = set()  # those for which `connection_made` has been called
        self.heavy: set[Guard] = set()  # the WebSockets that may be holding a large message
        self.buffer = memoryview(bytearray(_READ_BYTES))  # shared, as each read is parsed at once
        self.is_parsing = False  # while it is true, the server discards what uvicorn logs
        self.is_proxy = lru_cache(256)(lambda address: any(ip_address(address) in net for net in proxies))
        # This reuses uvicorn's reading of `X-Forwarded-For`: an ASGI application that only finds a request's
        # client, and waits while that one is throttled. It never receives or sends.
        self.wait_for_share: Any = ProxyHeadersMiddleware(
            cast(Any, guarded(_ignore)), list(map(str, proxies))
        )
        self._resume_at: dict[str, float] = {}  # see `_postpone`; least recently charged client first

    def charge(self, client: str, seconds: float) -> float:
        """Charge a client for `seconds` of parsing. Return the seconds it must wait, if positive."""
        now = monotonic()
        self._resume_at[client] = resume_at = _postpone(self._resume_at.pop(client, 0.0), seconds, now)
        if len(self._resume_at) > _MAX_CLIENTS:
            del self._resume_at[next(iter(self._resume_at))]
        return resume_at - now


async def _ignore(scope: Scope, receive: Receive, send: Send) -> None:
    pass


def _postpone(resume_at: float, seconds: float, now: float) -> float:
    """Return the time at which a client may be read again, after `seconds` more of parsing.

    This is a token bucket kept as one number. Each second of parsing moves the time `1 / _PARSING_SHARE`
    seconds later. A time in the past is saved-up credit, and means no wait.
    """
    return min(max(resume_at, now - _BURST_SECONDS) + seconds / _PARSING_SHARE, now + _MAX_WAIT_SECONDS)


class _Http(H11Protocol):
    """uvicorn's HTTP protocol, which lets the guard decide when an upgrade to WebSocket goes ahead."""

    def handle_websocket_upgrade(self, event: Any) -> None:
        upgrade = partial(super().handle_websocket_upgrade, event)
        self.app_state[_STATE_KEY].upgrade_when_paid(dict(self.scope), upgrade)


class Guard(asyncio.BufferedProtocol):
    """The go-between that enforces the limits on one connection.

    To the event loop it is the protocol, and passes what it reads to uvicorn's protocol. To uvicorn's
    protocol it is the transport, and passes calls on to the real one. `arguments` are for uvicorn's protocol.
    """

    def __init__(self, connections: Connections, **arguments: Any) -> None:
        self._connections, self._loop = connections, asyncio.get_running_loop()
        self._http = _Http(app_state={_STATE_KEY: self}, **arguments)
        self._upgrading: asyncio.Task[None] | None = None
        self._protocol: asyncio.Protocol = self._http  # until an upgrade to WebSocket
        self._pause_reasons: set[str] = set()  # reading resumes only when none is left
        self._written = self._received = 0
        self._requests_begun = self._requests_open = 0
        self._lost = asyncio.Event()
        # The client that is charged for parsing. On a proxy's connection it is `None` between requests, since
        # the next client is known only once its headers are parsed. That time adds up in `_uncharged_seconds`
        # until `begin_request` charges it. Meanwhile `_resume_at` throttles this one connection, so that the
        # proxy's other clients do not suffer.
        self._client: str | None = None
        self._is_from_proxy = False
        self._uncharged_seconds = self._resume_at = 0.0

    # Called by `guarded`

    def begin_request(self, address: str) -> float:
        """Note a request from `address`. Return the seconds to delay it, if its client is over its share."""
        self._requests_begun += 1
        self._requests_open += 1
        self._client = policy.client_group(address[:64])  # a header can hold any text
        cost, self._uncharged_seconds = self._uncharged_seconds, 0.0
        return self._connections.charge(self._client, cost)

    def end_request(self) -> None:
        self._requests_open -= 1
        if self._is_from_proxy and not self._requests_open:  # the proxy may use it for another client next
            self._client = None
            self._resume("throttled")

    async def wait_if_closing(self) -> None:
        """If the connection is closing, wait until uvicorn has been told that it is lost.

        After bad bytes, uvicorn sends a 400 itself and closes. If the application answered just then, uvicorn
        would raise an error. Once the connection is lost, it ignores the answer.
        """
        if self._transport.is_closing():
            await self._lost.wait()

    def upgrade_when_paid(self, scope: Scope, upgrade: Callable[[], None]) -> None:
        """Charge the client before an upgrade, which uvicorn may refuse without calling the application."""

        async def wait_and_upgrade() -> None:
            await self._connections.wait_for_share(scope, None, None)
            if not self._transport.is_closing():
                self._parse(upgrade)
                self._resume("upgrading")

        self._pause("upgrading")
        self._upgrading = self._loop.create_task(wait_and_upgrade())

    # Called by the server as it shuts down

    def take_no_more_requests(self) -> None:
        if not self._transport.is_closing() and self._protocol is self._http:
            self._http.shutdown()

    def drop(self) -> None:
        self._transport.abort()

    # Called by the event loop, as its protocol

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._connections.open.add(self)
        address = (transport.get_extra_info("peername") or [""])[0]
        self._is_from_proxy = bool(address) and self._connections.is_proxy(address)
        self._client = None if self._is_from_proxy else policy.client_group(address)
        self._timer = self._loop.call_later(policy.WEB_CLIENT_TIME, self._abort_if_stalled, self._progress())
        self._http.connection_made(cast(asyncio.Transport, self))

    def connection_lost(self, error: Exception | None) -> None:
        self._timer.cancel()
        if self._upgrading is not None:
            self._upgrading.cancel()
        self._connections.accepted.discard(self)
        self._connections.open.discard(self)
        self._connections.heavy.discard(self)
        self._protocol.connection_lost(error)
        self._lost.set()
        del self._protocol, self._http  # they refer back to this, and may hold a large message

    def get_buffer(self, size: int) -> memoryview:
        return self._connections.buffer

    def buffer_updated(self, size: int) -> None:
        if self._protocol is not self._http:
            self._received += size
        self._parse(partial(self._protocol.data_received, bytes(self._connections.buffer[:size])))

    def _parse(self, work: Callable[[], None]) -> None:
        connections, started = self._connections, thread_time()
        connections.is_parsing = True
        try:
            work()
        except Exception as error:  # uvicorn raises for some bad input, such as a bad chunk after the answer
            if not self._transport.is_closing():
                policy.logger.info("dropped a connection whose bytes could not be parsed: %.200r", error)
            self._transport.close()
        finally:
            connections.is_parsing = False
        if self._protocol is not self._http:  # it is a WebSocket
            self._limit_buffering()
        self._throttle(thread_time() - started)

    def _throttle(self, seconds: float) -> None:
        """Charge for `seconds` of parsing, and pause reading if that exceeds the share."""
        if self._client is not None:
            wait = self._connections.charge(self._client, seconds)
        else:
            self._uncharged_seconds += seconds
            self._resume_at = _postpone(self._resume_at, seconds, now := monotonic())
            wait = self._resume_at - now
        if wait > 0:
            self._pause("throttled")
            self._loop.call_later(wait, self._resume, "throttled")

    def _limit_buffering(self) -> None:
        """Drop this WebSocket if it is one heavy connection too many, or has too many fragments.

        uvicorn buffers every fragment of a message until the last, and the application sees none before then.
        Empty fragments take memory too, though they never reach the limit on a message's size.
        """
        connections = self._connections
        if self._received > _HEAVY_BYTES:
            connections.heavy.add(self)
        fragments = cast(Any, self._protocol).frames  # `webserver` checks at start that uvicorn has this
        if len(connections.heavy) > connections.max_heavy or len(fragments) > _MAX_FRAGMENTS:
            connections.heavy.discard(self)
            connections.on_refusal()
            self._transport.abort()

    def eof_received(self) -> bool | None:
        return self._protocol.eof_received()

    def pause_writing(self) -> None:
        # Stop reading too. uvicorn answers each ping, so a client that never reads could fill the memory.
        self._pause("unsent")
        self._protocol.pause_writing()

    def resume_writing(self) -> None:
        self._resume("unsent")
        self._protocol.resume_writing()

    def _pause(self, reason: str) -> None:
        if not self._pause_reasons and not self._transport.is_closing():
            self._transport.pause_reading()
        self._pause_reasons.add(reason)

    def _resume(self, reason: str) -> None:
        if self._pause_reasons == {reason} and not self._transport.is_closing():
            self._transport.resume_reading()
        self._pause_reasons.discard(reason)

    def _progress(self) -> tuple[object, ...] | None:
        """A value to compare between two checks: if it is unchanged, the client has stalled.

        It is `None` while a request or WebSocket is open with nothing to send, since the application's own
        time limits apply then.
        """
        if self._transport.is_closing():
            return ("closing",)
        if unsent := self._transport.get_write_buffer_size():
            return "sending", self._written - unsent
        return None if self._requests_open else ("idle", self._requests_begun)

    def _abort_if_stalled(self, before: tuple[object, ...] | None) -> None:
        """Drop the connection if it has made no progress since the last check, or else check again later.

        uvicorn would wait for ever on a client that sends no request, or reads no output.
        """
        if (progress := self._progress()) is not None and progress == before:
            self._transport.abort()
        else:
            self._timer = self._loop.call_later(policy.WEB_CLIENT_TIME, self._abort_if_stalled, progress)

    # Called by uvicorn, as its transport

    def write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._written += len(data)
            self._transport.write(data)

    def pause_reading(self) -> None:
        self._pause("uvicorn")

    def resume_reading(self) -> None:
        self._resume("uvicorn")

    def get_protocol(self) -> asyncio.Protocol:
        return self._protocol

    def set_protocol(self, protocol: asyncio.Protocol) -> None:
        self._protocol = protocol

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._transport, name)


def guarded(app: ASGIApp) -> ASGIApp:
    """Wrap `app` so that it reports each request to its guard, and waits if the client is throttled.

    The wrapper runs after uvicorn has read `X-Forwarded-For`, and so knows the real client.
    """

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        guard: Guard = scope["state"][_STATE_KEY]

        async def send_http(message: Message) -> None:
            await guard.wait_if_closing()
            await send(message)

        if scope["type"] == "http":
            scope[CANCELLABLE_SEND] = True
        wait = guard.begin_request((scope["client"] or [""])[0])
        try:
            if wait > 0:
                await asyncio.sleep(wait)
            await app(scope, receive, send_http if scope["type"] == "http" else send)
        finally:
            guard.end_request()

    return serve
