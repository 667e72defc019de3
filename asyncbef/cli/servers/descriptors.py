"""Fitting a server's connections to the system's limit on open files."""

import sys
from contextlib import suppress
from typing import NamedTuple

import click

# The files that a server has open beside its connections.
_SPARE_FILES = 24


class Capacity(NamedTuple):
    """How many connections a server can have, with a note for the operator if a limit was changed."""

    connections: int
    note: str | None


def fit_file_limit(connections: int, *, each: int = 1, more: int = 0) -> Capacity:
    """Raise the limit on open files to allow `each` for every connection, and `more` besides.

    If it cannot be raised that far, return fewer connections.
    """
    if sys.platform == "win32":
        return Capacity(connections, None)
    import resource

    needed = connections * each + more + _SPARE_FILES
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return Capacity(connections, None)
    with suppress(ValueError, OSError):  # macOS has a maximum that it does not report
        wanted = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if limit >= needed:
        return Capacity(connections, f"raised the limit on open files from {soft:,} to {limit:,}")
    remedy = f"raise it to {needed:,} with 'ulimit -n' or systemd's LimitNOFILE"
    if (fitting := (limit - more - _SPARE_FILES) // each) < 1:
        raise click.ClickException(f"the limit on open files, {limit:,}, is too low to serve; {remedy}")
    cause = f"as the limit on open files is {limit:,}"
    return Capacity(fitting, f"taking {fitting:,} connections, not {connections:,}, {cause}; {remedy}")
