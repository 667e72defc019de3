"""An ASGI `send` that its caller can always give up on.

ASGI does not promise that, and hypercorn on Trio shields its writes. So one task does a connection's
sending, and holds nothing but the message. That task alone stays when a client has stopped reading.
"""

from __future__ import annotations

from starlette.types import Message, Send

from ...loop import Wakeup

# A server whose `send` can be cancelled puts this key in the scope, and its connections need no such task.
CANCELLABLE_SEND = "asyncbef.cancellable_send"


class Sender:
    """A handover of one message at a time, from the callers of `send` to the task in `run`."""

    def __init__(self, send: Send) -> None:
        self._send = send
        self._message: Message | None = None
        self._errors: list[Exception] = []
        self._offered, self._sent = Wakeup(), Wakeup()

    @property
    def is_busy(self) -> bool:
        return self._message is not None

    async def send(self, message: Message) -> None:
        """If this is cancelled once the message is on its way, the message still goes before any other."""
        while self.is_busy:
            await self._sent.next().wait()
        self._message = message
        self._offered.notify()
        while self._message is message:
            await self._sent.next().wait()
        if self._errors:
            raise self._errors.pop()

    async def run(self) -> None:
        while True:
            while self._message is None:
                await self._offered.next().wait()
            try:
                await self._send(self._message)
            except Exception as error:
                self._errors.append(error)
            self._message = None
            self._sent.notify()
