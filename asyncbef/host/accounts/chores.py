"""Work that is done for a group, such as loading its source, and that waits for the group's turn."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from time import perf_counter
from typing import Generic, TypeVar

import anyio

from ..scheduling.backend import uninterruptible
from ..scheduling.runqueue import Schedulable
from .groups import Account
from .table import JobTable

T = TypeVar("T")


class _Chore(Schedulable, Generic[T]):
    """One call of a function, queued like a program. Its value or its error ends up in a list."""

    __slots__ = ("_account", "_function", "done", "errors", "values")

    def __init__(self, function: Callable[[], T], account: Account) -> None:
        super().__init__(1.0)
        self._function, self._account = function, account
        self.runnable, self.done = True, anyio.Event()
        self.values: list[T] = []
        self.errors: list[Exception] = []

    def take_turn(self, steps: int, seconds: float, started: float) -> float:
        self.runnable = False
        try:
            self.values.append(self._function())
        except Exception as error:
            self.errors.append(error)
        self.done.set()
        ended = perf_counter()
        self._account.spend(ended - started)
        return ended


@uninterruptible
async def do_chore(table: JobTable, group: Hashable, function: Callable[[], T]) -> T:
    """Call `function` in a turn of its own, which counts against the group's share and allowance.

    If the host has no turns to give, as when it is ticked or closing, the call is made here.
    """
    scheduler = table.scheduler
    if scheduler.queue.ticked or table.stopped:
        return function()
    account = table.groups.open(group)
    chore = _Chore(function, account)
    scheduler.queue.enrol(chore, group)
    table.groups.join(account)
    table.on_stop.add(chore.done)
    try:
        scheduler.reschedule(chore, True)
        await chore.done.wait()
    finally:
        table.on_stop.remove(chore.done)
        scheduler.queue.retire(chore)
        table.groups.leave(account)
    if chore.errors:
        raise chore.errors.pop()
    return chore.values.pop() if chore.values else function()
