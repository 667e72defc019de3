"""`/ws`. `docs/network.md` describes the protocol."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from typing import Any

import anyio
from anyio.lowlevel import checkpoint
from starlette.websockets import WebSocket, WebSocketDisconnect

from ..host.process import Process
from ..host.wakeup import Wakeup
from .request import Refusal, Rules, describe, read_object, read_order, text_field
from .service import Service

_NORMAL, _POLICY_VIOLATION = 1000, 1008
_BACKLOG_MESSAGES = 4
_CLOSE_CODES = {413: 1009, 503: 1013}


async def answer_socket(service: Service, allowed_origins: Collection[str], socket: WebSocket) -> None:
    if not _origin_allowed(socket, allowed_origins):
        await socket.close(_POLICY_VIOLATION)  # before it is accepted, this is an HTTP 403
        return
    await socket.accept()
    try:
        last, code = await _converse(service, socket), _NORMAL
    except Refusal as refusal:
        last, code = {"error": str(refusal)}, _CLOSE_CODES.get(refusal.status, _POLICY_VIOLATION)
    except WebSocketDisconnect:
        return
    # Servers differ in what they raise for a client that has gone.
    with anyio.move_on_after(service.rules.client_time), suppress(WebSocketDisconnect, RuntimeError, OSError):
        await socket.send_json(last)
        await socket.close(code)


def _origin_allowed(socket: WebSocket, allowed: Collection[str]) -> bool:
    """Browsers let any page open a WebSocket to any server, but they say which page it is."""
    origin = socket.headers.get("origin")
    if origin is None or "*" in allowed or origin.lower() in allowed:
        return True
    return origin.lower().partition("://")[2] == socket.headers.get("host", "-").lower()


async def _converse(service: Service, socket: WebSocket) -> dict[str, Any]:
    rules = service.rules
    try:
        with anyio.fail_after(rules.client_time):
            start = await _receive(socket, rules)
    except TimeoutError:
        raise Refusal(408, f"no start request came within {rules.client_time:g} seconds") from None

    interruption: Exception | None = None

    async def listen(backlog: _Backlog, process: Process) -> None:
        nonlocal interruption
        try:
            while True:
                backlog.add(*_read_input(await _receive(socket, rules)))
                await checkpoint()  # a flood of queued messages must not hold the loop
        except (Refusal, WebSocketDisconnect) as error:
            interruption = error
            process.cancel()

    with service.place():
        order = read_order(start, rules)
        backlog = _Backlog(order.input, _BACKLOG_MESSAGES * rules.max_body)
        async with (
            service.run(order, socket, backlog, socket.send_bytes) as process,
            anyio.create_task_group() as tasks,
        ):
            tasks.start_soon(listen, backlog, process)
            result = await process.wait()
            tasks.cancel_scope.cancel()
    if interruption is not None:
        raise interruption
    return describe(result)


class _Backlog:
    """Input that the program has not asked for yet.

    There is no back-pressure, because a socket that is not being read cannot be seen to close.
    """

    def __init__(self, data: bytes, limit: int) -> None:
        self._data, self._limit, self._ended = bytearray(data), limit, False
        self._changed = Wakeup()

    def add(self, data: bytes, eof: bool) -> None:
        if data and self._ended:
            raise Refusal(400, "input came after the end of input")
        if len(self._data) + len(data) > self._limit:
            raise Refusal(413, f"too much input is unread; keep it under {self._limit:,} bytes")
        self._data += data
        self._ended |= eof
        self._changed.notify()

    def __aiter__(self) -> _Backlog:
        return self

    async def __anext__(self) -> bytes:
        while not self._data:
            if self._ended:
                raise StopAsyncIteration
            await self._changed.next().wait()
        data, self._data = bytes(self._data), bytearray()
        return data


def _read_input(message: str | bytes) -> tuple[bytes, bool]:
    """The bytes that a message adds to the input, and whether it ends it."""
    if isinstance(message, bytes):
        return message, False
    fields = read_object(message, ("input", "eof"))
    if not isinstance(eof := fields.get("eof", False), bool):
        raise Refusal(400, "eof must be true or false")
    return text_field(fields, "input"), eof


async def _receive(socket: WebSocket, rules: Rules) -> str | bytes:
    try:
        event = await socket.receive()
    except RuntimeError:  # a send has found the client gone
        raise WebSocketDisconnect from None
    if event["type"] == "websocket.disconnect":
        raise WebSocketDisconnect
    message: str | bytes = event["text"] if event.get("text") is not None else event["bytes"]
    rules.check_size(len(message))
    return message
