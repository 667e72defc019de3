"""`/ws`. `docs/network.md` describes the protocol, and `docs/details.md` the messages for watching."""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

import anyio
from anyio.lowlevel import checkpoint
from starlette.types import Receive, Scope, Send
from starlette.websockets import WebSocket, WebSocketDisconnect

from ...host.serving import ServedProgram
from ...loop import Wakeup
from .request import (
    REQUEST_FIELDS,
    Refusal,
    Rules,
    RunRequest,
    check_origin,
    describe,
    flag_field,
    input_field,
    read_object,
    read_run_request,
)
from .service import QUICK_SIZE, Service, Session
from .watch import CONTROLS, Controls, Watcher, read_controls


class Backlog:
    """A bounded buffer of input, which the program reads as an async iterator.

    A client that overfills it is refused. Back-pressure would mean not reading the socket, and then the
    server could not see it close.
    """

    def __init__(self, limit: int) -> None:
        self._data, self._limit, self._ended = bytearray(), limit, False
        self._changed = Wakeup()

    def add(self, data: bytes, eof: bool) -> None:
        if data and self._ended:
            raise Refusal(400, "input came after the end of input")
        if len(self._data) + len(data) > self._limit:
            raise Refusal(413, f"too much input is unread; keep it under {self._limit:,} bytes")
        self._data += data
        self._ended |= eof
        self._changed.notify()

    def clear(self) -> None:
        self._data.clear()

    def __len__(self) -> int:
        return len(self._data)

    def __aiter__(self) -> Backlog:
        return self

    async def __anext__(self) -> bytes:
        while not self._data:
            if self._ended:
                raise StopAsyncIteration
            await self._changed.next().wait()
        data, self._data = bytes(self._data), bytearray()
        return data


_NORMAL, _POLICY_VIOLATION = 1000, 1008
_CLOSE_CODES = {413: 1009, 429: 1013, 503: 1013}
# Servers differ in what they raise for a client that has gone.
_GONE = (WebSocketDisconnect, RuntimeError, OSError)


async def answer_socket(service: Service, scope: Scope, receive: Receive, send: Send) -> None:
    socket = WebSocket(scope, receive, send)
    try:
        check_origin(socket, service.rules.origins)
    except Refusal as refusal:
        service.count_refusal(refusal)
        await socket.close(_POLICY_VIOLATION)  # before it is accepted, this is an HTTP 403
        return
    await socket.accept()
    try:
        last, code = await _converse(service, socket), _NORMAL
    except Refusal as refusal:
        service.count_refusal(refusal)
        last, code = {"error": str(refusal)}, _CLOSE_CODES.get(refusal.status, _POLICY_VIOLATION)
    except WebSocketDisconnect:
        return
    with anyio.move_on_after(service.rules.client_time), suppress(*_GONE):
        await socket.send_json(last)
        await socket.close(code)


async def _converse(service: Service, socket: WebSocket) -> dict[str, Any]:
    rules = service.rules
    try:
        with anyio.fail_after(rules.client_time):
            start = await _receive(socket, rules)
    except TimeoutError:
        raise Refusal(408, f"no start request came within {rules.client_time:g} seconds") from None
    async with service.admit(socket) as session:
        run_request, controls = await session.read(partial(_read_start, start, rules), len(start))
        del start
        return await _Conversation(session, socket).run(run_request, controls)


def _read_start(message: str | bytes, rules: Rules) -> tuple[RunRequest, Controls | None]:
    """The controls are `None` unless the client wants to watch."""
    request = read_object(message, (*REQUEST_FIELDS, "watch", *CONTROLS))
    run_request, watching = read_run_request(request, rules), flag_field(request, "watch")
    controls = read_controls(request, watching)
    return run_request, controls if watching else None


class _Conversation:
    """One run over a WebSocket: input and controls come in, and output and views go out."""

    def __init__(self, session: Session, socket: WebSocket) -> None:
        self._session, self._socket = session, socket
        self._backlog = Backlog(session.rules.max_backlog)
        self._watcher: Watcher | None = None
        self._interruptions: list[Exception] = []

    async def run(self, run_request: RunRequest, controls: Controls | None) -> dict[str, Any]:
        session, backlog = self._session, self._backlog
        session.buffered_bytes = backlog.__len__
        backlog.add(run_request.input, False)
        try:
            with session.run(run_request, backlog, self._socket.send_bytes) as program:
                if controls is not None:
                    self._watcher = Watcher(program, session, self._socket.send_text, controls)
                async with anyio.create_task_group() as tasks:
                    tasks.start_soon(self._listen, run_request.is_base64)
                    await (
                        program.until_ended()
                        if self._watcher is None
                        else self._watch(self._watcher, program)
                    )
                    tasks.cancel_scope.cancel()
                if self._interruptions:
                    raise self._interruptions.pop()
                result = await session.result(program)
        finally:
            self._watcher = None
            backlog.clear()
        return {**describe(result, session.rules), "output": ""}

    async def _watch(self, watcher: Watcher, program: ServedProgram) -> None:
        async def set_deadline() -> None:
            await program.until_ended()
            watcher.wake()
            scope.deadline = anyio.current_time() + self._session.rules.client_time

        async with anyio.create_task_group() as tasks:
            with anyio.CancelScope() as scope, suppress(*_GONE):
                tasks.start_soon(set_deadline)
                await watcher.report_until_ended()

    async def _listen(self, is_base64: bool) -> None:
        try:
            while True:
                await self._handle_message(await _receive(self._socket, self._session.rules), is_base64)
                await checkpoint()  # a flood of queued messages must not hold the loop
        except (Refusal, WebSocketDisconnect) as error:
            self._interruptions.append(error)
            self._session.cancel()

    async def _handle_message(self, message: str | bytes, is_base64: bool) -> None:
        controls = Controls()
        if isinstance(message, bytes):
            self._backlog.add(message, False)
        else:
            parse = partial(read_object, message, ("input", "eof", "stop", *CONTROLS))
            fields = (
                parse() if _size_of(message) <= QUICK_SIZE else await self._session.read(parse, len(message))
            )
            controls = read_controls(fields, self._watcher is not None)
            self._backlog.add(input_field(fields, is_base64), flag_field(fields, "eof"))
            if flag_field(fields, "stop"):
                self._session.cancel()
                return
        if self._watcher is not None:
            self._watcher.control(controls)


async def _receive(socket: WebSocket, rules: Rules) -> str | bytes:
    try:
        event = await socket.receive()
    except RuntimeError:  # a send has found the client gone
        raise WebSocketDisconnect from None
    if event["type"] == "websocket.disconnect":
        raise WebSocketDisconnect
    message: str | bytes = event["text"] if event.get("text") is not None else event["bytes"]
    rules.check_size(len(message))  # a huge text is not worth encoding
    rules.check_size(_size_of(message))
    return message


def _size_of(message: str | bytes) -> int:
    """In bytes, as it was sent."""
    return len(message if isinstance(message, bytes) else message.encode(errors="surrogatepass"))
