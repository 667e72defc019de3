"""A game of bots that race for coins. They sense, move and mail through host calls, one tick a frame.

At half time Drunk gets new source, and follows the mail that Hunter has been sending it all along.
Its second half is recorded, for `asyncbef debug drunk.recording`.
"""

import random
import sys
from collections import deque
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

import anyio

from asyncbef import Host, HostCall, Process

WIDTH, HEIGHT, FRAMES, STEPS_PER_FRAME = 32, 10, 60, 100
BOTS = {
    "Hunter": ">2STSMv\n^     <",  # mails each of its moves to bot 2
    "Rook": ">S\\:#v_\\Mv\n^        <\n     >\\$0Mv\n^         <",  # never moves diagonally
    "Drunk": "v>SM  v\n>?01M v\n >10M v\n^     <",
}
FOLLOWER = ">&&Mv\n^   <"


class Arena:
    def __init__(self, seed: int, names: Iterable[str] = ()) -> None:
        self.random = random.Random(seed)
        self.positions = {name: self.somewhere() for name in names}
        self.coins = [self.somewhere() for _ in range(5)]
        self.scores = dict.fromkeys(self.positions, 0)
        self.bots: dict[int, Process] = {}  # by the number that mail is sent to

    def somewhere(self) -> tuple[int, int]:
        return self.random.randrange(WIDTH), self.random.randrange(HEIGHT)

    def sense(self, bot: Process) -> tuple[int, int]:
        """Push the distance to the nearest coin: across, then down."""
        x, y = self.positions[bot.name]
        return min(((cx - x, cy - y) for cx, cy in self.coins), key=lambda way: abs(way[0]) + abs(way[1]))

    def move(self, bot: Process, dx: int, dy: int) -> None:
        """Pop a move across and down, each cut to -1..1, and end the bot's part in this tick."""
        x, y = self.positions[bot.name]
        position = (x + max(-1, min(dx, 1))) % WIDTH, (y + max(-1, min(dy, 1))) % HEIGHT
        self.positions[bot.name] = position
        if position in self.coins:
            self.coins[self.coins.index(position)] = self.somewhere()
            self.scores[bot.name] += 1

    def mail(self, bot: Process, to: int, first: int, second: int) -> None:
        """Pop two numbers and then a bot's number, and mail the two to that bot, which reads them with &."""
        # Mail to a bot that does not exist, has ended or has a full mailbox is lost.
        if to in self.bots:
            with suppress(anyio.BrokenResourceError, anyio.WouldBlock):
                self.bots[to].stdin.send_nowait(f"{first} {second} ")

    def calls(self) -> dict[str, HostCall]:
        return {
            "S": HostCall(self.sense, pushes=2),
            "M": HostCall(self.move, pops=2, ends_turn=True),
            "T": HostCall(self.mail, pops=3),
        }

    def picture(self) -> str:
        marks = dict.fromkeys(self.coins, "o") | {
            position: name[0] for name, position in self.positions.items()
        }
        rows = ["".join(marks.get((x, y), ".") for x in range(WIDTH)) for y in range(HEIGHT)]
        return "\n".join([*rows, "  ".join(f"{name} {score}" for name, score in self.scores.items())])


async def play(host: Host, arena: Arena, frames: int) -> None:
    order = deque(arena.bots.values())
    for _ in range(frames):
        await host.tick(STEPS_PER_FRAME, order=order)
        order.rotate(-1)  # the first to move wins a race for a coin, so each bot gets to be first
        if sys.stdout.isatty():
            # Draw, then move the cursor back up to draw over it.
            print(arena.picture(), end=f"\r\x1b[{HEIGHT}A", flush=True)
            await anyio.sleep(0.06)


async def main() -> None:
    arena = Arena(seed=1, names=BOTS)
    async with Host(ticked=True, calls=arena.calls()) as host:
        arena.bots = {number: host.spawn(BOTS[name], name=name, seed=1) for number, name in enumerate(BOTS)}
        await play(host, arena, FRAMES // 2)
        drunk = arena.bots[2]
        drunk.replace(FOLLOWER)
        drunk.record()
        await play(host, arena, FRAMES // 2)
        Path("drunk.recording").write_bytes(drunk.recording())
    print(arena.picture())
    print("Step through Drunk's second half with: asyncbef debug drunk.recording")


if __name__ == "__main__":
    anyio.run(main)
