"""Host untrusted Befunge-93 programs in an async Python application."""

import logging as _logging
import sys as _sys
from importlib import import_module as _import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .blocking import run_sync as run_sync
    from .call_types import HostCall as HostCall
    from .core.dialect import Dialect as Dialect
    from .core.errors import BefungeError as BefungeError
    from .core.errors import HostFullError as HostFullError
    from .core.errors import SnapshotError as SnapshotError
    from .core.errors import SourceError as SourceError
    from .core.hints import Hint as Hint
    from .core.program import Program as Program
    from .core.quota import GroupQuota as GroupQuota
    from .core.quota import Quota as Quota
    from .core.result import ProgramError as ProgramError
    from .core.result import Result as Result
    from .core.status import Status as Status
    from .host.host import Host as Host
    from .host.host import run as run
    from .host.process import Process as Process
    from .host.stats import HostStats as HostStats
    from .machine import Machine as Machine
    from .net.sockets.server import serve as serve

__version__ = "0.1.0"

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


# Type checkers go by the imports at the top. They would take `__getattr__` as leave to use any name.
if not TYPE_CHECKING:
    __all__ = list(_MODULES)

    def __getattr__(name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        _load(name)
        _load_all_if_async()
        return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *_MODULES})


_load_all_if_async()
_logging.getLogger(__name__).addHandler(_logging.NullHandler())
