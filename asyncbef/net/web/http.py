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
from .request import (
    REQUEST_FIELDS,
    Refusal,
    Rules,
    RunRequest,
    describe,
    read_object,
    read_run_request,
    to_json,
)
from .service import QUICK_SIZE, Service, Session

# Output is encoded so many bytes at a time, as JSON can be six times as long.
_PIECE_BYTES = 16 * 1024


class _StoppedReading(Exception):
    """The error for a client that has not taken a piece of its answer in time."""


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
            async with service.admit(request) as session:
                await _send_answer(session, *await _run(session, request), send_in_time)
        except Refusal as refusal:
            service.count_refusal(refusal)
            headers = {"Retry-After": "1"} if refusal.status in (429, 503) else None
            await JSONResponse({"error": str(refusal)}, refusal.status, headers)(scope, receive, send_in_time)


async def _read_run_request(session: Session, request: Request) -> RunRequest:
    body = await _read_body(request, session.rules)
    return await session.read(lambda: read_run_request(read_object(body, REQUEST_FIELDS), session.rules))


async def _run(session: Session, request: Request) -> tuple[dict[str, Any], bytes]:
    """Run the program. Return only the answer, so that a slow reader does not keep the job in memory."""
    run_request = await _read_run_request(session, request)
    with session.run(run_request, run_request.input, None) as job:
        job.channel.collect()
        async with anyio.create_task_group() as tasks:
            tasks.start_soon(_cancel_on_disconnect, request, session)
            result = await session.result(job)
            tasks.cancel_scope.cancel()
    return describe(result), result.output


def _encode(fields: dict[str, Any], output: bytes) -> Iterator[tuple[bytes, bool]]:
    """Each piece of the JSON, and whether more follow."""
    decode = codecs.getincrementaldecoder("utf-8")("replace").decode
    for start in range(0, len(output) or 1, _PIECE_BYTES):
        more = start + _PIECE_BYTES < len(output)
        head = "" if start else to_json(fields)[:-1] + ',"output":"'
        text = to_json(decode(output[start : start + _PIECE_BYTES], not more))[1:-1]
        yield (head + text + ("" if more else '"}')).encode(), more


async def _send_answer(session: Session, fields: dict[str, Any], output: bytes, send: Send) -> None:
    session.buffered_bytes = output.__len__
    pieces = _encode(fields, output)
    body, more = next(pieces) if len(output) <= QUICK_SIZE else await session.write(pieces.__next__)
    headers = [(b"content-type", b"application/json")] + [(b"content-length", b"%d" % len(body))] * (not more)
    await send({"type": "http.response.start", "status": 200, "headers": headers})
    while True:
        await send({"type": "http.response.body", "body": body, "more_body": more})
        if not more:
            return
        body, more = await session.write(pieces.__next__)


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


async def _cancel_on_disconnect(request: Request, session: Session) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        await anyio.lowlevel.checkpoint()
    session.cancel()
