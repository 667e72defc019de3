"""Every option of every command changes something.

A case observes a command twice, without its option and with it. The last test finds any that has no case.
"""

import gc
import json
import os
import re
import socket
import ssl
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from http.client import HTTPConnection
from pathlib import Path

import anyio
import click
import pytest
import trustme
from click.testing import CliRunner
from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from asyncbef import Host, Quota, run_sync
from asyncbef.cli.app import app
from asyncbef.cli.commands.debug import debug
from asyncbef.debugger.app import Debugger
from tests.cli.forked import TIMEOUT, forked
from tests.support import ECHO, SPIN, address_of, needs_linux

SERVERS = "serve web"
HOSTED = f"run {SERVERS}"
ALL = f"{HOSTED} debug"
CASES = []
# The debugger's help says that these have no effect there.
WITHOUT_EFFECT = {("debug", "--yield-every"), ("debug", "--threads")}


def case(commands, option, before, after, given="", marks=(), **arguments):
    """A decorator of a function that observes a command. Both of its runs have the options in `given`."""

    def add(observe):
        for command in commands.split():
            values = command, option.split(), given.split(), partial(observe, **arguments), (before, after)
            CASES.append(pytest.param(*values, id=f"{command} {option}", marks=marks))
        return observe

    return add


def program(source):
    Path("program.bf").write_text(source, encoding="utf-8")
    return "program.bf"


def read_all(client):
    """The other end may close with some input unread, which resets the connection."""
    data = b""
    with suppress(ConnectionResetError):
        while chunk := client.recv(4096):
            data += chunk
    return data


def send_all(client, data):
    """`None` leaves the input open."""
    if data is not None:
        with suppress(OSError):  # the program has ended without it
            client.sendall(data)
            client.shutdown(socket.SHUT_WR)


def server(command, options, source=ECHO):
    """`web` is given no file, so its clients send the source."""
    return forked(command, *[program(source)] * (command == "serve"), "--port", "0", *options)


def websocket(address):
    return connect("ws://{}:{}/ws".format(*address), proxy=None)


def debugger(*arguments):
    """The application, as the command would have shown it, and what the command printed."""
    shown = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "isatty", lambda descriptor: True)
        patch.setattr(Debugger, "run", lambda self: shown.append(self))
        done = CliRunner().invoke(debug, arguments, catch_exceptions=False)
    assert done.exit_code == 0, done.output
    return shown[0] if shown else None, done.output


# Options that change how a program runs


def outcome(command, options, source, input=b""):
    """What the program prints, followed by the reason for its end, unless it halts."""
    play = {"run": play_run, "serve": play_serve, "web": play_web, "debug": play_debug}[command]
    output, reason = play(options, source, input)
    return output.decode() + (f"<{reason}>" if reason else "")


def reason_in(log):
    match = re.search(r"The program .*?(?:its (\w+) quota|(\w+) fault)", log.decode())
    return match and match[match.lastindex]


def play_run(options, source, input):
    with forked("run", program(source), *options) as child:
        send_all(child.console, input)
        return read_all(child.console), reason_in(child.stderr.read())


def play_serve(options, source, input):
    with server("serve", options, source) as child:
        while b"listening on" not in (line := child.stderr.readline()):  # the loader's warnings come first
            assert line
        with socket.create_connection(("127.0.0.1", int(line.split(b":")[1])), TIMEOUT) as client:
            send_all(client, input)
            return read_all(client), reason_in(child.stderr.readline())


def play_web(options, source, input):
    with server("web", options) as child:
        address = address_of(child)
        if input is not None:
            _, answer = post(address, source=source, input=input.decode())
            return answer["output"].encode(), answer["reason"]
        with websocket(address) as client:
            client.send(json.dumps({"source": source}))
            return b"", json.loads(client.recv(TIMEOUT))["reason"]


def play_debug(options, source, input):
    session = debugger(program(source), *options)[0].session
    session.live.type(input)
    session.live.type(None)
    session.step(100_000)
    assert session.is_over
    return session.output, session.machine.reason


def post(address, headers=(), **fields):
    with closing(HTTPConnection(*address, timeout=TIMEOUT)) as client:
        client.request("POST", "/run", json.dumps(fields), dict(headers))
        with client.getresponse() as answer:
            return answer.status, json.load(answer)


def program_case(option, source, before, after, given="", input=b"", commands=ALL):
    case(commands, option, before, after, given, source=source, input=input)(outcome)


CELL = "&00p00g.@"
LONG_LINE = "1" + " " * 80 + "2+.@"
AFTER_THE_LINE = "60g.@ \n@"
CHARACTER = "é".encode()

