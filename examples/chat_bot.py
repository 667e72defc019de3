"""A chat bot that runs what its users post, and keeps each script going between their messages.

!bf SOURCE   start a script, in place of your last one. It may be in a code fence
anything     else is a line of input for your script
"""

import re

import anyio

from asyncbef import BefungeError, GroupQuota, Host, Process, Program, Quota

LONGEST_OUTPUT, PATIENCE = 60, 5
QUOTA = Quota(cpu_time=0.2, idle_time=3600, stack=10_000, output=100_000)
# Each user is a group, so posting more buys no more than a second of CPU time a minute.
ALLOWANCE = GroupQuota(cpu_time=1, period=60)


class Bot:
    def __init__(self) -> None:
        self.host = Host(quota=QUOTA, group_quota=ALLOWANCE, max_programs=1000)
        self.scripts: dict[str, Process] = {}  # by user, until a script's last words have been posted

    def restore(self, saved: bytes) -> None:
        self.scripts = {script.name: script for script in self.host.restore(saved)}

    async def handle(self, user: str, message: str) -> str:
        line, warnings = message + "\n", list[str]()
        if command := re.match(r"!bf\s", message):
            try:
                program = Program(message[command.end() :], "unicode", max_cells=10_000)
                if user in self.scripts:
                    self.scripts.pop(user).cancel()
                self.scripts[user] = self.host.spawn(program, name=user, group=user)
            except BefungeError as error:
                return f"Sorry, {error}."
            line, warnings = "", [f"[{warning}]" for warning in program.warnings]
        if (script := self.scripts.get(user)) is None:
            return "Start a script with !bf."
        with anyio.move_on_after(PATIENCE):
            reply = describe(script, await script.ask(line))
            if script.result and self.scripts.get(user) is script:
                del self.scripts[user]
            return " ".join([reply, *warnings])
        return "You have used up your share for now. Say anything in a while to get your script's reply."


def describe(script: Process, output: str) -> str:
    # A script can print anything, so keep its control characters out of the channel.
    text = "".join(char if char.isprintable() else " " for char in output).strip()
    if len(text) > LONGEST_OUTPUT:
        text = text[: LONGEST_OUTPUT - 1] + "…"
    ending = [script.result] if script.result and not script.result.ok else []
    return " ".join([text, *(f"[{note}]" for note in (*ending, *script.hints))]).strip()


async def main() -> None:
    async def post(user: str, message: str) -> None:
        print(f"@{user} {await bot.handle(user, message)}")

    async with (bot := Bot()).host:
        await post("greeter", '!bf "☺ olléH">:#,_@')
        await post("spinner", "!bf ><")
        await post("hoarder", "!bf " + "x" * 20_000)
        await post("adder", '!bf\n```befunge\n"?",>&+:.v\n    ^    <\n```')
        await post("adder", "40")
        saved = bot.host.snapshot()  # a real bot would write this to a file as it shuts down
        bot.host.cancel()

    async with (bot := Bot()).host:
        bot.restore(saved)
        await post("adder", "2")
        bot.host.cancel()


if __name__ == "__main__":
    anyio.run(main)
