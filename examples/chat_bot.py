"""A chat bot's `!bf` command: run what users post, fairly, and keep the reply short."""

import anyio

from asyncbef import Host, HostFullError, Program, Quota, SourceError

LONGEST_REPLY = 60
QUOTA = Quota(cpu_time=0.2, wall_time=5, stack=10_000, output=4_000)


async def handle(host: Host, user: str, source: str) -> str:
    try:
        program = Program(source, "unicode", max_cells=10_000)
        # One group for each user: posting many programs buys no more of the CPU.
        result = await host.run(program, group=user, name=user)
    except (SourceError, HostFullError) as error:
        return f"Sorry, {error}."
    # A program can print anything, so keep its control characters out of the channel.
    text = "".join(char if char.isprintable() else " " for char in result.text).strip()
    if len(text) > LONGEST_REPLY:
        text = text[: LONGEST_REPLY - 1] + "…"
    notes = [*result.warnings, *([] if result.ok else [result]), *result.hints]
    return " ".join([text, *(f"[{note}]" for note in notes)]).strip()


async def main() -> None:
    async def reply(user: str, source: str) -> None:
        print(f"@{user} {await handle(host, user, source)}")

    async with Host(quota=QUOTA, max_programs=100) as host, anyio.create_task_group() as chat:
        for _ in range(3):
            chat.start_soon(reply, "spinner", "><")
        chat.start_soon(reply, "shouter", '"!",')
        chat.start_soon(reply, "hoarder", "x" * 20_000)
        chat.start_soon(reply, "greeter", '"☺ olléH">:#,_@')


if __name__ == "__main__":
    anyio.run(main)
