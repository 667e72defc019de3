"""`POST /run`."""

from __future__ import annotations

import anyio
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response
from starlette.types import Receive, Scope, Send

from ..core.result import Result
from ..host.process import Process
from .request import Order, Refusal, Rules, describe, read_order
from .service import Service

_PIECE = 64 * 1024


class RunEndpoint:
    def __init__(self, service: Service) -> None:
        self._service = service

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        service, request = self._service, Request(scope, receive)
        try:
            body = await _read_body(request, service.rules)
            with service.place():
                result = await _run(service, read_order(body, service.rules), request)
                with anyio.move_on_after(service.rules.client_time):
                    await _send_in_pieces(JSONResponse(describe(result)), send)
        except Refusal as refusal:
            headers = {"Retry-After": "1"} if refusal.status == 503 else None
            await JSONResponse({"error": str(refusal)}, refusal.status, headers)(scope, receive, send)


async def _run(service: Service, order: Order, request: Request) -> Result:
    async with service.run(order, request, order.input, None) as process, anyio.create_task_group() as tasks:
        tasks.start_soon(_cancel_on_disconnect, request, process)
        result = await process.communicate()
        tasks.cancel_scope.cancel()
    return result


async def _send_in_pieces(response: Response, send: Send) -> None:
    """A server takes one whole body at once, and would hold it for a client that never reads."""
    await send(
        {"type": "http.response.start", "status": response.status_code, "headers": response.raw_headers}
    )
    body = response.body
    for start in range(0, len(body), _PIECE):
        end = start + _PIECE
        await send({"type": "http.response.body", "body": body[start:end], "more_body": end < len(body)})


async def _read_body(request: Request, rules: Rules) -> bytes:
    declared = request.headers.get("content-length", "")
    if declared.isdecimal():
        rules.check_size(int(declared[:20]))
    body = bytearray()
    try:
        with anyio.fail_after(rules.client_time):
            async for chunk in request.stream():
                rules.check_size(len(body) + len(chunk))
                body += chunk
    except TimeoutError:
        raise Refusal(408, f"the body did not arrive within {rules.client_time:g} seconds") from None
    except ClientDisconnect:
        raise Refusal(400, "the connection closed before the body was complete") from None
    return bytes(body)


async def _cancel_on_disconnect(request: Request, process: Process) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        await anyio.lowlevel.checkpoint()
    process.cancel()
