"""One task that waits on all of a server's plain sockets.

Through a stream, a message wakes its connection's task to read and again to write, which costs several
times what a short reply does. Here a message goes straight into its program's input, and the reply leaves
in the pass that wrote it. The scheduler still decides when that is.
"""

from __future__ import annotations

import os
import select
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from time import perf_counter

import anyio

from ...core.state import PIPE_SIZE
from ...host.jobs.channel import Channel
from ...host.jobs.job import Job
from ...host.scheduling.runqueue import TURN
from ...host.scheduling.scheduler import Scheduler
from ...host.spawn import Connection

# How many sockets are read between two looks at the clock.
_BATCH = 12
_NOTHING = 0


class Poller:
    def __init__(self, epoll: select.epoll, scheduler: Scheduler) -> None:
        self.epoll, self._scheduler = epoll, scheduler
        self._sockets: dict[int, _Socket] = {}
        self._writers: list[SocketChannel] = []

    @contextmanager
    def connect(self, descriptor: int) -> Iterator[Connection]:
        """For a non-blocking socket, which nothing else may use or close meanwhile."""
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
            # A crowd that speaks at once must not hold the loop. Reading is quicker than answering,
            # so the backlog still forms in the run queue, where it is shared out fairly.
            deadline = perf_counter() + TURN
            while self._answer_some() == _BATCH and perf_counter() < deadline:
                pass

    def _answer_some(self) -> int:
        ready = self.epoll.poll(0, _BATCH)
        for descriptor, events in ready:
            self._sockets[descriptor].channel.answer(events)
        return len(ready)


@asynccontextmanager
async def open_poller(scheduler: Scheduler) -> AsyncIterator[Poller | None]:
    """Gives `None` on a system without epoll, and for a ticked host, which waits for streams instead."""
    if not hasattr(select, "epoll") or scheduler.queue.ticked:
        yield None
        return
    with select.epoll() as epoll:
        async with anyio.create_task_group() as tasks:
            poller = Poller(epoll, scheduler)
            tasks.start_soon(poller.run, name="asyncbef poller")
            yield poller
            tasks.cancel_scope.cancel()


class _Socket(Connection):
    channel: SocketChannel

    def __init__(self, poller: Poller, descriptor: int) -> None:
        self.poller, self.descriptor = poller, descriptor

    def open(self, job: Job) -> Channel:
        self.channel = SocketChannel(job, self)
        return self.channel

    def close(self) -> None:
        self.descriptor = -1  # the number will be another client's
        vars(self).pop("channel", None)


class SocketChannel(Channel):
    """It waits for one thing at a time: input, or room for output. An error costs only its own program."""

    __slots__ = ("_awaited", "_socket", "_watched")
    sends = True

    def __init__(self, job: Job, socket: _Socket) -> None:
        super().__init__(job, job.state)
        self._socket = socket
        self._awaited, self._watched = _NOTHING, select.EPOLLIN

    def request_input(self) -> None:
        try:
            self._await(select.EPOLLIN)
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
                self._await(select.EPOLLOUT)
            if count:
                self.output_taken(state.output_taken + count)
        except Exception as error:
            self._fail(error)

    def answer(self, events: int) -> None:
        awaited, self._awaited = self._awaited, _NOTHING
        try:
            if awaited == select.EPOLLIN:
                try:
                    self.feed(os.read(self._socket.descriptor, PIPE_SIZE) or None)
                except BlockingIOError:
                    self._await(awaited)
            elif awaited == select.EPOLLOUT:
                self.write()
            else:
                # Doing this only now saves a client that speaks in its turn two system calls a message.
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

    def _await(self, event: int) -> None:
        self._awaited = event
        if self._watched != event:
            self._watch(event)

    def _watch(self, events: int) -> None:
        # A hang-up or an error cannot be masked, but it can be reported just once.
        self._socket.poller.epoll.modify(self._socket.descriptor, events or select.EPOLLONESHOT)
        self._watched = events
