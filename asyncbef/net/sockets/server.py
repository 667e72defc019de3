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
from ...core.quota import Quota, stricter, to_quota
from ...host.host import Host, core_of
from ...host.process import job_of
from ..policy import SOCKET_QUOTA, client_group, log_ending, logger
from ..slots import Slots
from .connection import STREAM_ERRORS, identify, limit_unsent_output, socket_of, start_tls
from .linger import Linger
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
    default_quota = SOCKET_QUOTA
    if host is not None:
        core = core_of(check_type("host", host, Host))
        core.open_table()  # raises if the host is not open
        default_quota = stricter(SOCKET_QUOTA, core.defaults.quota)
    program, quota = to_program(program), to_quota(quota, default_quota)

    async with AsyncExitStack() as stack:
        host = host or await stack.enter_async_context(Host())
        server = _Server(host, program, quota=quota, max_connections=max_connections, seed=seed)
        poller = await stack.enter_async_context(open_poller(server.core.open_table().scheduler))
        tasks = await stack.enter_async_context(anyio.create_task_group())
        for plain, tls in plain_listeners(listener):
            owned = poller is not None and is_stock_listener(plain)
            handler = partial(server.handle, tls, poller if owned and tls is None else None)
            tasks.start_soon(accept_streams, plain, handler, tasks, owned)


class _Server:
    """The state of one call of `serve`. It takes each connection from admission to closing."""

    def __init__(
        self, host: Host, program: Program, *, quota: Quota, max_connections: int, seed: int | None
    ) -> None:
        self._host, self.core = host, core_of(host)
        self._program, self._quota, self._seed = program, quota, seed
        self._slots = Slots(max_connections, self.core)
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
            self.core.count_refusal(cause)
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
            process = self._host.spawn(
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
        job_of(process).after_end_reads = SpinWatch()
        try:
            result = await process.wait()
        finally:
            process.cancel()
            log_ending(process)
        return result.reason != "io"