program_case("--dialect wide", CELL, "-56 ", "200 ", input=b"200")
program_case("--width 90", LONG_LINE, "<steps>", "3 ", "--max-steps 999")
program_case("--height 82", "7099*p099*g.@", "0 ", "7 ")
program_case("--grow", LONG_LINE, "<steps>", "3 ", "--max-steps 999")
program_case("--no-grow", LONG_LINE, "3 ", "<steps>", "--max-steps 999 --dialect wide")
program_case("--cell uint8", CELL, "-56 ", "200 ", input=b"200")
program_case("--div-zero fault", "10/.@", "0 ", "<div_zero>", "--dialect wide")
program_case("--underflow fault", ".@", "0 ", "<underflow>")
program_case("--unicode", "~.@", "-61 ", "233 ", input=CHARACTER)
program_case("--no-unicode", "~.@", "233 ", "195 ", "--dialect unicode", input=CHARACTER)
program_case("--keep-newlines", AFTER_THE_LINE, "32 ", "10 ")
program_case("--no-keep-newlines", AFTER_THE_LINE, "10 ", "32 ", "--dialect compact")
program_case("--numbers skip", "&.&.@", "3 -1 ", "3 4 ", input=b"3,4")
program_case("--eof zero", "~.@", "-1 ", "0 ")
program_case("--no-number-space", "1.@", "1 ", "1")
program_case("--number-space", "1.@", "1", "1 ", "--no-number-space")
program_case("--max-steps 2", "1.2.@", "1 2 ", "1 <steps>")
program_case("--max-stack 1", "1.23.@", "1 3 ", "1 <stack>")
program_case("--max-output 2", '"cba",,,@', "abc", "ab<output>")
program_case("--max-input 2", ECHO, "abc", "ab<input>", input=b"abc")

BRIEF_SPIN = "--engine interpreter --yield-every 1000 --max-steps 50000"
program_case("--cpu-time 1e-6", SPIN, "<steps>", "<cpu_time>", BRIEF_SPIN, commands=HOSTED)
program_case("--wall-time 1e-6", SPIN, "<steps>", "<wall_time>", BRIEF_SPIN, commands=HOSTED)
program_case("--idle-time 0.01", "~@", "<wall_time>", "<idle_time>", "--wall-time 1", None, HOSTED)
program_case("--rate 1", " " * 70 + "@", "", "<wall_time>", "--wall-time 1", commands=HOSTED)
program_case("--client-cpu 1e-6", SPIN, "<steps>", "<wall_time>", f"{BRIEF_SPIN} --wall-time 1", b"", SERVERS)


@case(ALL, "--seed 7", False, True)
def repeats_the_run_with_that_seed(command, options):
    """The program prints a 0 or a 1, as `?` chooses, over a hundred times."""
    coins = "v>0v\n>?1>.v\n^    <"
    expected = run_sync(coins, seed=7, quota=Quota(steps=3000)).text
    assert len(expected) > 200
    return outcome(command, [*options, "--max-steps", "3000"], coins) == f"{expected}<steps>"


@case(HOSTED, "--threads 2", 1, 2, name="threads")
@case(SERVERS, "--yield-every 9", None, 9, name="yield_every")
@case(SERVERS, "--engine compiled", "auto", "compiled", name="engine")
def argument_of_the_host(command, options, name):
    """These never change a program's result. The host's own tests show what they do."""
    with forked("run", "-e", "@", *options) if command == "run" else server(command, options) as child:
        assert child.hosts.poll(TIMEOUT)
        return child.hosts.recv()[name]


# The options of `run`


def printed(*args):
    with forked(*args) as child:
        send_all(child.console, b"")
        return read_all(child.console).decode(), child.stderr.read().decode()


@case("run", "--stats", False, True, words="4 steps in ")
@case("run", "--trace", False, True, words="(2, 0)   right . [1]")
@case("run", "--quiet", True, False, words="a tab")
@case("run", "--engine compiled", False, True, "--stats", words=", compiled ")
def says(command, options, words):
    return words in printed(command, program("1\t.@"), *options)[1]


@case("run", "--yield-every 5", "aabb", "abab")
def order_of_lines(command, options):
    for name in "ab":
        Path(name).write_text("52*, 52*,@")
    output, _ = printed(command, "a", "b", "--yield-every", "1000", *options)
    return "".join(line[0] for line in output.splitlines())


@case("run", "-e 1.@", "", "1 ")
def output(command, options):
    return printed(command, *options)[0]


# The options of `debug`


@case("debug", "--cpu-time 1", "", "asyncbef: warning: --cpu-time has no effect in the debugger\n")
@case("debug", "--wall-time 1", "", "asyncbef: warning: --wall-time has no effect in the debugger\n")
@case("debug", "--idle-time 1", "", "asyncbef: warning: --idle-time has no effect in the debugger\n")
def warning(command, options):
    return debugger(program("@"), *options)[1]


@case("debug", "-e 1.@", b"2 ", b"1 ")
def output_in_the_debugger(command, options):
    session = debugger(*options or [program("2.@")])[0].session
    session.step(2)
    return session.output


@case("debug", "--rate 123", 10, 123)
def first_speed(command, options):
    return debugger(program("@"), *options)[0].speed


@case("debug", "--engine compiled", False, True)
def runs_compiled_code(command, options):
    session = debugger(program("1234....@"), *options)[0].session
    session.step(1000)
    return session.machine.steps_by_engine["compiled"] > 0


@case("debug", "--call S=0:1", "halted", "needs_call")
def status_at_a_call(command, options):
    session = debugger(program("S@"), *options)[0].session
    session.step(2)
    return session.machine.status


