"""A WebSocket client's input that its program has not asked for yet."""

from __future__ import annotations

from ...host.scheduling.wakeup import Wakeup
from .request import Refusal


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
