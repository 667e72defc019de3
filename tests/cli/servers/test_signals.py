"""Stopping the servers as a shell, a terminal or an init system does."""

import json
import os
import select
import signal
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pytest
from websockets.sync.client import connect

from tests.support import COMMAND, ECHO, ROOT, address_of, needs_linux, require_unix

require_unix()

SERVE = ["serve", ROOT / "examples/programs/echo.bf"]
# The grace period then outlasts any test, so a server stops only when its clients leave or it is hurried.
LONG_GRACE = (
    "from asyncbef.cli.commands import serve; from asyncbef.cli.servers import webserver, workers; "
    "serve.GRACE = webserver.GRACE = workers._STOP_SECONDS = 600"
)

each_server = pytest.mark.parametrize("command", [SERVE, ["web"]], ids=["serve", "web"])
each_count = pytest.mark.parametrize("workers", [1, 2])


@pytest.fixture
def job(start):
    """Start a server in a process group of its own, as a shell does."""
    groups = []

    def job(command, workers, hangup="SIG_DFL"):
        prelude = f"{LONG_GRACE}; import os, signal; os.setpgid(0, 0); "
        prelude += (
            f"signal.signal(signal.SIGHUP, signal.{hangup}); signal.signal(signal.SIGTSTP, signal.SIG_DFL)"
        )
        server = start(*command, "--port", 0, "--workers", workers, prelude=prelude)
        groups.append(server.pid)
        return server, address_of(server)

    yield job
    for group in groups:
        with suppress(ProcessLookupError):
            os.killpg(group, signal.SIGKILL)


@contextmanager
def echoing(command, address):
    """Start a program, and yield a check that it still answers."""
    with ExitStack() as stack:
        if command is SERVE:
            client = stack.enter_context(socket.create_connection(address, 30))
            argument = 9  # bytes
        else:
            client = stack.enter_context(connect("ws://{}:{}/ws".format(*address), proxy=None))
            client.send(json.dumps({"source": ECHO}))
            argument = 30  # seconds

        def echoes():
            client.send(b"x")
            return client.recv(argument) == b"x"

        assert echoes()
        yield echoes


def wait_until(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def refuses(address):
    with socket.socket() as probe:
        return probe.connect_ex(address) != 0


def stat_of(pid):
    return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()


def status_of(server):
    """The log's pipe ends only when every worker has gone too."""
    assert b"Traceback" not in server.communicate(timeout=30)[1]
    return server.returncode


@each_server
@each_count
@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGTERM, 0), (signal.SIGHUP, 0), (signal.SIGINT, 130)]
)
def test_a_signal_to_the_group_allows_the_grace_and_only_ctrl_c_ends_it(
    job, command, workers, number, status
):
    server, address = job(command, workers)
    with echoing(command, address) as echoes:
        os.killpg(server.pid, number)
        wait_until(lambda: refuses(address))
        os.killpg(server.pid, signal.SIGHUP)
        os.killpg(server.pid, signal.SIGTERM)
        with pytest.raises(subprocess.TimeoutExpired):
            server.wait(0.5)
        assert echoes()
        if number == signal.SIGINT:
            os.killpg(server.pid, number)
            server.wait(30)
    assert status_of(server) == status


@needs_linux
@each_server
@each_count
def test_under_nohup_a_hangup_stays_ignored(job, command, workers):
    server, address = job(command, workers, hangup="SIG_IGN")
    with echoing(command, address) as echoes:
        ignored = int(stat_of(server.pid)[30])
        assert ignored >> (signal.SIGHUP - 1) & 1
        os.killpg(server.pid, signal.SIGHUP)
        assert echoes()
    server.terminate()
    assert status_of(server) == 0


@each_count
def test_a_closed_terminal_and_many_hangups_do_not_spoil_the_stop(workers):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    terminal, device = os.openpty()
    with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as client:
        path = f"{folder}/s"
        arguments = [*COMMAND, *SERVE, "--unix", path, "--workers", str(workers)]
        with subprocess.Popen(
            arguments,
            stderr=device,
            env=environment,
            preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),
        ) as server:
            try:
                os.close(device)
                assert select.select([terminal], [], [], 30)[0]
                os.close(terminal)  # every later line of the log fails with EIO
                client.settimeout(30)
                client.connect(path)
                client.sendall(b"x")
                assert client.recv(9) == b"x"
                client.close()
                wait_until(lambda: server.send_signal(signal.SIGHUP) or server.poll() is not None)
            finally:
                server.kill()
        assert (server.returncode, os.path.exists(path)) == (0, False)


def two_workers(server):
    return [int(server.stderr.readline().split()[-1]) for _ in range(2)]


def test_a_ctrl_c_that_reaches_the_workers_last_is_not_a_second_one(job):
    server, address = job(SERVE, 2)
    with echoing(SERVE, address) as echoes:
        first, second = two_workers(server)
        server.send_signal(signal.SIGINT)
        wait_until(lambda: refuses(address))
        for pid in first, second:
            with suppress(ProcessLookupError):  # the idle one
                os.kill(pid, signal.SIGINT)
        with pytest.raises(subprocess.TimeoutExpired):
            server.wait(1)
        assert echoes()
    assert status_of(server) == 130


def suspend(server):
    """Do as Ctrl-Z does, and wait until the supervisor and both its workers have stopped."""
    pids = [server.pid, *two_workers(server)]
    os.killpg(server.pid, signal.SIGTSTP)
    wait_until(lambda: all(stat_of(pid)[0] == "T" for pid in pids))


@needs_linux
def test_job_control_reaches_the_workers(job):
    server, address = job(SERVE, 2)
    with echoing(SERVE, address) as echoes:
        suspend(server)
        os.killpg(server.pid, signal.SIGCONT)
        assert echoes()
    server.terminate()
    assert status_of(server) == 0


@needs_linux
@pytest.mark.parametrize("hangup", ["SIG_DFL", "SIG_IGN"])
def test_killing_a_suspended_supervisor_leaves_no_worker(job, hangup):
    if os.getsid(1) == os.getsid(0):
        pytest.skip("the kernel wakes stopped orphans only if their new parent is in another session")
    server, _ = job(SERVE, 2, hangup)
    suspend(server)
    server.kill()
    assert status_of(server) == -signal.SIGKILL
