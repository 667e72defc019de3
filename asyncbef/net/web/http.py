"""`POST /run`."""

from __future__ import annotations

import base64
import codecs
from collections.abc import Awaitable, Callable, Iterator
from contextlib import suppress
from typing import Any

import anyio
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import JSONResponse
from starlette.types import Message, Receive, Scope, Send

from .request import (
    REQUEST_FIELDS,
    Refusal,
    Rules,
    RunRequest,
    check_origin,
    describe,
    read_object,
    read_run_request,
    to_json,
)
from .service import QUICK_SIZE, Service, Session

# Output is encoded so many bytes at a time, as JSON can be six times as long. Pieces of base64 can be joined
# only if this is a multiple of three.
_PIECE_BYTES = 15 * 1024
_NOT_UTF8 = 'the output is not UTF-8, so U+FFFD stands for some bytes; send "encoding": "base64" to get them'


class _StoppedReading(Exception):
    """The error for a client that has not taken a piece of its answer in time."""


async def answer_run(service: Service, scope: Scope, receive: Receive, send: Send) -> None:
    async def send_in_time(*messages: Message) -> None:
        with anyio.move_on_after(service.rules.client_time):
            for message in messages:
                await send(message)
            return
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
    return await session.read(
        lambda: read_run_request(read_object(body, REQUEST_FIELDS), session.rules), len(body)
    )


async def _run(session: Session, request: Request) -> tuple[dict[str, Any], bytes, bool]:
    """Run the program. Return only the answer, so that a slow reader does not keep the program in memory."""
    run_request = await _read_run_request(session, request)
    with session.run(run_request, run_request.input, None) as program:
        program.gather_output()
        # A short program on a quiet host ends in the next pass, and needs no task to watch its connection.
        await anyio.lowlevel.checkpoint()
        if not program.has_ended:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(_cancel_on_disconnect, request, session)
                await program.until_ended()
                tasks.cancel_scope.cancel()
        result = await session.result(program)
    return describe(result, session.rules), result.output, run_request.is_base64


def _encode(fields: dict[str, Any], output: bytes, is_base64: bool) -> Iterator[tuple[bytes, bool]]:
    """Each piece of the JSON, and whether more follow. The output comes first, as it may add a warning."""
    unfinished = b""  # the first bytes of a character that the next piece completes
    is_lossy = False
    for start in range(0, len(output) or 1, _PIECE_BYTES):
        more = start + _PIECE_BYTES < len(output)
        data = unfinished + output[start : start + _PIECE_BYTES]
        if is_base64:
            text = base64.b64encode(data).decode()
        else:
            text, used = codecs.utf_8_decode(data, "replace", not more)
            is_lossy = is_lossy or ("\ufffd" in text and text.encode() != data[:used])
            text, unfinished = to_json(text)[1:-1], data[used:]
        if is_lossy and not more:
            fields = {**fields, "warnings": (*fields["warnings"], _NOT_UTF8)}
        head = "" if start else '{"output":"'
        tail = "" if more else '",' + to_json(fields)[1:]
        yield (head + text + tail).encode(), more


async def _send_answer(
    session: Session,
    fields: dict[str, Any],
    output: bytes,
    is_base64: bool,
    send: Callable[..., Awaitable[None]],
) -> None:
    session.buffered_bytes = output.__len__
    pieces = _encode(fields, output, is_base64)
    if len(output) <= QUICK_SIZE:  # its head and body are one piece, under one time limit
        [(body, _)] = pieces
        await send(_head(body, False), _piece(body, False))
        return
    body, more = await session.write(pieces.__next__)
    await send(_head(body, more))
    await send(_piece(body, more))
    while more:
        body, more = await session.write(pieces.__next__)
        await send(_piece(body, more))


def _head(body: bytes, more: bool) -> Message:
    headers = [(b"content-type", b"application/json")] + [(b"content-length", b"%d" % len(body))] * (not more)
    return {"type": "http.response.start", "status": 200, "headers": headers}


def _piece(body: bytes, more: bool) -> Message:
    return {"type": "http.response.body", "body": body, "more_body": more}


async def _read_body(request: Request, rules: Rules) -> bytes:
    body = bytearray()
    with anyio.move_on_after(rules.client_time):
        while (message := await request.receive())["type"] != "http.disconnect":
            chunk = message.get("body", b"")
            rules.check_size(len(body) + len(chunk))
            body += chunk
            if not message.get("more_body"):
                return bytes(body)
        raise Refusal(400, "the connection closed before the body was complete")
    raise Refusal(408, f"the body did not arrive within {rules.client_time:g} seconds")


async def _cancel_on_disconnect(request: Request, session: Session) -> None:
    while (await request.receive())["type"] != "http.disconnect":
        await anyio.lowlevel.checkpoint()
    session.cancel()
