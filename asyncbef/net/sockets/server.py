"""`serve`: one fresh instance of a program for each connection."""

from __future__ import annotations

from contextlib import AsyncExitStack, ExitStack, suppress
from functools import partial
from typing import Any

import anyio
from anyio.abc import ByteStream, Listener
from anyio.streams.tls import TLSListener

from ...core.checks import Data, check_int, check_type
from ...core.errors import HostFullError
from ...core.program import Program, to_program
from ...core.quota import Quota, to_quota
from ...host.serving import Host, ServedHost, ServedProgram
from ..policy import SOCKET_QUOTA, Slots, client_group, log_ending, logger
from .connection import STREAM_ERRORS, Linger, identify, limit_unsent_output, socket_of, start_tls
from .listeners import accept_streams, is_stock_listener, plain_listeners
from .poller import Poller, open_poller
from .readahead import read_ahead
from .spin import SpinWatch


async def serve(
    listener: Listener[Any],
    program: Program | Data,
    *,
    host: Host | None = None,
    quota: Quota | None = None,
    max_connections: int = 1000,
    seed: int | None = None,
) -> None:
    """Run one fresh instance of `program` for each connection, with the socket as its channels.

    It takes any anyio listener (TCP, Unix, TLS) and runs until cancelled. Closing the listener
    stops it gently: it returns when the connections have ended. With no `quota`, programs get
    finite defaults, lowered by the quota of `host`.
    """
    check_type("listener", listener, Listener)  # type: ignore[type-abstract]
    check_int("max_connections", max_connections, least=1)
    if seed is not None:
        check_int("seed", seed, least=None)
    async with AsyncExitStack() as stack:
        served = ServedHost(await stack.enter_async_context(Host()) if host is None else host)
        served.check_open()
        program, quota = to_program(program), to_quota(quota, served.lower(SOCKET_QUOTA))
        server = _Server(served, program, quota=quota, max_connections=max_connections, seed=seed)
        poller = await stack.enter_async_context(open_poller(served))
        tasks = await stack.enter_async_context(anyio.create_task_group())
        for plain, tls in plain_listeners(listener):
            owned = poller is not None and is_stock_listener(plain)
            handler = partial(server.handle, tls, poller if owned and tls is None else None)
            tasks.start_soon(accept_streams, plain, handler, tasks, owned)


class _Server:
    """The state of one call of `serve`. It takes each connection from admission to closing."""

    def __init__(
        self, served: ServedHost, program: Program, *, quota: Quota, max_connections: int, seed: int | None
    ) -> None:
        self._served, self._program, self._quota, self._seed = served, program, quota, seed
        self._slots = Slots(max_connections, served)
        self._linger = Linger(max_connections)

    async def handle(self, tls: TLSListener | None, poller: Poller | None, transport: ByteStream) -> None:
        try:
            try:
                await self._admit(transport, tls, poller)
            finally:
                with suppress(*STREAM_ERRORS):
                    await anyio.aclose_forcefully(transport)
        except Exception:
            # Streams and loops differ in what they raise for a client that has gone at a bad moment.
            logger.exception("a connection failed unexpectedly, and was closed")

    async def _admit(self, transport: ByteStream, tls: TLSListener | None, poller: Poller | None) -> None:
        address, name = identify(transport)
        group = client_group(address)
        if cause := self._slots.refusal_cause(group):
            self._served.count_refusal(cause)
            if cause == "busy":
                logger.info("%s: refused, with %d connections open", name, self._slots.taken)
            else:
                logger.info(
                    "%s: refused, with %d connections of its own open", name, self._slots.held_by(group)
                )
            return
        limit_unsent_output(socket_of(transport))
        with self._slots.hold(group):
            async with read_ahead(transport) as reader:
                stream = await self._connect_and_run(reader, tls, poller, group, name)
        if stream is not None:
            await self._linger.close(transport if stream is reader else stream, group)

    async def _connect_and_run(
        self, transport: ByteStream, tls: TLSListener | None, poller: Poller | None, group: str, name: str
    ) -> ByteStream | None:
        """Run the program. Return the stream if the client may still want its last bytes."""
        try:
            stream = transport if tls is None else await start_tls(transport, tls)
        except STREAM_ERRORS as error:
            logger.info("%s: the TLS handshake failed: %s", name, str(error) or type(error).__name__)
            return None
        except anyio.get_cancelled_exc_class():
            logger.info("%s: the server stopped during the TLS handshake", name)
            raise
        with ExitStack() as stack:
            channel: object = stream
            if poller is not None and (raw := socket_of(stream)) is not None:
                try:
                    channel = stack.enter_context(poller.connect(raw.fileno()))
                except OSError as error:  # the system limits how many sockets are watched
                    logger.warning("%s: refused, as its socket cannot be watched: %s", name, error)
                    return None
            return stream if await self._run(channel, group, name) else None

    async def _run(self, channel: Any, group: str, name: str) -> bool:
        """Return whether the program ran and its connection did not fail."""
        try:
            process = self._served.host.spawn(
                self._program,
                stdin=channel,
                stdout=channel,
                quota=self._quota,
                seed=self._seed,
                name=name,
                group=group,
            )
        except (HostFullError, RuntimeError) as error:  # the application may have closed its host
            logger.info("%s: refused: %s", name, error)
            return False
        program = ServedProgram(process)
        program.watch_end_reads(SpinWatch(program))
        try:
            result = await process.wait()
        finally:
            process.cancel()
            log_ending(process)
        return result.reason != "io"
