"""One task that waits on all of a server's plain sockets.

Through a stream, a message wakes its connection's task to read, again for its turn and again to write,
which costs several times what a short reply does. Here a message goes straight into its program's
input, and the reply leaves in the pass that wrote it. The gate still decides when that is.
"""

from __future__ import annotations

import os
import select
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from time import perf_counter

import anyio

from ..core.state import PIPE_SIZE
from ..core.status import Status
from ..host.gate import TURN
from ..host.signal import Signal
from ..host.wire import Wire

# How many sockets are read between two looks at the clock.
_BATCH = 12
_NOTHING = 0


class Switchboard:
    def __init__(self, poller: select.epoll) -> None:
        self._poller = poller
        self._wires: dict[int, _SocketWire] = {}

    @contextmanager
    def connect(self, descriptor: int, received: bytes) -> Iterator[Wire]:
        """A wire for a non-blocking socket, which nothing else may use or close meanwhile.

        Its input starts with `received`.
        """
        wire = self._wires[descriptor] = _SocketWire(self._poller, descriptor, received)
        try:
            yield wire
        finally:
            del self._wires[descriptor]
            wire.disconnect()

    async def operate(self) -> None:
        while True:
            await anyio.wait_readable(self._poller)
            # A crowd that speaks at once must not hold the loop. Reading is quicker than answering,
            # so the backlog still forms at the gate, where it is shared out fairly.
            deadline = perf_counter() + TURN
            while self._answer_some() == _BATCH and perf_counter() < deadline:
                pass

    def _answer_some(self) -> int:
        ready = self._poller.poll(0, _BATCH)
        for descriptor, events in ready:
            wire = self._wires[descriptor]
            try:
                wire.answer(events)
            except Exception as error:
                wire.job.end(Status.FAULTED, "io", error)
        return len(ready)


@asynccontextmanager
async def open_switchboard() -> AsyncIterator[Switchboard | None]:
    """Gives `None` on a system without epoll."""
    if not hasattr(select, "epoll"):
        yield None
        return
    with select.epoll() as poller:
        async with anyio.create_task_group() as tasks:
            switchboard = Switchboard(poller)
            tasks.start_soon(switchboard.operate, name="asyncbef switchboard")
            yield switchboard
            tasks.cancel_scope.cancel()


class _SocketWire(Wire):
    """A program waits for one thing at a time: input, or room for output."""

    __slots__ = ("_awaited", "_descriptor", "_poller", "_received", "_watched", "_writable")

    def __init__(self, poller: select.epoll, descriptor: int, received: bytes) -> None:
        self._poller, self._descriptor, self._received = poller, descriptor, received
        self._awaited, self._watched = _NOTHING, select.EPOLLIN
        self._writable = Signal()
        poller.register(descriptor, self._watched)

    def disconnect(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1  # the number will be another client's
        self._poller.unregister(descriptor)

    def _watch(self, events: int) -> None:
        # A hang-up or an error cannot be masked, but it can be reported just once.
        self._poller.modify(self._descriptor, events or select.EPOLLONESHOT)
        self._watched = events

    def _await(self, event: int) -> None:
        self._awaited = event
        if self._watched != event:
            self._watch(event)

    def answer(self, events: int) -> None:
        awaited, self._awaited = self._awaited, _NOTHING
        if awaited == select.EPOLLIN:
            try:
                self.job.receive(os.read(self._descriptor, PIPE_SIZE))
            except BlockingIOError:
                self._await(awaited)
        elif awaited == select.EPOLLOUT:
            self._writable.notify()
        else:
            # Doing this only now saves a client that speaks in its turn two system calls a message.
            if self._watched != _NOTHING:
                self._watch(_NOTHING)
            if events & select.EPOLLERR:
                raise ConnectionError("the connection was reset")

    def is_ready(self) -> bool:
        probe = select.poll()
        probe.register(self._descriptor, self._awaited)
        return self._awaited == _NOTHING or bool(probe.poll(0))

    def request_input(self) -> None:
        if self._received:
            chunk, self._received = self._received, b""
            self.job.receive(chunk)
        else:
            self._await(select.EPOLLIN)

    def send_nowait(self, data: bytearray) -> int:
        try:
            return os.write(self._descriptor, data)
        except BlockingIOError:
            return 0

    async def send(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            self._await(select.EPOLLOUT)
            await self._writable.next().wait()
            with suppress(BlockingIOError):
                rest = rest[os.write(self._descriptor, rest) :]
