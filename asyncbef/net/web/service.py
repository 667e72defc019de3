"""Admitting a web client, and doing its work within its share of a host."""

from __future__ import annotations

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, ExitStack, asynccontextmanager, contextmanager
from typing import TypeVar

import anyio
from starlette.requests import HTTPConnection
from starlette.types import Receive, Scope, Send

from ...core.errors import HostFullError
from ...core.result import Result
from ...engines.choice import Engine
from ...host.accounts.chores import do_chore
from ...host.host import BriefHost, Host, core_of
from ...host.host_core import RefusalCause
from ...host.jobs.job import Job
from ...host.jobs.streams import Stdin, Stdout
from ...host.jobs.waiting import until_ended
from ...host.process import job_of
from ..places import Places
from ..policy import WEB_MAX_STUCK, WEB_MAX_STUCK_EACH, client_group, log_ending, logger
from .memory import MemoryBudget, memory_of
from .request import Order, Refusal, Rules
from .sender import Sender

T = TypeVar("T")
Handler = Callable[["Service", Scope, Receive, Send], Awaitable[None]]

# So many bytes or values are dealt with at once, which costs less than waiting for a turn.
QUICK_SIZE = 1024
_CAUSES: dict[int, RefusalCause] = {
    400: "bad_request",
    403: "origin",
    408: "timeout",
    413: "too_large",
    429: "client_limit",
    503: "busy",
}


class Service:
    def __init__(
        self, rules: Rules, host: Host | None, max_programs: int, engine: Engine, yield_every: int | None
    ) -> None:
        self.rules, self._budget = rules, MemoryBudget(rules, max_programs)
        self._host, self._max_programs = host, max_programs
        self._engine, self._yield_every = engine, yield_every
        self._places, self._stuck = Places(), Places()

    @property
    def has_room(self) -> bool:
        return not self._is_full and (self._host is None or core_of(self._host).has_room())

    @property
    def _is_full(self) -> bool:
        return self._places.taken >= self._max_programs or self._stuck.taken >= WEB_MAX_STUCK

    def count(self, refusal: Refusal) -> None:
        """A host counts the programs that it has refused itself."""
        if self._host is not None and not isinstance(refusal.__cause__, HostFullError):
            core_of(self._host).count_refusal(_CAUSES[refusal.status])

    async def answer(self, handler: Handler, scope: Scope, receive: Receive, send: Send) -> None:
        """Give `handler` a `send` that can be cancelled, and count the connection if it is left stuck."""
        sender, errors = Sender(send), []
        with ExitStack() as stack:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(sender.run)
                try:
                    await handler(self, scope, receive, sender.send)
                except Exception as error:  # the server would not know its own errors inside a group
                    errors.append(error)
                tasks.cancel_scope.cancel()
                if sender.is_busy:
                    address = _address_of(HTTPConnection(scope))
                    stack.enter_context(self._stuck.hold(client_group(address)))
                    logger.info(
                        "%s: given up on, as it has stopped reading; such connections still open: %d",
                        address or "client",
                        self._stuck.taken,
                    )
        if errors:
            raise errors.pop()

    @asynccontextmanager
    async def admit(self, connection: HTTPConnection) -> AsyncIterator[Visit]:
        """One of `max_programs` places, held until the answer has been taken.

        No lifespan is needed, as a mounted app has none.
        """
        address = _address_of(connection)
        group, host = client_group(address), self._host
        most = None if host is None else core_of(host).groups.quota_of(group).programs
        if most is not None and self._places.held_by(group) >= most:
            raise Refusal(429, f"you have reached your limit of programs, {most:,}; wait for one to end")
        if self._stuck.held_by(group) >= WEB_MAX_STUCK_EACH:
            raise Refusal(429, "too many of your connections have stopped reading; close them")
        if self._is_full:
            raise _busy()
        async with AsyncExitStack() as stack:
            stack.enter_context(self._places.hold(group))
            if host is None:
                host = BriefHost(engine=self._engine, yield_every=self._yield_every)
                await stack.enter_async_context(host)
            visit = Visit(self.rules, host, group, address or "client")
            if (table := core_of(host).table) is not None:
                self._budget.add(visit, table.scheduler)
                stack.callback(self._budget.remove, visit)
            yield visit


class Endpoint:
    """Starlette takes an object for an ASGI application, but not a function."""

    def __init__(self, service: Service, handler: Handler) -> None:
        self._service, self._handler = service, handler

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._service.answer(self._handler, scope, receive, send)


class Visit:
    """One request of one client."""

    def __init__(self, rules: Rules, host: Host, group: str, name: str) -> None:
        self.rules = rules
        self._host, self._group, self._name = host, group, name
        self._job: Job | None = None
        self._eviction = anyio.CancelScope()
        self.other_memory: Callable[[], int] = int

    async def read(self, function: Callable[[], T]) -> T:
        """Parse or load in the client's turn. Done at once, that would cost its neighbours their share."""
        with anyio.move_on_after(self.rules.client_time):
            return await self._in_turn(function)
        raise Refusal(429, "you have used up your share of the server's time; try again shortly")

    async def write(self, function: Callable[[], T]) -> T:
        """Make an answer in the client's turn; or out of turn, if that is too long in coming."""
        made: list[T] = []
        with anyio.move_on_after(self.rules.client_time):
            await self._in_turn(lambda: made.append(function()))
        return made.pop() if made else function()

    async def _in_turn(self, function: Callable[[], T]) -> T:
        table = core_of(self._host).table
        return function() if table is None else await do_chore(table, self._group, function)

    @contextmanager
    def run(self, order: Order, stdin: Stdin, stdout: Stdout) -> Iterator[Job]:
        """Spawn the program, and cancel it on leaving. An eviction leaves the block with a `Refusal`."""
        if core_of(self._host).table is None:
            raise Refusal(503, "the server's Host is not open; it is starting or stopping")
        try:
            process = self._host.spawn(
                order.program,
                stdin=stdin,
                stdout=stdout,
                quota=order.quota,
                seed=order.seed,
                name=self._name,
                group=self._group,
            )
        except HostFullError as error:
            raise _busy() from error
        self._job = job_of(process)
        try:
            with self._eviction:
                yield self._job
        finally:
            self._job = None
            process.cancel()
            log_ending(process)
        if self._eviction.cancelled_caught:
            raise Refusal(
                503, "the server is short of memory, and this program held the most; try again shortly"
            )

    async def result(self, job: Job) -> Result:
        await until_ended(job)
        is_quick = len(job.state.stack) + len(job.state.output) <= QUICK_SIZE
        return job.take_result() if is_quick else await self.write(job.take_result)

    def memory(self) -> int:
        if self._job is None or self._eviction.cancel_called:
            return self.other_memory()
        return self.other_memory() + memory_of(self._job.state)

    def cancel(self) -> None:
        """For helper tasks. One that held the job would keep it, once cancelled, until a collection."""
        if self._job is not None:
            self._job.cancel()

    def evict(self) -> None:
        self.cancel()
        self._eviction.cancel()


def _address_of(connection: HTTPConnection) -> str:
    return connection.client.host[:64] if connection.client else ""


def _busy() -> Refusal:
    return Refusal(503, "the server is running as many programs as it can; try again shortly")
