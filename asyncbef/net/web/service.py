"""Admitting a web client, and doing its work within its share of a host's time and memory."""

from __future__ import annotations

import math
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager, nullcontext
from typing import TypeVar

import anyio
from starlette.requests import HTTPConnection
from starlette.types import Receive, Scope, Send

from ...core.errors import HostFullError
from ...core.result import Result
from ...core.state import VALUE_BYTES
from ...host.serving import Host, RefusalCause, Scheduler, ServedHost, ServedProgram, Stdin, Stdout
from ..policy import WEB_MAX_STUCK, WEB_MAX_STUCK_EACH, Slots, client_group, log_ending, logger
from .request import Refusal, Rules, RunRequest
from .sender import CANCELLABLE_SEND, Sender

T = TypeVar("T")
Handler = Callable[["Service", Scope, Receive, Send], Awaitable[None]]

# Up to this many bytes or values are handled at once, as that costs less than waiting for a turn.
QUICK_SIZE = 1024
_CAUSES: dict[int, RefusalCause] = {
    400: "bad_request",
    403: "origin",
    408: "timeout",
    413: "too_large",
    429: "client_limit",
    503: "busy",
}
# A cell as loaded, as written, and its flag for compiled code.
_CELL_BYTES = 17
# The budget is this share of what all the slots could hold, and enough for so many programs at their quotas.
_SHARE, _LEAST_PROGRAMS = 1 / 6, 8
# The time between checks. In it, programs can fill only about ten stacks to their quota.
_CHECK_SECONDS = 0.02


class Service:
    """The state that one application's requests share: its host, its slots and its memory budget.

    Without a `host`, each request opens its own from `new_host`, since a mounted application has no lifespan
    in which to open a shared one.
    """

    def __init__(
        self, rules: Rules, *, host: Host | None, new_host: Callable[[], Host], max_programs: int
    ) -> None:
        self.rules, self._budget = rules, _MemoryBudget(rules, max_programs)
        self._served, self._new_host = None if host is None else ServedHost(host), new_host
        self._slots = Slots(max_programs, self._served)
        self._stuck = Slots(WEB_MAX_STUCK)  # connections left in a send that cannot be cancelled

    @property
    def has_room(self) -> bool:
        is_full = self._slots.is_full or self._stuck.is_full
        return not is_full and (self._served is None or self._served.has_room())

    def count_refusal(self, refusal: Refusal) -> None:
        """Add it to the host's figures, unless it came from the host, which has counted it already."""
        if self._served is not None and not isinstance(refusal.__cause__, HostFullError):
            self._served.count_refusal(_CAUSES[refusal.status])

    async def answer(self, handler: Handler, scope: Scope, receive: Receive, send: Send) -> None:
        """Give `handler` a `send` that can be cancelled, and count the connection if it is left stuck."""
        if CANCELLABLE_SEND in scope:
            await handler(self, scope, receive, send)
            return
        sender, errors = Sender(send), []
        with ExitStack() as stack:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(sender.run)
                try:
                    await handler(self, scope, receive, sender.send)
                except Exception as error:  # raised below, so that no ExceptionGroup wraps it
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
    async def admit(self, connection: HTTPConnection) -> AsyncIterator[Session]:
        """Hold a slot for the client until the block is left, or raise a `Refusal`."""
        address = _address_of(connection)
        group = client_group(address)
        cause = self._slots.refusal_cause(group)
        if cause == "client_limit":
            limit = self._slots.limit_of(group)
            raise Refusal(429, f"you have reached your limit of programs, {limit:,}; wait for one to end")
        if self._stuck.held_by(group) >= WEB_MAX_STUCK_EACH:
            raise Refusal(429, "too many of your connections have stopped reading; close them")
        if cause == "busy" or self._stuck.is_full:
            raise _busy()
        with self._slots.hold(group):
            async with self._new_host() if self._served is None else nullcontext(self._served.host) as host:
                served = self._served or ServedHost(host)
                session = Session(self.rules, served, group=group, name=address or "client")
                if served.is_open:
                    self._budget.add(session, served.scheduler)
                try:
                    yield session
                finally:
                    self._budget.remove(session)


class Endpoint:
    """A handler as an ASGI application. Starlette would call a plain function with a `Request` instead."""

    def __init__(self, service: Service, handler: Handler) -> None:
        self._service, self._handler = service, handler

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await self._service.answer(self._handler, scope, receive, send)


