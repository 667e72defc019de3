"""Limits that uvicorn lacks, for HTTP and WebSocket connections alike.

A `Guard` stands between one client's socket and uvicorn, so it sees every byte. `guarded` wraps the
application, and tells the guard when each request begins and ends, and which client it comes from.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Sequence
from functools import lru_cache
from ipaddress import IPv4Network, IPv6Network, ip_address
from time import monotonic, thread_time
from typing import Any, cast

from starlette.types import ASGIApp, Message, Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

from ...net import policy

# A read is parsed in one piece, and this much of the smallest frames takes about ten milliseconds.
_READ_SIZE = 8192
# Parsing one client's bytes may take this share of the time, after a burst of so many seconds.
_PARSING_SHARE, _PARSING_BURST = 0.25, 0.05
# Cap the debt, so that a client is served again within this many seconds of calming down.
_MOST_DEBT = 5.0
# Past this many clients, the one that has been quiet longest is forgotten.
_MOST_CLIENTS = 4096
# A WebSocket that has sent this much may have a large message in uvicorn's buffer.
_HEAVY = 16 * 1024
_MOST_FRAGMENTS = 4096
_STATE_KEY = "asyncbef.guard"

Network = IPv4Network | IPv6Network


class Connections:
    """What the connections of one server have in common."""

    def __init__(
        self, most: int, most_heavy: int, proxies: Sequence[Network], on_refusal: Callable[[], None]
    ) -> None:
        self.most, self.most_heavy, self.on_refusal = most, most_heavy, on_refusal
        self.accepted: set[Guard] = set()
        self.open: set[Guard] = set()  # those of them that have their transports
        self.heavy: set[Guard] = set()  # the WebSockets that may be holding a large message
        self.buffer = memoryview(bytearray(_READ_SIZE))
        self.is_parsing = False
        self.is_proxy = lru_cache(256)(lambda address: any(ip_address(address) in net for net in proxies))
        self._paid_until: dict[str, float] = {}  # by client, in the order last charged

    def charge(self, client: str, seconds: float) -> float:
        """Count parsing against a client, and return how long it must now wait."""
        now = monotonic()
        self._paid_until[client] = paid_until = _charge(self._paid_until.pop(client, 0.0), seconds, now)
        if len(self._paid_until) > _MOST_CLIENTS:
            del self._paid_until[next(iter(self._paid_until))]
        return paid_until - now


def _charge(paid_until: float, seconds: float, now: float) -> float:
    """The time until which a client must wait, once this much more parsing has been done for it."""
    return min(max(paid_until, now - _PARSING_BURST) + seconds / _PARSING_SHARE, now + _MOST_DEBT)


class Guard(asyncio.BufferedProtocol):
    """One connection. To the event loop it is the protocol, and to uvicorn's protocol it is the transport."""

    def __init__(self, connections: Connections, **arguments: Any) -> None:
        self._connections, self._loop = connections, asyncio.get_running_loop()
        self._http = H11Protocol(app_state={_STATE_KEY: self}, **arguments)
        self._protocol: asyncio.Protocol = self._http  # until an upgrade to WebSocket
        self._pauses: set[str] = set()  # the reasons not to read
        self._written = self._received = 0
        self._requests_begun = self._requests_open = 0
        self._lost = asyncio.Event()
        # Who pays for parsing. A proxy's connection has a client only while a request names one. Until then
        # the cost is put aside for that client, and slows this connection alone.
        self._client: str | None = None
        self._is_from_proxy = False
        self._unclaimed = self._paid_until = 0.0

    # For the application's wrapper

    def begin_request(self, address: str) -> float:
        """Return how long the request must wait, for its client to pay for earlier parsing."""
        self._requests_begun += 1
        self._requests_open += 1
        self._client = policy.client_group(address[:64])
        cost, self._unclaimed = self._unclaimed, 0.0
        return self._connections.charge(self._client, cost)

    def end_request(self) -> None:
        self._requests_open -= 1
        if self._is_from_proxy and not self._requests_open:  # the proxy may use it for another client next
            self._client = None
            self._resume("share")

    async def wait_if_closing(self) -> None:
        """uvicorn fails on an answer that comes after its own 400, unless the connection is gone."""
        if self._transport.is_closing():
            await self._lost.wait()

    # For the server

    def take_no_more_requests(self) -> None:
        if not self._transport.is_closing() and self._protocol is self._http:
            self._http.shutdown()

    def drop(self) -> None:
        self._transport.abort()

    # As a protocol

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
        self._connections.accepted.discard(self)
        self._connections.open.discard(self)
        self._connections.heavy.discard(self)
        self._protocol.connection_lost(error)
        self._lost.set()
        del self._protocol, self._http  # they refer back to this, and may hold a large message

    def get_buffer(self, size: int) -> memoryview:
        return self._connections.buffer

    def buffer_updated(self, size: int) -> None:
        connections, started = self._connections, thread_time()
        connections.is_parsing = True
        try:
            self._protocol.data_received(bytes(connections.buffer[:size]))
        except Exception as error:  # uvicorn raises for some bad input, such as a bad chunk after the answer
            policy.logger.info("dropped a connection whose bytes could not be parsed: %.200r", error)
            self._transport.close()
        finally:
            connections.is_parsing = False
        if self._protocol is not self._http:
            self._limit_buffering(size)
        self._pay(thread_time() - started)

    def _pay(self, seconds: float) -> None:
        if self._client is not None:
            wait = self._connections.charge(self._client, seconds)
        else:
            self._unclaimed += seconds
            self._paid_until = _charge(self._paid_until, seconds, now := monotonic())
            wait = self._paid_until - now
        if wait > 0:
            self._pause("share")
            self._loop.call_later(wait, self._resume, "share")

    def _limit_buffering(self, size: int) -> None:
        """uvicorn keeps a message whole, and each of its fragments, before the application can refuse it."""
        connections = self._connections
        self._received += size
        if self._received > _HEAVY:
            connections.heavy.add(self)
        fragments = cast(Any, self._protocol).frames  # `webserver` checks at start that uvicorn has this
        if len(connections.heavy) > connections.most_heavy or len(fragments) > _MOST_FRAGMENTS:
            connections.heavy.discard(self)
            connections.on_refusal()
            self._transport.abort()

    def eof_received(self) -> bool | None:
        return self._protocol.eof_received()

    def pause_writing(self) -> None:
        self._pause("unsent")  # or a client could have its pings answered without end
        self._protocol.pause_writing()

    def resume_writing(self) -> None:
        self._resume("unsent")
        self._protocol.resume_writing()

    def _pause(self, reason: str) -> None:
        if not self._pauses and not self._transport.is_closing():
            self._transport.pause_reading()
        self._pauses.add(reason)

    def _resume(self, reason: str) -> None:
        if self._pauses == {reason} and not self._transport.is_closing():
            self._transport.resume_reading()
        self._pauses.discard(reason)

    def _progress(self) -> tuple[object, ...] | None:
        """While the server waits for the client: a value that changes when the client does its part."""
        if self._transport.is_closing():
            return ("closing",)
        if unsent := self._transport.get_write_buffer_size():
            return "sending", self._written - unsent
        return None if self._requests_open else ("idle", self._requests_begun)

    def _abort_if_stalled(self, before: tuple[object, ...] | None) -> None:
        """uvicorn would wait for ever on a client that sends no request, or takes nothing."""
        if (progress := self._progress()) is not None and progress == before:
            self._transport.abort()
        else:
            self._timer = self._loop.call_later(policy.WEB_CLIENT_TIME, self._abort_if_stalled, progress)

    # As a transport

    def write(self, data: bytes) -> None:
        if not self._transport.is_closing():
            self._written += len(data)
            self._transport.write(data)

    def pause_reading(self) -> None:
        self._pause("asked")

    def resume_reading(self) -> None:
        self._resume("asked")

    def get_protocol(self) -> asyncio.Protocol:
        return self._protocol

    def set_protocol(self, protocol: asyncio.Protocol) -> None:
        self._protocol = protocol

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._transport, name)


def guarded(app: ASGIApp) -> ASGIApp:
    """ASGI middleware. It runs after uvicorn has read `X-Forwarded-For`, and so knows the real client."""

    async def serve(scope: Scope, receive: Receive, send: Send) -> None:
        guard: Guard = scope["state"][_STATE_KEY]

        async def send_http(message: Message) -> None:
            await guard.wait_if_closing()
            await send(message)

        wait = guard.begin_request((scope["client"] or [""])[0])
        try:
            if wait > 0:
                await asyncio.sleep(wait)
            await app(scope, receive, send_http if scope["type"] == "http" else send)
        finally:
            guard.end_request()

    return serve
