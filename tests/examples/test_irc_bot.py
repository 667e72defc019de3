"""The IRC bot as its own process, with a real server and a user's connection on loopback."""

import os
import select
import shutil
import socket
import struct
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from subprocess import PIPE, STDOUT

import anyio
import pytest

from asyncbef import Host
from tests.support import ROOT

pytest.importorskip("pydle")
NGIRCD = shutil.which("ngircd", path=f"{os.environ['PATH']}:/usr/sbin")
BOT, PAUSE = ROOT / "examples/irc_bot.py", 0.2
CONFIG = """
[Global]
Name = irc.test
Info = test
Listen = 127.0.0.1
Ports = {port}
MotdPhrase = test
[Limits]
MaxPenaltyTime = 0
[Options]
DNS = no
Ident = no
PAM = no
IncludeDir =
"""


@contextmanager
def started(command, ready):
    with subprocess.Popen(command, stdout=PIPE, stderr=STDOUT, text=True) as process:
        try:
            log = ""
            while ready not in log:
                line = process.stdout.readline()
                assert line, log
                log += line
            yield process
        finally:
            process.kill()


class Channel:
    """A user who is in the channel, and can start the bot."""

    def __init__(self, server, port, stream, saved):
        self.server, self.port, self.stream, self.saved = server, port, stream, saved
        self.send("NICK user\r\nUSER user 0 * :user")
        self.until(lambda line: " 376 " in line)
        self.send("JOIN #befunge")
        self.until(lambda line: " 366 " in line)

    @contextmanager
    def bot(self, port=None):
        options = ["--no-tls", f"--port={port or self.port}", f"--saved={self.saved}", f"--pause={PAUSE}"]
        with started([sys.executable, BOT, "127.0.0.1", *options], "Joined") as bot:
            assert self.from_bot() == "JOIN :#befunge"
            yield bot

    def send(self, line):
        self.stream.write(line.encode() + b"\r\n")
        self.stream.flush()

    def until(self, is_wanted):
        return next(line for line in map(bytes.decode, self.stream) if is_wanted(line))

    def from_bot(self):
        """The bot's next command, of any kind."""
        return self.until(lambda line: line.startswith(":befbot!")).partition(" ")[2].removesuffix("\r\n")

    def say(self, text):
        self.send(f"PRIVMSG #befunge :{text}")

    def reply(self):
        command, _, text = self.from_bot().partition(" :@user ")
        assert command == "PRIVMSG #befunge"
        return text


@pytest.fixture
def channel(tmp_path):
    if NGIRCD is None:
        pytest.skip("ngircd is not installed")
    with socket.create_server(("127.0.0.1", 0)) as unused:
        port = unused.getsockname()[1]
    (config := tmp_path / "ngircd.conf").write_text(CONFIG.format(port=port))
    with started([NGIRCD, "--nodaemon", "--config", config], "Now listening") as server:
        with (
            socket.create_connection(("127.0.0.1", port), timeout=30) as user,
            user.makefile("rwb") as stream,
        ):
            yield Channel(server, port, stream, tmp_path / "saved")


def test_with_no_arguments_it_shows_its_help_and_connects_nowhere():
    code = f"""
import runpy, sys
def refuse(event, arguments):
    assert event not in ("socket.connect", "socket.getaddrinfo"), event
sys.addaudithook(refuse)
runpy.run_path("{BOT.name}", run_name="__main__")
"""
    assert "[SERVER]" in subprocess.check_output([sys.executable, "-c", code], cwd=BOT.parent, text=True)


def test_a_script_carries_on_after_a_restart(channel):
    with channel.bot() as bot:
        channel.say("!bf &+:.")
        channel.say("40")
        assert channel.reply() == "40"
        bot.terminate()
        assert bot.wait(30) == 0
    assert channel.from_bot().startswith("QUIT")
    with channel.bot():
        channel.say("2")
        assert channel.reply() == "42"


def test_the_first_messages_of_a_newcomer_keep_their_order(channel):
    with channel.bot(), socket.create_connection(("127.0.0.1", channel.port), timeout=30) as newcomer:
        newcomer.sendall(b"NICK new\r\nUSER new 0 * :new\r\n")
        with newcomer.makefile("rb") as lines:
            next(line for line in lines if b" 376 " in line)
        newcomer.sendall(b"PRIVMSG #befunge :!bf &.\r\nPRIVMSG #befunge :7\r\n")
        assert channel.from_bot() == "PRIVMSG #befunge :@new 7"


def test_it_saves_and_fails_when_the_server_goes(channel):
    with channel.bot() as bot:
        channel.say("!bf 1.&")
        assert channel.reply() == "1"
        channel.server.terminate()
        assert bot.wait(30) == 1
        assert "the server closed the connection" in bot.stdout.read()

    async def saved_users():
        async with Host() as host:
            host.restore(channel.saved.read_bytes())
            names = [script.name for script in host.processes]
            host.cancel()
        return names

    assert anyio.run(saved_users) == ["user"]


def relay_until_reset(listener, port):
    """Pass the bot's traffic on, and reset its connection when a user says RESET."""
    with listener.accept()[0] as bot, socket.create_connection(("127.0.0.1", port)) as server:
        bot.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        while ready := select.select([bot, server], [], [], 30)[0]:
            data = ready[0].recv(4096)
            if not data or b"RESET" in data:
                return
            (server if ready[0] is bot else bot).sendall(data)


def test_it_saves_and_fails_after_a_tcp_reset(channel):
    with socket.create_server(("127.0.0.1", 0)) as listener, ThreadPoolExecutor() as pool:
        listener.settimeout(30)
        pool.submit(relay_until_reset, listener, channel.port)
        with channel.bot(listener.getsockname()[1]) as bot:
            channel.say("!bf &+:.")
            channel.say("40")
            assert channel.reply() == "40"
            channel.say("RESET")
            assert bot.wait(30) == 1
            printed = bot.stdout.read()
    assert "ConnectionResetError" in printed and "the server closed the connection" in printed
    assert channel.from_bot().startswith("QUIT")
    with channel.bot():
        channel.say("2")
        assert channel.reply() == "42"


def test_output_cannot_inject_a_command(channel):
    with channel.bot():
        channel.say("!bf &,")  # prints the character of each number
        for output, posted in [
            ("a\r\nQUIT :b", "a  QUIT :b"),
            ("a\rPART #befunge", "a PART #befunge"),
            ("a\nNICK b", "a NICK b"),
            ("a\0b", "a b"),
            ("\x01ACTION a\x01", "ACTION a"),
        ]:
            channel.say(" ".join(str(ord(char)) for char in output))
            # A turn can end in the midst of the output, which then takes more than one post.
            wanted, seen = posted.replace(" ", ""), ""
            while len(seen) < len(wanted):
                seen += channel.reply().replace(" ", "")
            assert seen == wanted


def test_a_flood_of_lines_becomes_a_few_short_posts(channel):
    with channel.bot():
        began = time.monotonic()
        channel.say('!bf "😀",55+,')
        posts = [channel.reply()]
        while "[" not in posts[-1]:  # the note that a quota has ended it
            posts.append(channel.reply())
        channel.say("!bf 7.@")
        assert channel.reply() == "7"
        assert time.monotonic() - began >= PAUSE * len(posts)
    assert len(posts) < 10
    assert all(post.count("😀") <= 30 for post in posts)
