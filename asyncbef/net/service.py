"""Admitting a web client's program to a host."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager, contextmanager
from dataclasses import dataclass

from starlette.requests import HTTPConnection

from ..core.errors import HostFullError
from ..engines.choice import Engine
from ..host.host import BriefHost, Host, is_open
from ..host.process import Process
from ..host.streams import Stdin, Stdout
from .policy import client_group, log_ending
from .request import Order, Refusal, Rules


@dataclass
class Service:
    rules: Rules
    host: Host | None
    max_programs: int
    engine: Engine
    yield_every: int | None
    running: int = 0

    @contextmanager
    def place(self) -> Iterator[None]:
        """One of `max_programs` places, held from loading a program until its answer has been taken."""
        if self.running >= self.max_programs:
            raise _busy()
        self.running += 1
        try:
            yield
        finally:
            self.running -= 1

    @asynccontextmanager
    async def run(
        self, order: Order, client: HTTPConnection, stdin: Stdin, stdout: Stdout
    ) -> AsyncIterator[Process]:
        """Spawn the program, and cancel it on leaving. No lifespan is needed, as a mounted app has none."""
        address = client.client.host if client.client else ""
        async with AsyncExitStack() as stack:
            if (host := self.host) is None:
                host = BriefHost(engine=self.engine, yield_every=self.yield_every)
                await stack.enter_async_context(host)
            elif not is_open(host):
                raise Refusal(503, "the server's Host is not open; it is starting or stopping")
            try:
                process = host.spawn(
                    order.program,
                    stdin=stdin,
                    stdout=stdout,
                    quota=order.quota,
                    seed=order.seed,
                    name=address or "client",
                    group=client_group(address),
                )
            except HostFullError:
                raise _busy() from None
            try:
                yield process
            finally:
                process.cancel()
                log_ending(process)


def _busy() -> Refusal:
    return Refusal(503, "the server is running as many programs as it can; try again shortly")
