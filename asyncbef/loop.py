"""What anyio lacks: an event that can be used again, and the ways in which asyncio and Trio still differ.

Neither of those is imported here.
"""

import sys
import weakref
from collections.abc import Callable
from inspect import isfunction
from time import monotonic, perf_counter
from typing import Any, NamedTuple, TypeVar

import anyio

T = TypeVar("T", bound=Callable[..., Any])

# Functions that Trio is yet to be told of, and whether each is protected from `KeyboardInterrupt`.
_unmarked: dict[Callable[..., Any], bool] = {}


def uninterruptible(definition: T) -> T:
    """Make Ctrl-C wait for a checkpoint while this function, or any method of this class, is running.

    Trio otherwise raises it between any two lines, which can leave a job half moved, or corrupt a
    cancel scope inside anyio. asyncio always waits.
    """
    for member in vars(definition).values() if isinstance(definition, type) else [definition]:
        if isfunction(member):
            _unmarked.setdefault(member, True)
    return definition


def interruptible(function: T) -> T:
    """Let Ctrl-C into a function that may run for long, though its caller is `uninterruptible`."""
    _unmarked[function] = False
    return function


def is_asyncio() -> bool:
    asyncio = sys.modules.get("asyncio")
    return asyncio is not None and anyio.get_cancelled_exc_class() is asyncio.CancelledError


class Clock(NamedTuple):
    """All the time that a scheduler reads, in seconds. Neither function needs a current task."""

    now: Callable[[], float]
    """The event loop's time, for deadlines."""
    stopwatch: Callable[[], float] = perf_counter
    """For the length of turns and of other work."""


def attach() -> Clock:
    """Get ready for the running event loop, and return its clock."""
    if is_asyncio():
        loop = weakref.ref(sys.modules["asyncio"].get_running_loop())  # the loop keeps a shared scheduler
        return Clock(lambda: monotonic() if (running := loop()) is None else running.time())
    lowlevel = sys.modules["trio"].lowlevel
    while _unmarked:
        function, protected = _unmarked.popitem()
        (lowlevel.enable_ki_protection if protected else lowlevel.disable_ki_protection)(function)
    return Clock(lowlevel.current_clock().current_time)


def loop_probe() -> Callable[[], bool]:
    """A test of whether the running event loop has since moved to the caller's thread, as asyncio's can."""
    if not is_asyncio():
        return lambda: False
    asyncio = sys.modules["asyncio"]
    loop = weakref.ref(asyncio.get_running_loop())  # a shared scheduler must not keep its loop alive

    def is_here() -> bool:
        try:
            return asyncio.get_running_loop() is loop()
        except RuntimeError:
            return False

    return is_here


def is_failure(error: BaseException) -> bool:
    """Whether the application's code has failed, rather than been cancelled or interrupted.

    A cancelled asyncio future raises `CancelledError` in a task that nobody has cancelled, even under Trio.
    """
    if isinstance(error, BaseExceptionGroup):
        return all(map(is_failure, error.exceptions))
    asyncio = sys.modules.get("asyncio")
    if asyncio is not None and isinstance(error, asyncio.CancelledError):
        return not is_asyncio() or not asyncio.current_task().cancelling()
    return isinstance(error, Exception)


class Wakeup:
    """A condition variable with no lock. Waiters test in a loop, and `notify` needs no current task."""

    __slots__ = ("_event",)

    def __init__(self) -> None:
        self._event: anyio.Event | None = None  # None while nobody waits

    @property
    def has_waiters(self) -> bool:
        return self._event is not None

    def next(self) -> anyio.Event:
        """The event that the next `notify` sets."""
        if self._event is None:
            self._event = anyio.Event()
        return self._event

    def notify(self) -> None:
        if self._event is not None:
            self._event.set()
            self._event = None
