"""One task that waits on all of a server's plain sockets.

Through a stream, a message wakes its connection's task to read, again for its turn and again to write,
which costs several times what a short reply does. Here a message goes straight into its program's
input, and the reply leaves in the turn that wrote it. The gate still decides when that turn is.
"""

from __future__ import annotations

import os
import select
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from time import perf_counter

import anyio

from ..core.state import PIPE_SIZE
from ..core.status import Status
from ..host.gate import TURN
from ..host.wire import Wire, WiredJob

# How many sockets are read between two looks at the clock.
_BATCH = 12


class Switchboard:
    def __init__(self, poller: select.epoll) -> None:
        self._poller = poller
        self._waiters: dict[int, Callable[[], None]] = {}
        self._watched: dict[int, int] = {}

    @contextmanager
    def connect(self, descriptor: int, received: bytes) -> Iterator[Wire]:
        """A wire for a non-blocking socket, which nothing else may use or close meanwhile.

        Its input starts with `received`.
        """
        self._poller.register(descriptor, select.EPOLLIN)
        self._watched[descriptor] = select.EPOLLIN
        wire = _SocketWire(self, descriptor, received)
        try:
            yield wire
        finally:
            wire.descriptor = -1  # the number will be another client's
            self._waiters.pop(descriptor, None)
            del self._watched[descriptor]
            self._poller.unregister(descriptor)

    def call_when(self, descriptor: int, event: int, waiter: Callable[[], None]) -> None:
        """Call `waiter` once, on that event or an error. A program waits for one thing at a time."""
        if self._watched[descriptor] != event:
            self._watch(descriptor, event)
        self._waiters[descriptor] = waiter

    def _watch(self, descriptor: int, event: int) -> None:
        self._poller.modify(descriptor, event)
        self._watched[descriptor] = event

    async def operate(self) -> None:
        while True:
            await anyio.wait_readable(self._poller)
            # A crowd that speaks at once must not hold the loop. Reading is quicker than answering,
            # so the backlog still forms at the gate, where it is shared out fairly.
            deadline = perf_counter() + TURN
            while self._answer_some() == _BATCH and perf_counter() < deadline:
                pass

    def _answer_some(self) -> int:
        events = self._poller.poll(0, _BATCH)
        for descriptor, _ in events:
            if (waiter := self._waiters.pop(descriptor, None)) is not None:
                waiter()
            elif self._watched[descriptor] != select.EPOLLONESHOT:
                # Doing this only now saves a client that speaks in its turn two system calls a
                # message. A hang-up cannot be masked, but this way it is reported only once.
                self._watch(descriptor, select.EPOLLONESHOT)
        return len(events)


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
    __slots__ = ("_received", "_switchboard", "descriptor")

    def __init__(self, switchboard: Switchboard, descriptor: int, received: bytes) -> None:
        self._switchboard, self.descriptor, self._received = switchboard, descriptor, received

    def request_input(self, job: WiredJob) -> None:
        if self._received:
            chunk, self._received = self._received, b""
            job.receive(chunk)
        else:
            self._switchboard.call_when(self.descriptor, select.EPOLLIN, lambda: self._receive(job))

    def _receive(self, job: WiredJob) -> None:
        try:
            chunk = os.read(self.descriptor, PIPE_SIZE)
        except BlockingIOError:
            self.request_input(job)
        except OSError as error:
            job.end(Status.FAULTED, "io", error)
        else:
            job.receive(chunk)

    def send_nowait(self, data: bytearray) -> int:
        try:
            return os.write(self.descriptor, data)
        except OSError:
            return 0  # `send` will wait, or meet the error itself

    async def send(self, data: bytes) -> None:
        rest = memoryview(data)
        while rest:
            writable = anyio.Event()
            self._switchboard.call_when(self.descriptor, select.EPOLLOUT, writable.set)
            await writable.wait()
            with suppress(BlockingIOError):
                rest = rest[os.write(self.descriptor, rest) :]
