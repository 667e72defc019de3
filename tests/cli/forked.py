"""Starting a command in a fork of a process that has already imported it, which is ten times quicker."""

import multiprocessing
import os
import socket
import sys
from contextlib import contextmanager
from types import SimpleNamespace

from asyncbef import Host
from asyncbef.cli import main
from tests.support import require_unix

require_unix()

# Seconds. It is less than the servers' default `idle_time`, so that a test cannot pass by waiting for that.
TIMEOUT = 25
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(
    [
        *(f"asyncbef.cli.commands.{name}" for name in ("run", "serve", "web")),
        "asyncbef.asgi",
        "asyncbef.cli.servers.webserver",
        "uvicorn.protocols.websockets.websockets_sansio_impl",
        "anyio._backends._asyncio",
        __name__,  # each child runs `_run`, and would import pytest with it
    ]
)


@contextmanager
def forked(*args):
    """Yield the running command.

    Its `console` is a socket to its standard input and output, and `stderr` is a file.
    Its `hosts` is a connection that receives the arguments of each `Host` that it makes.
    """
    (console, their_console), (log, their_log) = socket.socketpair(), socket.socketpair()
    hosts, their_hosts = _CONTEXT.Pipe(duplex=False)
    process = _CONTEXT.Process(target=_run, args=(args, their_console, their_log, their_hosts))
    with their_console, their_log, their_hosts:
        process.start()
    with console, log, hosts, log.makefile("rb") as stderr:
        console.settimeout(TIMEOUT)
        log.settimeout(TIMEOUT)
        try:
            yield SimpleNamespace(console=console, stderr=stderr, hosts=hosts, terminate=process.terminate)
        finally:
            process.kill()
            process.join()


def _run(args, console, log, hosts):
    def reporting(self, **arguments):
        hosts.send(arguments)
        init(self, **arguments)

    init, Host.__init__ = Host.__init__, reporting
    for descriptor, stream in enumerate([console, console, log]):
        os.dup2(stream.fileno(), descriptor)
    sys.argv[1:] = args
    main()
