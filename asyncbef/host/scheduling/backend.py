"""Where asyncio and Trio differ in ways that anyio does not hide. Neither is imported here."""

import sys
import weakref
from collections.abc import Callable
from inspect import isfunction
from typing import Any, TypeVar, cast

import anyio

T = TypeVar("T", bound=Callable[..., Any])
Clock = Callable[[], float]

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


def attach() -> Clock:
    """Get ready for the running event loop. Return its clock, in a form that needs no current task."""
    if is_asyncio():
        return cast(Clock, sys.modules["asyncio"].get_running_loop().time)
    lowlevel = sys.modules["trio"].lowlevel
    while _unmarked:
        function, protected = _unmarked.popitem()
        (lowlevel.enable_ki_protection if protected else lowlevel.disable_ki_protection)(function)
    return cast(Clock, lowlevel.current_clock().current_time)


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
