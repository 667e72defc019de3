"""Closing connections so that their last bytes arrive.

Closing a socket that has unread input resets the connection, which drops output in flight. So the
output is ended first, and input is discarded until the client closes.
"""

from __future__ import annotations

from collections import Counter
from contextlib import suppress
from typing import cast

import anyio
from anyio.abc import ByteStream
from anyio.lowlevel import checkpoint
from anyio.streams.tls import TLSStream

from .connection import STREAM_ERRORS

# How long a client may go on sending after its program has ended, in seconds.
LINGER = 5.0


class Linger:
    """The connections that are closing. They hold no slot, so they have a limit of their own."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._addresses: dict[anyio.CancelScope, str] = {}
        self._discarding = anyio.Lock(fast_acquire=True)

    async def close(self, stream: ByteStream, address: str) -> None:
        transport = stream.transport_stream if isinstance(stream, TLSStream) else stream
        if len(self._addresses) >= self._limit:
            self._cut_one_short()
        # A stream may have no `send_eof`, and uvloop refuses it after a reset. Both are `RuntimeError`s.
        with anyio.move_on_after(LINGER) as scope, suppress(*STREAM_ERRORS, RuntimeError):
            self._addresses[scope] = address
            try:
                if isinstance(stream, TLSStream):
                    await _end_tls(stream)
                await cast(ByteStream, transport).send_eof()
                async for _ in transport:
                    async with self._discarding:  # discard for one client in a pass, however many flood
                        await checkpoint()
            finally:
                self._addresses.pop(scope, None)

    def _cut_one_short(self) -> None:
        """Close the oldest connection of the address with the most, so that it cannot crowd out others."""
        [(busiest, _)] = Counter(self._addresses.values()).most_common(1)
        oldest = next(scope for scope, address in self._addresses.items() if address == busiest)
        del self._addresses[oldest]
        oldest.cancel()


async def _end_tls(stream: TLSStream) -> None:
    # OpenSSL refuses to send its closing message while it holds unread data.
    with anyio.move_on_after(0), suppress(*STREAM_ERRORS):
        async for _ in stream:
            pass
    with suppress(*STREAM_ERRORS):
        await stream.unwrap()