@case("debug", "--program blue", None, (2,))
def stack_of_a_saved_program(command, options):
    async def save():
        async with Host(ticked=True) as host:
            host.spawn("1~", name="red")
            host.spawn("2~", name="blue")
            await host.tick(1)
            return host.snapshot()

    Path("saved").write_bytes(anyio.run(save))
    shown, _ = debugger("saved", *options)
    return shown and shown.session.machine.stack


# The options of the servers


def echoes(stack, command, address):
    """Whether a new client is served. It stays connected until the stack closes."""
    if command == "serve":
        client = stack.enter_context(socket.create_connection(address, TIMEOUT))
        with suppress(ConnectionError):
            client.send(b"x")
            return client.recv(9) == b"x"
    else:
        with suppress(ConnectionClosed):
            client = stack.enter_context(websocket(address))
            client.send(json.dumps({"source": ECHO, "input": "x"}))
            return client.recv(TIMEOUT) == b"x"
    return False


@contextmanager
def serving(command, options):
    """Yield a server's address, once it has served a client, which stays connected."""
    with server(command, options) as child, ExitStack() as stack:
        host, port = child.stderr.readline().decode().removeprefix("listening on ").split(":")
        address = host, int(port)
        assert echoes(stack, command, address)
        yield address


@case(SERVERS, "--host 127.0.0.2", "127.0.0.1", "127.0.0.2", marks=needs_linux)
def listening_address(command, options):
    with serving(command, options) as (host, _):
        return host


@case(SERVERS, "--port", False, True)
def listens_on_a_chosen_port(command, options):
    """Binding the port without listening keeps it from other tests, and still lets the server have it."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        chosen = holder.getsockname()
        with serving(command, options and [*options, str(chosen[1])]) as address:
            return address == chosen


@case(SERVERS, "--workers 2", False, True, words="worker 2 is process")
@case(SERVERS, "--metrics-port 0", False, True, words="metrics on 127.0.0.1:")
def logs(command, options, words):
    with server(command, options) as child:
        with ExitStack() as stack:
            assert echoes(stack, command, address_of(child))
        child.terminate()
        return words in child.stderr.read().decode()


@case(SERVERS, "--max-per-client 1", True, False)
@case("serve", "--max-connections 1", True, False)
@case("web", "--max-programs 1", True, False)
def serves_a_second_client(command, options):
    with serving(command, options) as address, ExitStack() as stack:
        return echoes(stack, command, address)


@case("serve", "--unix socket", False, True)
def listens_on_a_path(command, options):
    with server(command, options) as child, socket.socket(socket.AF_UNIX) as client:
        assert child.stderr.readline().startswith(b"listening on ")
        return client.connect_ex("socket") == 0


@case("serve", "--cert both.pem", False, True)
@case("serve", "--key key.pem", False, True, "--cert chain.pem")
def speaks_tls(command, options):
    authority, context = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(context)
    certificate = authority.issue_cert("127.0.0.1")
    certificate.cert_chain_pems[0].write_to_path("chain.pem")
    certificate.private_key_pem.write_to_path("key.pem")
    certificate.private_key_and_cert_chain_pem.write_to_path("both.pem")
    with server(command, options) as child:
        if b"cannot load" in child.stderr.peek():
            return False
        with socket.create_connection(address_of(child), TIMEOUT) as plain, suppress(ssl.SSLError):
            with context.wrap_socket(plain, server_hostname="127.0.0.1") as client:
                client.send(b"x")
                return client.recv(9) == b"x"
    return False


ORIGIN = "https://app.example"


@case("web", "--max-body 100", 200, 413, source="@" * 101)
@case("web", "--max-cells 2000", 200, 413, dialect={"width": 81})
@case("web", f"--allow-origin {ORIGIN}", 403, 200, headers={"origin": ORIGIN})
@case("web", "--trust-proxy none", 200, 429, "--max-per-client 1", headers={"x-forwarded-for": "10.1.2.3"})
def status_of_a_request(command, options, source="@", **fields):
    with serving(command, options) as address:
        return post(address, source=source, **fields)[0]


@case("web", "--no-page", 200, 404)
def status_of_the_page(command, options):
    with serving(command, options) as address, closing(HTTPConnection(*address, timeout=TIMEOUT)) as client:
        client.request("GET", "/")
        with client.getresponse() as answer:
            return answer.status


@pytest.mark.parametrize(("command", "option", "given", "observe", "expected"), CASES)
def test_an_option_changes_something(command, option, given, observe, expected, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    before, after = observe(command, given), observe(command, given + option)
    assert (before, after) == expected
    assert before != after


def test_every_option_has_a_case(monkeypatch):
    """Of `-q` and `--quiet` it needs the last, and of `--grow` and `--no-grow` it needs both."""
    monkeypatch.setattr(gc, "freeze", lambda: None)  # which looking up a command would call
    options = {
        (name, flag)
        for name, command in app.commands.items()
        for option in command.params
        if isinstance(option, click.Option)
        for flag in [option.opts[-1], *option.secondary_opts]
    }
    assert {(one.values[0], one.values[1][0]) for one in CASES} == options - WITHOUT_EFFECT
