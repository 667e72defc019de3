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
from ..places import Places
from ..policy import SOCKET_QUOTA, client_group, log_ending, logger
from .connection import STREAM_ERRORS, identify, limit_unsent_output, socket_of, start_tls
from .linger import Linger
from .listeners import accept_until_closed, is_anyios_own, take_apart
from .owned import accept_sockets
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
    if host is not None:
        core_of(check_type("host", host, Host)).open_table()
    program = to_program(program)
    quota = to_quota(
        quota, SOCKET_QUOTA if host is None else stricter(SOCKET_QUOTA, core_of(host).defaults.quota)
    )

    async with AsyncExitStack() as stack:
        host = host or await stack.enter_async_context(Host())
        server = _Server(host, program, quota, max_connections, seed)
        poller = await stack.enter_async_context(open_poller(core_of(host).open_table().scheduler))
        tasks = await stack.enter_async_context(anyio.create_task_group())
        for plain, tls in take_apart(listener):
            owned = poller is not None and is_anyios_own(plain)
            handler = partial(server.handle, tls, poller if owned and tls is None else None)
            accept = partial(accept_sockets, plain) if owned else plain.serve
            tasks.start_soon(accept_until_closed, plain, partial(accept, handler, tasks))


class _Server:
    def __init__(self, host: Host, program: Program, quota: Quota, most: int, seed: int | None) -> None:
        self._host, self._program, self._quota, self._most, self._seed = host, program, quota, most, seed
        self._places = Places()
        self._linger = Linger(most)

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
        if not self._has_room(group, name):
            return
        limit_unsent_output(socket_of(transport))
        with self._places.hold(group):
            async with read_ahead(transport) as reader:
                stream = await self._converse(reader, tls, poller, group, name)
        if stream is not None:
            await self._linger.close(transport if stream is reader else stream, group)

    def _has_room(self, group: str, name: str) -> bool:
        """A handshake has no program yet, but counts as one."""
        most, refusals = core_of(self._host).groups.quota_of(group).programs, core_of(self._host).refusals
        if most is not None and self._places.held_by(group) >= most:
            logger.info("%s: refused, with %d connections of its own open", name, self._places.held_by(group))
            refusals["client_limit"] += 1
        elif self._places.taken >= self._most:
            logger.info("%s: refused, with %d connections open", name, self._places.taken)
            refusals["busy"] += 1
        else:
            return True
        return False

    async def _converse(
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
        """Return whether the program ran, and its channel is unbroken."""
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
