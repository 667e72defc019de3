"""`/ws`. `docs/network.md` describes the protocol."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from typing import Any

import anyio
from starlette.websockets import WebSocket, WebSocketDisconnect

from ..host.process import Process
from .request import Refusal, Rules, describe, read_object, read_order, text_field
from .service import Service

_NORMAL, _POLICY_VIOLATION = 1000, 1008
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
    try:
        with anyio.fail_after(service.rules.client_time):
            order = read_order(await _receive(socket, service.rules), service.rules)
    except TimeoutError:
        raise Refusal(408, f"no start request came within {service.rules.client_time:g} seconds") from None

    interruption: Exception | None = None

    async def listen(process: Process) -> None:
        nonlocal interruption
        try:
            await _pass_input(socket, process, order.input, service.rules)
        except (Refusal, WebSocketDisconnect) as error:
            interruption = error
            process.cancel()

    async with service.run(order, socket, socket.send_bytes) as process, anyio.create_task_group() as tasks:
        tasks.start_soon(listen, process)
        result = await process.wait()
        tasks.cancel_scope.cancel()
    if interruption is not None:
        raise interruption
    return describe(result)


async def _pass_input(socket: WebSocket, process: Process, first: bytes, rules: Rules) -> None:
    stdin = process.stdin
    assert stdin is not None
    data, eof = first, False
    while True:
        try:
            # This is a checkpoint even with no data, so a flood of messages cannot hold the loop.
            await stdin.send(data)
        except anyio.BrokenResourceError:
            return  # the program has ended
        except anyio.ClosedResourceError:
            if data:
                raise Refusal(400, "input came after the end of input") from None
        if eof:
            await stdin.aclose()

        message = await _receive(socket, rules)
        if isinstance(message, bytes):
            data, eof = message, False
        else:
            fields = read_object(message, ("input", "eof"))
            data, eof = text_field(fields, "input"), fields.get("eof", False)
            if not isinstance(eof, bool):
                raise Refusal(400, "eof must be true or false")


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
