"""The bot of chat_bot.py in an IRC channel. It needs `pip install pydle`, which runs on asyncio only.

It saves its scripts when it is stopped or loses the server, and carries them on at the next start.
"""

import asyncio
import signal
from contextlib import suppress
from pathlib import Path

import anyio
import click
import pydle  # type: ignore[import-untyped]
from chat_bot import Bot


class Client(pydle.MinimalClient):  # type: ignore[misc]
    async def whois(self, nickname: str) -> None:
        """pydle would hold a newcomer's first message for the answer, and their second could overtake it."""

    async def handle_forever(self) -> None:
        # After an error such as a TCP reset, pydle stops reading but does not disconnect.
        try:
            await super().handle_forever()
        except Exception as error:
            await self.on_data_error(error)


async def serve(
    server: str, port: int, tls: bool, channel: str, nick: str, saved: Path, pause: float
) -> None:
    async def post(text: str) -> None:
        if client.connected:
            with suppress(OSError):  # `on_disconnect` follows
                await client.message(channel, text.replace("\n", " "))  # an IRC message is one line

    client, bot = Client(nick), Bot(post, pause)
    joined, stopping = anyio.Event(), anyio.CancelScope()

    async def on_join(_channel: str, _user: str) -> None:
        joined.set()

    async def on_channel_message(_channel: str, user: str, message: str) -> None:
        if not client.is_same_nick(user, client.nickname):
            await bot.hear(user, message)

    async def on_disconnect(_expected: bool) -> None:
        stopping.cancel()

    client.on_join, client.on_disconnect = on_join, on_disconnect
    with stopping:
        with anyio.fail_after(60):
            await client.connect(server, port, tls=tls, tls_verify=True, channels=[channel])
            await joined.wait()
        loop = asyncio.get_running_loop()
        for number in signal.SIGINT, signal.SIGTERM:  # on Windows, the loop cannot handle signals itself
            signal.signal(number, lambda *_: loop.call_soon_threadsafe(stopping.cancel))
        async with bot.running(saved):
            client.on_channel_message = on_channel_message
            print(f"Joined {channel}.", flush=True)
            await anyio.sleep_forever()
    if not client.connected:
        raise ConnectionError("the server closed the connection")
    with suppress(OSError):
        await client.quit()


@click.command(help=__doc__)
@click.argument("server", required=False)
@click.option("--port", default=6697)
@click.option("--tls/--no-tls", default=True)
@click.option("--channel", default="#befunge")
@click.option("--nick", default="befbot")
@click.option("--saved", default="scripts.saved", type=Path, help="The file that keeps the scripts.")
@click.option("--pause", default=2.0, help="The least number of seconds between two posts.")
def main(
    server: str | None, port: int, tls: bool, channel: str, nick: str, saved: Path, pause: float
) -> None:
    if server is None:
        click.echo(click.get_current_context().get_help())
        return
    try:
        anyio.run(serve, server, port, tls, channel, nick, saved, pause)
    except OSError as error:
        raise click.ClickException(f"cannot stay in {channel} on {server}:{port}: {error!r}") from None


if __name__ == "__main__":
    main()
