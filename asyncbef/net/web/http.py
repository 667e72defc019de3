"""`POST /run`."""

from __future__ import annotations

import codecs
from collections.abc import Iterator
from contextlib import aclosing, suppress
from typing import Any

import anyio
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse
from starlette.types import Message, Receive, Scope, Send

from .origins import check_origin
from .request import REQUEST_FIELDS, Order, Refusal, Rules, describe, read_object, read_order, to_json
from .service import QUICK_SIZE, Service, Visit

# Output is encoded so many bytes at a time, as JSON can be six times as long.
_PIECE = 16 * 1024


class _StoppedReading(Exception):
    pass


async def answer_run(service: Service, scope: Scope, receive: Receive, send: Send) -> None:
    async def send_in_time(message: Message) -> None:
        with anyio.move_on_after(service.rules.client_time):
            return await send(message)
        raise _StoppedReading

    request = Request(scope, receive)
    if request.method != "POST":  # a preflight has been answered already
        raise HTTPException(405, headers={"Allow": "POST"})
    with suppress(_StoppedReading):
        try:
            check_origin(request, service.rules.origins)
            if (declared := request.headers.get("content-length", "")).isdecimal():
                service.rules.check_size(int(declared[:20]))
            async with service.admit(request) as visit:
                await _send_answer(visit, *await _run(visit, request), send_in_time)
        except Refusal as refusal:
            service.count(refusal)
            headers = {"Retry-After": "1"} if refusal.status in (429, 503) else None
            await JSONResponse({"error": str(refusal)}, refusal.status, headers)(scope, receive, send_in_time)


async def _read_order(visit: Visit, request: Request) -> Order:
    body = await _read_body(request, visit.rules)
    return await visit.read(lambda: read_order(read_object(body, REQUEST_FIELDS), visit.rules))


async def _run(visit: Visit, request: Request) -> tuple[dict[str, Any], bytes]:
    """Only the answer outlives this, as a client may be slow to take it."""
    order = await _read_order(visit, request)
    with visit.run(order, order.input, None) as job:
        job.channel.collect()
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(_cancel_on_disconnect, request, visit)
            result = await visit.result(job)
            tasks.cancel_scope.cancel()
    return describe(result), result.output


def _encode(fields: dict[str, Any], output: bytes) -> Iterator[tuple[bytes, bool]]:
    """Each piece of the JSON, and whether more follow."""
    decode = codecs.getincrementaldecoder("utf-8")("replace").decode
    for start in range(0, len(output) or 1, _PIECE):
        more = start + _PIECE < len(output)
        head = "" if start else to_json(fields)[:-1] + ',"output":"'
        text = to_json(decode(output[start : start + _PIECE], not more))[1:-1]
        yield (head + text + ("" if more else '"}')).encode(), more


async def _send_answer(visit: Visit, fields: dict[str, Any], output: bytes, send: Send) -> None:
    visit.other_memory = output.__len__
    pieces = _encode(fields, output)
    body, more = next(pieces) if len(output) <= QUICK_SIZE else await visit.write(pieces.__next__)
    headers = [(b"content-type", b"application/json")] + [(b"content-length", b"%d" % len(body))] * (not more)
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    while True:
        await send({"type": "http.response.body", "body": body, "more_body": more})
        if not more:
            return
        body, more = await visit.write(pieces.__next__)


async def _read_body(request: Request, rules: Rules) -> bytes:
    body = bytearray()
    try:
        with anyio.fail_after(rules.client_time):
            async with aclosing(request.stream()) as chunks:
                async for chunk in chunks:
                    rules.check_size(len(body) + len(chunk))
                    body += chunk
    except TimeoutError:
        raise Refusal(408, f"the body did not arrive within {rules.client_time:g} seconds") from None
    except ClientDisconnect:
        raise Refusal(400, "the connection closed before the body was complete") from None
    return bytes(body)


async def _cancel_on_disconnect(request: Request, visit: Visit) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        await anyio.lowlevel.checkpoint()
    visit.cancel()
