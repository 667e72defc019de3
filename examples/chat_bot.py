"""A chat bot that runs what its users post, and keeps each script going between messages and over a restart.

!bf SOURCE   start a script, in place of your last one. It may be in a code fence
anything     else is a line of input for your script

This file plays a short conversation. irc_bot.py puts the same bot in an IRC channel.
"""

import re
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import anyio

from asyncbef import BefungeError, GroupQuota, Host, Program, Quota, Status

LONGEST_OUTPUT, LONGEST_POST = 60, 350  # in characters, and in bytes
QUOTA = Quota(cpu_time=0.2, idle_time=3600, stack=10_000, output=100_000)
# Each user is a group, so posting more buys no more than a second of CPU time a minute.
ALLOWANCE = GroupQuota(cpu_time=1, period=60)


class Bot:
    def __init__(self, post: Callable[[str], Awaitable[object]], pause: float) -> None:
        self.host = Host(quota=QUOTA, group_quota=ALLOWANCE, max_programs=1000)
        self.post, self.pause, self.posting = post, pause, anyio.Lock()

    @asynccontextmanager
    async def running(self, saved: Path) -> AsyncIterator[None]:
        async with self.host, anyio.create_task_group() as tasks:
            if saved.exists():
                self.host.restore(saved.read_bytes())
            tasks.start_soon(self.post_output)
            try:
                yield
            finally:
                (draft := Path(f"{saved}.new")).write_bytes(self.host.snapshot())
                draft.replace(saved)  # a crash while writing leaves the last save whole
                self.host.cancel()
                tasks.cancel_scope.cancel()

    async def hear(self, user: str, message: str) -> None:
        script = next((script for script in self.host.processes if script.name == user), None)
        try:
            if command := re.match(r"!bf\s", message):
                program = Program(message[command.end() :], "unicode", max_cells=10_000)
                if script:
                    script.cancel()  # `replace` would give the new script only what is left of the quota
                self.host.spawn(program, name=user, group=user)
                await self.say(user, " ".join(f"[{warning}]" for warning in program.warnings))
            elif script:
                script.stdin.send_nowait(message + "\n")
        except BefungeError as error:
            await self.say(user, f"Sorry, {error}.")
        except anyio.WouldBlock:
            await self.say(user, "Sorry, your script has too much input that it has not read.")

    async def post_output(self) -> None:
        # A script's updates merge while the bot pauses, so a noisy script waits behind the others.
        async for script in self.host.updates():
            if script.status is not Status.CANCELLED:
                text = script.read_nowait().decode(errors="replace").strip()
                if len(text) > LONGEST_OUTPUT:
                    text = text[: LONGEST_OUTPUT - 1] + "…"
                ending = [script.result] if script.result and not script.result.ok else []
                await self.say(script.name, " ".join([text, *(f"[{n}]" for n in (*ending, *script.hints))]))

    async def say(self, user: str, text: str) -> None:
        # A script can print anything. With no control character, and the user's name first, a post
        # cannot be taken for a command.
        if text := "".join(char if char.isprintable() else " " for char in text).strip():
            async with self.posting:
                await self.post(f"@{user} {text}".encode()[:LONGEST_POST].decode(errors="ignore"))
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
    with TemporaryDirectory() as folder:
        anyio.run(main, Path(folder, "scripts.saved"))
