import json
import signal
import socket
import ssl
import tempfile
from contextlib import ExitStack
from pathlib import Path

import httpx
import pytest
import trustme
from websockets.sync.client import connect

from tests.support import ROOT, address_of, asyncbef, needs_linux, needs_unix

ECHO_FILE = ROOT / "examples/programs/echo.bf"
each_signal = pytest.mark.parametrize(("name", "status"), [("SIGTERM", 0), ("SIGHUP", 0), ("SIGINT", 130)])


def echoes(client):
    client.sendall(b"x")
    return client.recv(9) == b"x"


@each_signal
@needs_unix
def test_a_signal_allows_a_grace_period(start, name, status):
    server = start("serve", ECHO_FILE, "--port", 0)
    address = address_of(server)
    with socket.create_connection(address) as brief, socket.create_connection(address) as stayer:
        assert echoes(brief)
        assert echoes(stayer)
        server.send_signal(signal.Signals[name])
        assert echoes(brief)
        brief.shutdown(socket.SHUT_WR)
        assert (brief.recv(9), stayer.recv(9)) == (b"", b"")
    assert server.wait(30) == status
    halted, cancelled = server.stderr.read().decode().splitlines()
    assert "halted" in halted
    assert "cancelled" in cancelled
    assert server.stdout.read() == b""


def test_tls(start, tmp_path):
    authority, context = trustme.CA(), ssl.create_default_context()
    certificate = authority.issue_cert("127.0.0.1")
    certificate.cert_chain_pems[0].write_to_path(tmp_path / "cert")
    certificate.private_key_pem.write_to_path(tmp_path / "key")
    authority.configure_trust(context)
    server = start("serve", ECHO_FILE, "--port", 0, "--cert", tmp_path / "cert", "--key", tmp_path / "key")
    with context.wrap_socket(
        socket.create_connection(address_of(server)), server_hostname="127.0.0.1"
    ) as client:
        assert echoes(client)


@needs_unix
def test_a_unix_path_is_taken_over_only_from_a_dead_server(start):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "s")
        with socket.socket(socket.AF_UNIX) as dead:
            dead.bind(str(path))
        server = start("serve", ECHO_FILE, "--unix", path)
        assert server.stderr.readline().decode() == f"listening on {path}\n"
        status, _, errors = asyncbef("serve", ECHO_FILE, "--unix", path)
        assert (status, "in use" in errors) == (2, True)
        with socket.socket(socket.AF_UNIX) as client:
            client.connect(str(path))
            assert echoes(client)
        server.terminate()
        assert (server.wait(30), path.exists()) == (0, False)


@needs_linux
def test_running_out_of_descriptors_does_not_end_the_server(start):
    import resource

    server = start("serve", ECHO_FILE, "--port", 0, "--max-connections", 100)
    address = address_of(server)
    resource.prlimit(server.pid, resource.RLIMIT_NOFILE, (32, 32))
    with ExitStack() as stack:
        first, *others, last = (stack.enter_context(socket.create_connection(address)) for _ in range(40))
        assert b"Too many open files" in server.stderr.readline()
        assert echoes(first)
        for client in others:
            client.close()
        assert echoes(last)


@needs_unix
def test_serve_fits_its_connections_to_the_limit_on_files(start):
    import resource

    server = start(
        "serve",
        ECHO_FILE,
        "--port",
        0,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (32, 32)),
    )
    address = address_of(server)
    assert b"taking 4 connections, not 1,000" in server.stderr.readline()
    with ExitStack() as stack:
        clients = [stack.enter_context(socket.create_connection(address, timeout=30)) for _ in range(40)]
        assert all(map(echoes, clients[:4]))
        assert {client.recv(1) for client in clients[4:]} == {b""}


@pytest.mark.parametrize("command", [["serve", ECHO_FILE], ["web"]], ids=["serve", "web"])
def test_a_port_in_use_gets_one_line(command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        status, _, errors = asyncbef(*command, "--port", taken.getsockname()[1])
    [line] = errors.splitlines()
    assert (status, "in use" in line, "--port" in line) == (2, True, True)


@pytest.mark.parametrize(
    ("options", "words"),
    [(["--key", "k"], "--cert"), (["--cert", "none"], "No such"), (["--cert", ECHO_FILE], "PEM")],
)
def test_bad_tls_options_get_one_line(options, words):
    status, _, errors = asyncbef("serve", ECHO_FILE, "--port", 0, *options)
    [line] = errors.splitlines()
    assert (status, words in line) == (2, True)


@each_signal
@needs_unix
def test_web(start, name, status):
    server = start("web", "--port", 0, "--max-steps", 50)
    url = "http://{}:{}/run".format(*address_of(server))
    answer = httpx.post(url, json={"source": "7.><"}, trust_env=False, timeout=30).json()
    assert (answer["output"], answer["steps"]) == ("7 ", 50)
    server.send_signal(signal.Signals[name])
    assert server.wait(30) == status
    [line] = server.stderr.read().decode().splitlines()
    assert "steps quota" in line


@needs_unix
def test_web_answers_its_clients_before_it_stops(start):
    server = start("web", "--port", 0, "--cpu-time", 60)
    with connect("ws://{}:{}/ws".format(*address_of(server)), proxy=None) as session:
        session.send('{"source": "1.><"}')
        assert session.recv() == b"1 "
        server.terminate()
        assert json.loads(session.recv())["status"] == "cancelled"
    assert server.wait(30) == 0
    assert b"Traceback" not in server.stderr.read()


@pytest.mark.parametrize("request_", [b"", b"POST /run HTTP/1.1\r\nHo"])
def test_web_drops_a_client_that_sends_no_request(start, request_):
    server = start(
        "web", "--port", 0, prelude="from asyncbef.net import policy; policy.WEB_CLIENT_TIME = 0.1"
    )
    with socket.create_connection(address_of(server), timeout=30) as client:
        client.sendall(request_)
        assert client.recv(9) == b""


@needs_unix
def test_signals_need_no_help_from_asyncio(start):
    """As on Windows."""
    prelude = "import asyncio; del asyncio.SelectorEventLoop.add_signal_handler"
    server = start("serve", ECHO_FILE, "--port", 0, prelude=prelude)
    with socket.create_connection(address_of(server)) as client:
        assert echoes(client)
    server.send_signal(signal.SIGINT)
    assert server.wait(30) == 130


def test_source_is_not_expanded_as_on_windows(start, tmp_path):
    (tmp_path / "23+.@").touch()
    prelude = (
        "import click.core, os, types; os.environ['A'] = '@'; "
        "click.core.os = types.SimpleNamespace(**{**vars(os), 'name': 'nt'})"
    )
    for source, output in ("1$A2.@", b"2 "), ("23*.@", b"6 "):
        child = start("run", "-e", source, prelude=prelude, cwd=tmp_path)
        assert child.communicate()[0] == output
