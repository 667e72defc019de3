"""A chat bot that runs what its users post, and keeps each script going between messages and over a restart.

!bf SOURCE   start a script, in place of your last one. If there is a code fence, only that is run
anything     else is a line of input for your script

Users take turns at the bot's posts, with one reply waiting for each. So a user's new script replaces what the
last one had yet to post.

This file plays a short conversation. irc_bot.py puts the same bot in an IRC channel.
"""

import io
import re
import sys
from collections import defaultdict
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import anyio

from asyncbef import BefungeError, GroupQuota, Host, Process, Program, Quota, Result, Status

LONGEST_OUTPUT, LONGEST_POST = 60, 350  # in characters, and in bytes
# Every message renews this, so a script that answers quickly can live for weeks.
QUOTA = Quota(cpu_time=0.2, idle_time=3600, stack=10_000, output=100_000)
# Each user is a group, so posting more buys no more than a second of CPU time a minute.
ALLOWANCE = GroupQuota(cpu_time=1, period=60)
COMMAND = re.compile(r"!bf(\s*\n|\s|(?=```)|$)")
FENCED = re.compile(r"(?:^ *)?(`{3,}+).+?\1(?!`)", re.DOTALL | re.MULTILINE)


@dataclass
class Reply:
    """What a user has yet to be told. Output stays in the script's pipe, so a live script's is saved."""

    note: str = ""
    script: Process | None = None
    ending: Result | None = None

    def take_text(self) -> str:
        if self.script is None:
            return self.note
        text = printable(self.script.read_nowait().decode(errors="replace")).rstrip().lstrip("\n")
        if len(text) > LONGEST_OUTPUT:
            text = text[: LONGEST_OUTPUT - 1] + "…"
        ending = [self.ending] if self.ending and not (self.ending.ok and text) else []
        notes = [f"[{note}]" for note in (*ending, *self.script.hints)]
        return " ".join(filter(None, [text, self.note, *notes]))


def printable(text: str) -> str:
    return "".join(char if char.isprintable() or char == "\n" else " " for char in text)


class Bot:
    def __init__(self, post: Callable[[str], Awaitable[object]], pause: float) -> None:
        self.host = Host(quota=QUOTA, group_quota=ALLOWANCE, max_programs=1000)
        self.post, self.pause = post, pause
        # The queue has one place for each user, so a noisy user or script cannot crowd out the others.
        self.replies = defaultdict[str, Reply](Reply)
        self.has_replies = anyio.Event()

    @asynccontextmanager
    async def running(self, saved: Path) -> AsyncIterator[None]:
        opened, stopping = anyio.Event(), anyio.Event()

        async def keep_host_open() -> None:
            # Without the shield, cancelling the bot would end its scripts before they are saved.
            with anyio.CancelScope(shield=True):
                async with self.host:
                    if saved.exists():
                        self.host.restore(saved.read_bytes())
                    tasks.start_soon(self.follow_scripts, self.host.updates())
                    opened.set()
                    await stopping.wait()
                    (draft := Path(f"{saved}.new")).write_bytes(self.host.snapshot())
                    draft.replace(saved)  # a crash while writing leaves the last save whole
                    self.host.cancel()

        async with anyio.create_task_group() as tasks:
            tasks.start_soon(keep_host_open)
            tasks.start_soon(self.post_replies)
            try:
                await opened.wait()
                yield
            finally:
                stopping.set()
                tasks.cancel_scope.cancel()

    async def hear(self, user: str, message: str) -> None:
        script = next((script for script in self.host.processes if script.name == user), None)
        try:
            if command := COMMAND.match(message):
                fenced = FENCED.search(message)  # `Program` drops the fence itself
                source = fenced[0] if fenced else message[command.end() :]
                program = Program(source, "unicode", max_cells=10_000)
                if script:
                    script.cancel()  # unlike `replace`, this drops its unread input and output
                self.host.spawn(program, name=user, group=user)
                self.replies[user] = Reply(" ".join(f"[{warning}]" for warning in program.warnings))
            elif script:
                script.stdin.send_nowait(message + "\n")
                script.renew()
        except BefungeError as error:
            self.replies[user].note = f"Sorry, {error}."
        except anyio.WouldBlock:
            self.replies[user].note = "Sorry, your script has too much input that it has not read."
        self.has_replies.set()

    async def follow_scripts(self, updates: AsyncIterator[Process]) -> None:
        async for script in updates:
            if script.status is not Status.CANCELLED:
                reply = self.replies[script.name]
                reply.script, reply.ending = script, script.result
                self.has_replies.set()

    async def post_replies(self) -> None:
        while True:
            await self.has_replies.wait()
            self.has_replies = anyio.Event()
            while self.replies:
                user = next(iter(self.replies))
                await self.say(user, self.replies.pop(user).take_text())

    async def say(self, user: str, text: str) -> None:
        # A script can print anything. With no control character but the newline, and the user's name
        # first, a post cannot be taken for a command.
        if text := printable(text):
            text = f"@{user}\n{text}" if "\n" in text else f"@{user} {text.lstrip()}"
            await self.post(text.encode()[:LONGEST_POST].decode(errors="ignore"))
            await anyio.sleep(self.pause)


async def main(saved: Path) -> None:
    before = [
        ("greeter", '!bf "☺ olléH">:#,_@'),
        ("spinner", "!bf ><"),
        ("hoarder", "!bf " + "x" * 20_000),
        ("adder", '!bf\n```befunge\n"?",>&+:.v\n    ^    <\n```'),
        ("adder", "40"),
    ]
    send, posts = anyio.create_memory_object_stream[str](10)
    with send, posts:
        for messages in before, [("adder", "2")]:  # the second bot carries on the scripts of the first
            async with (bot := Bot(send.send, pause=0)).running(saved):
                for user, message in messages:
                    await bot.hear(user, message)
                    print(await posts.receive())


if __name__ == "__main__":
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # on Windows, a pipe's usual encoding has no ☺
    with TemporaryDirectory() as folder:
        anyio.run(main, Path(folder, "scripts.saved"))
