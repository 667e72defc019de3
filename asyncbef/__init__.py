"""Host untrusted Befunge-93 programs in an async Python application."""

import logging as _logging

from .blocking import run_sync
from .core.calls import HostCall
from .core.dialect import Dialect
from .core.errors import BefungeError, HostFullError, SnapshotError, SourceError
from .core.hints import Hint
from .core.program import Program
from .core.quota import GroupQuota, Quota
from .core.result import ProgramError, Result
from .core.status import Status
from .host.host import Host
from .host.process import Process
from .host.single import run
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

_logging.getLogger(__name__).addHandler(_logging.NullHandler())
