"""Host untrusted Befunge-93 programs in an async Python application."""

import logging as _logging
import sys as _sys
from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .blocking import run_sync
    from .call_types import HostCall
    from .core.dialect import Dialect
    from .core.errors import BefungeError, HostFullError, SnapshotError, SourceError
    from .core.hints import Hint
    from .core.program import Program
    from .core.quota import GroupQuota, Quota
    from .core.result import ProgramError, Result
    from .core.status import Status
    from .host.host import Host, run
    from .host.process import Process
    from .host.stats import HostStats
    from .machine import Machine
    from .net.sockets.server import serve

__version__ = "0.1.0"

__all__ = [
    "BefungeError",
    "Dialect",
    "GroupQuota",
    "Hint",
    "Host",
    "HostCall",
    "HostFullError",
    "HostStats",
    "Machine",
    "Process",
    "Program",
    "ProgramError",
    "Quota",
    "Result",
    "SnapshotError",
    "SourceError",
    "Status",
    "run",
    "run_sync",
    "serve",
]

# Each name is imported when it is first used, so that a command or a script pays only for what it needs.
_MODULES = {
    "BefungeError": ".core.errors",
    "Dialect": ".core.dialect",
    "GroupQuota": ".core.quota",
    "Hint": ".core.hints",
    "Host": ".host.host",
    "HostCall": ".core.calls",
    "HostFullError": ".core.errors",
    "HostStats": ".host.stats",
    "Machine": ".machine",
    "Process": ".host.process",
    "Program": ".core.program",
    "ProgramError": ".core.result",
    "Quota": ".core.quota",
    "Result": ".core.result",
    "SnapshotError": ".core.errors",
    "SourceError": ".core.errors",
    "Status": ".core.status",
    "run": ".host.host",
    "run_sync": ".blocking",
    "serve": ".net.sockets.server",
}


def _load(name: str) -> None:
    globals()[name] = getattr(_import_module(_MODULES[name], __name__), name)


def _load_all_if_async() -> None:
    """In an async application, a later import could happen on the event loop, and would stall it."""
    if not _sys.modules.keys().isdisjoint(("anyio", "asyncio", "trio")):
        for name in _MODULES:
            _load(name)


if not TYPE_CHECKING:  # a type checker would take this as leave to use any name

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        _load(name)
        _load_all_if_async()
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})


_load_all_if_async()
_logging.getLogger(__name__).addHandler(_logging.NullHandler())
