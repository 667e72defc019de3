"""The channel for the application's own streams, in all the kinds that `spawn` takes."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import AsyncIterable, Awaitable, Callable
from functools import partial
from inspect import isawaitable
from typing import Any, Protocol

from anyio import EndOfStream, get_cancelled_exc_class
from anyio.abc import ByteReceiveStream

from ...core.checks import Data, to_bytes, wrong_type
from ...core.state import PIPE_SIZE, State
from ...loop import is_failure, uninterruptible
from .channel import Channel, Listener
from .job import Job
from .phases import INPUT
from .pipes import StdinPipe
from .tasks import JobTask


class _AnyioSender(Protocol):
    def send(self, item: bytes, /) -> Awaitable[object]: ...


class _TrioSender(Protocol):
    def send_all(self, data: bytes, /) -> Awaitable[object]: ...


class _Writer(Protocol):
    def write(self, data: bytes, /) -> object: ...

    def drain(self) -> Awaitable[object]: ...


# What `spawn` takes. Every kind of receive stream is an async iterable.
Stdin = Data | AsyncIterable[Data] | None
Stdout = _AnyioSender | _TrioSender | _Writer | Callable[[bytes], object] | None

# Gives the next chunk, or None at the end of input.
Source = Callable[[], Awaitable[bytes | None]]
# Sends a chunk. If it takes some of that before it waits, it reports how much to its second argument.
Sink = Callable[[bytes, Callable[[int], object]], Awaitable[object]]


class Connection(ABC):
    """A source of channels. The socket server passes one to `spawn` as both `stdin` and `stdout`."""

    @abstractmethod
    def open(self, listener: Listener, state: State) -> Channel: ...


@uninterruptible
class StreamChannel(Channel):
    """A channel with a stream as its input, its output, or both. The other direction is a pipe.

    One task serves both as a rule, since output is sent before input is awaited. But `set_cell` can set a
    program going while a read is under way, and then a second task takes over the sending.
    """

    __slots__ = ("_job", "_receiving", "_sink", "_source", "sends", "tasks")

    def __init__(self, source: Source | None, sink: Sink | None, job: Job, state: State) -> None:
        super().__init__(job, state)
        self._job: Job | None = job
        self._source, self._sink, self.sends = source, sink, sink is not None
        self.tasks: tuple[JobTask, ...] = ()  # the first receives, and the last sends
        self._receiving = False

    @property
    def busy(self) -> bool:
        """Whether a send or a receive is under way."""
        return any(task.busy for task in self.tasks)

    def request_input(self) -> None:
        super().request_input()
        if self._source is not None:
            self._wake_task(0)

    def _send(self) -> None:
        self._wake_task(1 if self._receiving or len(self.tasks) > 1 else 0)

    def detach(self) -> None:
        super().detach()
        self._job = self._source = self._sink = None
        self.tasks = ()

    def _wake_task(self, index: int) -> None:
        if (job := self._job) is not None:
            if index == len(self.tasks):
                self.tasks += (job.add_task(self, partial(self._transfer, job), job.add_overhead),)
            self.tasks[index].wake()
            self._charge_io()

    async def _transfer(self, job: Job, task: JobTask) -> None:
        try:
            if self._sink and self._flushed > self.state.output_taken and task is self.tasks[-1]:
                await self._send_flushed(task, self._sink)
            elif self._source and job.phase is INPUT and task is self.tasks[0]:
                self._receiving = True
                chunk = await task.supervise(self._source())
                self._receiving = False
                self.feed(chunk)
            elif not self.state.output:  # the same `Machine`'s previous job has sent it meanwhile
                job.output_left()
        except BaseException as error:
            if not is_failure(error):
                raise
            self._sink = None  # it is not to be offered the same bytes again
            self._fail(error)

    async def _send_flushed(self, task: JobTask, sink: Sink) -> None:
        first = self.state.output_taken
        data = bytes(self.state.output[: self._flushed - first])
        await task.supervise(sink(data, lambda count: self.output_taken(first + count)))
        self.output_taken(first + len(data))


def to_source(stdin: Any) -> Source:
    # An `asyncio.StreamReader` is iterable too, but by lines, and would sit on a partial one.
    if hasattr(stdin, "readuntil"):

        async def read() -> bytes | None:
            return await stdin.read(PIPE_SIZE) or None

        return read
    if isinstance(stdin, ByteReceiveStream):

        async def receive() -> bytes | None:
            try:
                return await stdin.receive()
            except EndOfStream:
                return None

        return receive
    # This covers anyio's other streams, and Trio's streams and channels.
    if not isinstance(stdin, AsyncIterable):
        raise wrong_type("stdin", "None, bytes, str, a receive stream or an async iterable", stdin)
    chunks = aiter(stdin)

    async def iterate() -> bytes | None:
        try:
            chunk: Data = await anext(chunks)
        except StopAsyncIteration:
            return None
        return chunk if isinstance(chunk, bytes) else to_bytes("each chunk of stdin", chunk)

    return iterate


def to_sink(stdout: Any) -> Sink:
    if isinstance(stdout, StdinPipe):
        return stdout.send_counting
    if hasattr(stdout, "write") and hasattr(stdout, "drain"):
        return partial(_write_and_drain, stdout)
    if hasattr(stdout, "send_json") and hasattr(stdout, "send_bytes"):  # Starlette's or aiohttp's WebSocket
        return partial(_call, stdout.send_bytes)
    send: Any = getattr(stdout, "send_all", None) or getattr(stdout, "send", stdout)
    if not callable(send):
        raise wrong_type("stdout", "None, a send stream, a StreamWriter or an async function", stdout)
    owner = getattr(send, "__self__", stdout)
    is_socket = hasattr(owner, "recv_into") and send == getattr(owner, "send", None)
    return partial(_send_to_socket if is_socket else _call, send)


async def _outcome(value: Any) -> Any:
    return await value if isawaitable(value) else value


async def _call(send: Callable[[bytes], object], data: bytes, on_taken: object) -> None:
    if isawaitable(outcome := send(data)):
        await outcome


async def _write_and_drain(writer: Any, data: bytes, on_taken: Callable[[int], object]) -> None:
    await _outcome(writer.write(data))
    try:
        await writer.drain()
    except get_cancelled_exc_class():
        on_taken(len(data))  # it is in the writer's buffer
        raise


async def _send_to_socket(
    send: Callable[[bytes], object], data: bytes, on_taken: Callable[[int], object]
) -> None:
    """A socket's own `send` takes what fits, and returns how much that was."""
    sent = 0
    while sent < len(data):
        sent += await _outcome(send(data[sent:]))
        on_taken(sent)