class Session:
    """One admitted request or WebSocket, with its program.

    Parsing and encoding for it run as chores of the client's group, so they count against the client's share
    of the host's time, as its program does.
    """

    def __init__(self, rules: Rules, served: ServedHost, *, group: str, name: str) -> None:
        self.rules, self._served, self._group, self._name = rules, served, group, name
        self._program: ServedProgram | None = None
        self._eviction = anyio.CancelScope()
        self.buffered_bytes: Callable[[], int] = lambda: 0  # input or output held outside the program

    async def read(self, function: Callable[[], T], size: int) -> T:
        """Run `function`, which parses or loads `size` bytes, as a chore.

        Refuse if its turn does not come in time. A few bytes are read at once if that turn would be next.
        """
        if size <= QUICK_SIZE and self._served.is_next(self._group):
            return function()
        with anyio.move_on_after(self.rules.client_time):
            return await self._served.do_chore(self._group, function)
        raise Refusal(429, "you have used up your share of the server's time; try again shortly")

    async def write(self, function: Callable[[], T]) -> T:
        """Run `function`, which builds an answer, as a chore, or directly if its turn is too late."""
        made: list[T] = []
        with anyio.move_on_after(self.rules.client_time):
            await self._served.do_chore(self._group, lambda: made.append(function()))
        return made.pop() if made else function()

    @contextmanager
    def run(self, run_request: RunRequest, stdin: Stdin, stdout: Stdout) -> Iterator[ServedProgram]:
        """Spawn the program, and cancel it on leaving. An eviction leaves the block with a `Refusal`."""
        if not self._served.is_open:
            raise Refusal(503, "the server's Host is not open; it is starting or stopping")
        try:
            process = self._served.host.spawn(
                run_request.program,
                stdin=stdin,
                stdout=stdout,
                quota=run_request.quota,
                seed=run_request.seed,
                name=self._name,
                group=self._group,
                calls=self.rules.calls,
            )
        except HostFullError as error:
            raise _busy() from error
        self._program = ServedProgram(process)
        try:
            with self._eviction:
                yield self._program
        finally:
            self._program = None
            process.cancel()
            log_ending(process)
        if self._eviction.cancelled_caught:
            raise Refusal(
                503, "the server is short of memory, and this program held the most; try again shortly"
            )

    async def result(self, program: ServedProgram) -> Result:
        if not program.has_ended:
            await program.until_ended()
        is_quick = len(program.state.stack) + len(program.state.output) <= QUICK_SIZE
        return program.take_result() if is_quick else await self.write(program.take_result)

    def memory(self) -> int:
        if self._program is None or self._eviction.cancel_called:
            return self.buffered_bytes()
        return self.buffered_bytes() + self._program.state.memory()

    def cancel(self) -> None:
        """Cancel the program.

        Background tasks call this and do not hold the program, because a cancelled task's traceback would
        keep the program's memory until the next garbage collection.
        """
        if self._program is not None:
            self._program.process.cancel()

    def evict(self) -> None:
        self.cancel()
        self._eviction.cancel()


def _address_of(connection: HTTPConnection) -> str:
    return str(client[0])[:64] if (client := connection.scope.get("client")) else ""


def _busy() -> Refusal:
    return Refusal(503, "the server is running as many programs as it can; try again shortly")


class _MemoryBudget:
    """A limit on the sessions' total memory. A timer checks it, and evicts the largest until they fit.

    If all reached their quotas at once, they would take six times the memory that a busy server needs.
    """

    def __init__(self, rules: Rules, max_programs: int) -> None:
        quota = rules.quota
        stack, output = (math.inf if most is None else most for most in (quota.stack, quota.output))
        each = stack * VALUE_BYTES + output + rules.max_cells * _CELL_BYTES + rules.max_backlog
        self.limit = each * max(max_programs * _SHARE, _LEAST_PROGRAMS)
        self._sessions: set[Session] = set()
        self._timed_by: Scheduler | None = None

    def add(self, session: Session, scheduler: Scheduler) -> None:
        self._sessions.add(session)
        if self._timed_by is not scheduler:
            self._check(scheduler)

    def remove(self, session: Session) -> None:
        self._sessions.discard(session)

    def _check(self, scheduler: Scheduler) -> None:
        sizes = {session: session.memory() for session in self._sessions}
        if (excess := sum(sizes.values()) - self.limit) > 0:
            for session in sorted(sizes, key=sizes.__getitem__, reverse=True):
                session.evict()
                if (excess := excess - sizes[session]) <= 0:
                    break
        self._timed_by = scheduler if self._sessions else None
        if self._sessions:
            scheduler.call_at(scheduler.now() + _CHECK_SECONDS, lambda: self._check(scheduler))
