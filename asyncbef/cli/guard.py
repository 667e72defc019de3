"""What stands between a web client's socket and uvicorn, and holds HTTP and WebSocket to the same limits."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from time import perf_counter
from typing import Any, cast
from weakref import WeakValueDictionary

from uvicorn.protocols.http.h11_impl import H11Protocol

from ..net import policy

# A read is parsed in one piece, and this much of the smallest frames takes about ten milliseconds.
_READ_SIZE = 8192
# One client's reads may take this share of the time, after a burst of so many seconds.
_READING_SHARE, _READING_BURST = 0.25, 0.05
# A WebSocket that has sent this much may have a large message in uvicorn's buffer.
_HEAVY = 16 * 1024
_MOST_FRAGMENTS = 4096
_BUSY_BODY = b'{"error":"the server has as many connections as it can; try again shortly"}'
_BUSY = (
    b"HTTP/1.1 503 Service Unavailable\r\ncontent-type: application/json\r\nretry-after: 1\r\n"
    b"connection: close\r\ncontent-length: %d\r\n\r\n%s" % (len(_BUSY_BODY), _BUSY_BODY)
)


class _Client:
    paid_until = 0.0


class Connections:
    """What the connections of one server have in common."""

    def __init__(self, most: int, most_heavy: int, on_refusal: Callable[[], None]) -> None:
        self.most, self.most_heavy, self.on_refusal = most, most_heavy, on_refusal
        self.open: set[Guard] = set()
        self.heavy: set[Guard] = set()
        self.clients: WeakValueDictionary[str, _Client] = WeakValueDictionary()
        self.buffer = memoryview(bytearray(_READ_SIZE))


class Guard(asyncio.BufferedProtocol):
    """It is the protocol of the real transport, and the transport of uvicorn's protocol."""

    def __init__(self, connections: Connections, **arguments: Any) -> None:
        self._connections, self._loop = connections, asyncio.get_running_loop()
        self._http = H11Protocol(**arguments)
        self._protocol: asyncio.Protocol = asyncio.Protocol()
        self._pauses: set[str] = set()  # the reasons not to read
        self._written = self._received = 0
        self._client = _Client()  # it is remembered for as long as a connection holds it

    # As a protocol

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport, connections = cast(asyncio.Transport, transport), self._connections
        if len(connections.open) >= connections.most:
            connections.on_refusal()
            self._transport.write(_BUSY)
            # Closing at once, with its request unread, would reset the connection and lose the answer.
            self._timer = self._loop.call_later(1, self._transport.abort)
            return
        connections.open.add(self)
        self._protocol = self._http
        self._timer = self._loop.call_later(policy.WEB_CLIENT_TIME, self._look, self._stall())
        self._http.connection_made(cast(asyncio.Transport, self))

    def connection_lost(self, error: Exception | None) -> None:
        self._timer.cancel()
        self._connections.open.discard(self)
        self._connections.heavy.discard(self)
        self._protocol.connection_lost(error)
        del self._protocol, self._http  # they refer back to this, and may hold a large message

    def get_buffer(self, size: int) -> memoryview:
        return self._connections.buffer

    def buffer_updated(self, size: int) -> None:
        client, started = self._find_client(), perf_counter()
        self._protocol.data_received(bytes(self._connections.buffer[:size]))
        if self._protocol is not self._http and self in self._connections.open:
            self._weigh(size)
        now = perf_counter()
        client.paid_until = max(client.paid_until, now - _READING_BURST) + (now - started) / _READING_SHARE
        if client.paid_until > now:
            self._pause("share")
            self._loop.call_later(client.paid_until - now, self._resume, "share")

    def _find_client(self) -> _Client:
        """Once a request has begun, its scope names the client behind a trusted proxy."""
        scope = getattr(self._protocol, "scope", None) or {}
        address = (scope.get("client") or self._transport.get_extra_info("peername") or [""])[0]
        self._client = self._connections.clients.setdefault(policy.client_group(address[:64]), _Client())
        return self._client

    def _weigh(self, size: int) -> None:
        """uvicorn keeps a message whole, and each of its fragments, before the application can refuse it."""
        connections = self._connections
        self._received += size
        if self._received > _HEAVY:
            connections.heavy.add(self)
        fragments = getattr(self._protocol, "frames", ())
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

    def _stall(self) -> tuple[object, ...] | None:
        """What it is waiting on its client for, as a value that changes when the client gets any further."""
        if self._transport.is_closing():
            return ("closing",)
        if unsent := self._transport.get_write_buffer_size():
            return "sending", self._written - unsent
        cycle = self._http.cycle
        if self._protocol is self._http and (cycle is None or cycle.response_complete):
            return "idle", cycle
        return None

    def _look(self, before: tuple[object, ...] | None) -> None:
        """uvicorn would wait for ever on a client that sends no request, or takes nothing."""
        if (stall := self._stall()) is not None and stall == before:
            self._transport.abort()
        else:
            self._timer = self._loop.call_later(policy.WEB_CLIENT_TIME, self._look, stall)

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
