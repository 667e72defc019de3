"""One task that waits on all of a server's plain sockets.

Through a stream, a message wakes its connection's task to read and again to write, which costs several
times what a short reply does. Here a message goes straight into its program's input, and the reply leaves
in the pass that wrote it. The scheduler still decides when that is. Through streams alone, an echo program
reaches only 0.3 to 0.4 of a bare echo server's rate.
"""

from __future__ import annotations

import os
import sys
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from time import perf_counter
from typing import Any

import anyio

from ...core.state import PIPE_SIZE, State
from ...host.serving import TURN, Channel, Connection, Listener, Scheduler, ServedHost

if sys.platform == "linux":
    import select
else:
    select: Any = None  # there is no epoll, so `open_poller` makes no poller

# How many sockets are read between two looks at the clock.
_BATCH_SOCKETS = 12
_NOTHING = 0


class Poller:
    """An epoll set of connections, with the task that passes their events to their channels."""

    def __init__(self, epoll: select.epoll, scheduler: Scheduler) -> None:
        self.epoll, self._scheduler = epoll, scheduler
        self._sockets: dict[int, _Socket] = {}
        self._writers: list[SocketChannel] = []

    @contextmanager
    def connect(self, descriptor: int) -> Iterator[Connection]:
        """Watch a non-blocking socket. Nothing else may use or close it until the block is left."""
        self.epoll.register(descriptor, select.EPOLLIN)
        socket = self._sockets[descriptor] = _Socket(self, descriptor)
        try:
            yield socket
        finally:
            del self._sockets[descriptor]
            socket.close()
            self.epoll.unregister(descriptor)

    def write_soon(self, channel: SocketChannel) -> None:
        # A write that wakes its reader leaves the processor's caches cold. Writing after all the
        # turns of a pass, and not between them, makes a short reply a fifth cheaper.
        if not self._writers:
            self._scheduler.defer(self._write)
        self._writers.append(channel)

    def _write(self) -> None:
        writers, self._writers = self._writers, []
        for channel in writers:
            channel.write()

    async def run(self) -> None:
        while True:
            await anyio.wait_readable(self.epoll)
            # Stop after a turn's time, so that many clients sending at once cannot block the event loop.
            # Reading is quicker than running the programs, so work still queues up in the run queue, which is
            # fair, and not here.
            deadline = perf_counter() + TURN
            while self._handle_batch() == _BATCH_SOCKETS and perf_counter() < deadline:
                pass

    def _handle_batch(self) -> int:
        ready = self.epoll.poll(0, _BATCH_SOCKETS)
        for descriptor, events in ready:
            self._sockets[descriptor].channel.handle_events(events)
        return len(ready)


@asynccontextmanager
async def open_poller(host: ServedHost) -> AsyncIterator[Poller | None]:
    """Run a poller. Give `None` without epoll, or for a ticked host: streams are then used instead."""
    if not hasattr(select, "epoll") or host.is_ticked:
        yield None
        return
    with select.epoll() as epoll:
        async with anyio.create_task_group() as tasks:
            poller = Poller(epoll, host.scheduler)
            tasks.start_soon(poller.run, name="asyncbef poller")
            yield poller
            tasks.cancel_scope.cancel()


class _Socket(Connection):
    """A watched socket, in the form that `Host.spawn` takes as `stdin` and `stdout`."""

    channel: SocketChannel

    def __init__(self, poller: Poller, descriptor: int) -> None:
        self.poller, self.descriptor = poller, descriptor

    def open(self, listener: Listener, state: State) -> Channel:
        self.channel = SocketChannel(listener, state, self)
        return self.channel

    def close(self) -> None:
        self.descriptor = -1  # the system will reuse the number for another client
        vars(self).pop("channel", None)


class SocketChannel(Channel):
    """A job's input and output on a watched socket.

    It waits for one event at a time: input, or room for output. `_awaited` is the event that the job needs,
    and `_watched` the one that epoll is set to report. An error ends only this job, and not the poller.
    """

    __slots__ = ("_awaited", "_socket", "_watched")
    sends = True

    def __init__(self, listener: Listener, state: State, socket: _Socket) -> None:
        super().__init__(listener, state)
        self._socket = socket
        self._awaited, self._watched = _NOTHING, select.EPOLLIN

    def request_input(self) -> None:
        try:
            self._wait_for(select.EPOLLIN)
        except Exception as error:
            self._fail(error)

    def _send(self) -> None:
        if self._awaited != select.EPOLLOUT:
            self._socket.poller.write_soon(self)

    def write(self) -> None:
        state = self.state
        try:
            self._charge_io()
            try:
                count = os.write(self._socket.descriptor, state.output) if state.output else 0
            except BlockingIOError:
                count = 0
            if count < len(state.output):
                self._wait_for(select.EPOLLOUT)
            if count:
                self.output_taken(state.output_taken + count)
        except Exception as error:
            self._fail(error)

    def handle_events(self, events: int) -> None:
        awaited, self._awaited = self._awaited, _NOTHING
        try:
            if awaited == select.EPOLLIN:
                try:
                    self.feed(os.read(self._socket.descriptor, PIPE_SIZE) or None)
                except BlockingIOError:
                    self._wait_for(awaited)
            elif awaited == select.EPOLLOUT:
                self.write()
            else:
                # Nothing was awaited. Stop watching only now, so that a client that alternates requests and
                # replies needs no `epoll_ctl` calls.
                if self._watched != _NOTHING:
                    self._watch(_NOTHING)
                if events & select.EPOLLERR:
                    raise ConnectionError("the connection was reset")
        except Exception as error:
            self._fail(error)

    def has_pending_io(self) -> bool:
        probe = select.poll()
        probe.register(self._socket.descriptor, self._awaited)
        return self._awaited == _NOTHING or bool(probe.poll(0))

    def _wait_for(self, event: int) -> None:
        self._awaited = event
        if self._watched != event:
            self._watch(event)

    def _watch(self, events: int) -> None:
        # A hang-up or an error cannot be masked, but it can be reported just once.
        self._socket.poller.epoll.modify(self._socket.descriptor, events or select.EPOLLONESHOT)
        self._watched = events
