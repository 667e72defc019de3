"""A chat bot that runs what its users post, and keeps each script going between their messages.

!bf SOURCE   start a script, in place of your last one. It may be in a code fence
anything     else is a line of input for your script
"""

import anyio

from asyncbef import BefungeError, GroupQuota, Host, Process, Program, Quota

LONGEST_OUTPUT, PATIENCE = 60, 5
QUOTA = Quota(cpu_time=0.2, idle_time=3600, stack=10_000, output=100_000)
# Each user is a group, so posting more buys no more than a second of CPU time a minute.
ALLOWANCE = GroupQuota(cpu_time=1, period=60)


def open_host() -> Host:
    return Host(quota=QUOTA, group_quota=ALLOWANCE, max_programs=1000)


async def handle(host: Host, user: str, message: str) -> str:
    script = next((process for process in host.processes if process.group == user), None)
    if not message.startswith("!bf "):
        return await reply(script, message + "\n") if script else "Start a script with !bf."
    try:
        program = Program(message.removeprefix("!bf "), "unicode", max_cells=10_000)
        if script:
            script.cancel()
        return " ".join([await reply(host.spawn(program, group=user), ""), *program.warnings])
    except BefungeError as error:
        return f"Sorry, {error}."


async def reply(script: Process, line: str) -> str:
    with anyio.move_on_after(PATIENCE):
        # A script can print anything, so keep its control characters out of the channel.
        text = "".join(char if char.isprintable() else " " for char in await script.ask(line)).strip()
        if len(text) > LONGEST_OUTPUT:
            text = text[: LONGEST_OUTPUT - 1] + "…"
        ending = [script.result] if script.result and not script.result.ok else []
        return " ".join([text, *(f"[{note}]" for note in (*ending, *script.hints))]).strip()
    return "You have used up your share for now. Your script will go on shortly."


async def main() -> None:
    async def post(host: Host, user: str, message: str) -> None:
        print(f"@{user} {await handle(host, user, message)}")

    async with open_host() as host:
        await post(host, "greeter", '!bf "☺ olléH">:#,_@')
        await post(host, "spinner", "!bf ><")
        await post(host, "hoarder", "!bf " + "x" * 20_000)
        await post(host, "adder", '!bf ```befunge\n"?",>&+:.v\n    ^    <\n```')
        await post(host, "adder", "40")
        saved = host.snapshot()  # a real bot would write this to a file as it shuts down
        host.cancel()

    async with open_host() as host:
        host.restore(saved)
        await post(host, "adder", "2")
        host.cancel()


if __name__ == "__main__":
    anyio.run(main)
