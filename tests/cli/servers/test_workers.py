"""`--workers` and `--metrics-port`."""

import os
import signal
import socket
import tempfile
from contextlib import ExitStack

import httpx
import pytest

from tests.support import ROOT, address_of, asyncbef, require_unix

require_unix()

ECHO_FILE = ROOT / "examples/programs/echo.bf"


def next_worker(server):
    while " is process " not in (line := server.stderr.readline().decode()):
        assert line
    return int(line.split()[-1])


def echo_through(stack, address, family=socket.AF_INET):
    client = stack.enter_context(socket.socket(family))
    client.settimeout(30)
    client.connect(address)
    client.sendall(b"x")
    assert client.recv(9) == b"x"
    return client


def sample(address, name):
    text = httpx.get("http://{}:{}/metrics".format(*address), trust_env=False).text
    return next(float(line.split()[-1]) for line in text.splitlines() if line.startswith(name))


def test_workers_share_a_port_and_a_dead_one_is_replaced(start):
    server = start("serve", ECHO_FILE, "--port", 0, "--workers", 2, "--metrics-port", 0)
    address, metrics = address_of(server), [address_of(server, "metrics") for _ in range(2)]
    first, _ = next_worker(server), next_worker(server)
    for _ in range(2):
        with ExitStack() as stack:
            for _ in range(40):
                echo_through(stack, address)
            assert all(sample(port, "asyncbef_steps_total") for port in metrics)
        os.kill(first, signal.SIGKILL)
        first = next_worker(server)


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGTERM, 0), (signal.SIGINT, 130), (signal.SIGKILL, -9)]
)
def test_no_worker_outlives_its_supervisor(start, number, status):
    server = start("serve", ECHO_FILE, "--port", 0, "--workers", 2)
    address = address_of(server)
    with ExitStack() as stack:
        client = echo_through(stack, address)
        server.send_signal(number)
        client.sendall(b"y")
        assert client.recv(9) == b"y"  # in the grace period
    # The log's pipe ends only when every worker has gone.
    assert (b"Traceback" in server.communicate(timeout=30)[1], server.returncode) == (False, status)


def test_web_workers(start):
    server = start("web", "--port", 0, "--workers", 2, "--no-page")
    with httpx.Client(
        base_url="http://{}:{}".format(*address_of(server)), trust_env=False, timeout=30
    ) as client:
        assert client.post("/run", json={"source": "7.@"}).json()["output"] == "7 "
        assert (client.get("/healthz").status_code, client.get("/").status_code) == (200, 404)
    server.terminate()
    assert server.wait(30) == 0


def test_workers_on_a_unix_socket(start):
    with tempfile.TemporaryDirectory() as folder:
        server = start("serve", ECHO_FILE, "--unix", path := f"{folder}/s", "--workers", 2)
        os.kill(next_worker(server), signal.SIGTERM)
        with ExitStack() as stack:
            next_worker(server), next_worker(server)
            echo_through(stack, path, socket.AF_UNIX)
        server.terminate()
        assert (server.wait(30), os.path.exists(path)) == (0, False)


def test_a_port_that_other_workers_share_is_in_use(start):
    _, port = address_of(start("serve", ECHO_FILE, "--port", 0, "--workers", 2))
    for options in ["--port", port], ["--port", 0, "--metrics-port", port]:
        status, _, errors = asyncbef("serve", ECHO_FILE, "--workers", 2, *options)
        assert (status, "in use" in errors, options[-2] in errors) == (2, True, True)
