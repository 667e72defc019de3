"""`POST /run`."""

from __future__ import annotations

import anyio
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, Response

from ..host.process import Process
from .request import Refusal, Rules, describe, read_order
from .service import Service


async def answer_post(service: Service, request: Request) -> Response:
    try:
        order = read_order(await _read_body(request, service.rules), service.rules)
        async with service.run(order, request, None) as process, anyio.create_task_group() as tasks:
            tasks.start_soon(_cancel_on_disconnect, request, process)
            result = await process.communicate(order.input)
            tasks.cancel_scope.cancel()
    except Refusal as refusal:
        headers = {"Retry-After": "1"} if refusal.status == 503 else None
        return JSONResponse({"error": str(refusal)}, refusal.status, headers)
    return JSONResponse(describe(result))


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
