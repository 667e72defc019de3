"""Fitting a server's connections to the system's limit on open files."""

import sys
from contextlib import suppress
from typing import NamedTuple

import click

# The files that a server has open beside its connections.
_SPARE = 24


class Room(NamedTuple):
    connections: int
    note: str | None
    """What the operator should be told."""


def make_room(connections: int, *, each: int = 1, more: int = 0) -> Room:
    """Raise the soft limit to hold `each` file for every connection, and `more`. Or else allow fewer."""
    if sys.platform == "win32":
        return Room(connections, None)
    import resource

    needed = connections * each + more + _SPARE
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if soft == resource.RLIM_INFINITY or soft >= needed:
        return Room(connections, None)
    with suppress(ValueError, OSError):  # macOS has a maximum that it does not report
        wanted = needed if hard == resource.RLIM_INFINITY else min(needed, hard)
        resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
    limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if limit >= needed:
        return Room(connections, f"raised the limit on open files from {soft:,} to {limit:,}")
    remedy = f"raise it to {needed:,} with 'ulimit -n' or systemd's LimitNOFILE"
    if (fitting := (limit - more - _SPARE) // each) < 1:
        raise click.ClickException(f"the limit on open files, {limit:,}, is too low to serve; {remedy}")
    cause = f"as the limit on open files is {limit:,}"
    return Room(fitting, f"taking {fitting:,} connections, not {connections:,}, {cause}; {remedy}")
