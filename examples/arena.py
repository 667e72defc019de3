"""A game of bots that race for coins. They sense and move through host calls, one tick a frame.

S   push the distance to the nearest coin: across, then down
M   pop a move across and down, each cut to -1..1, and end the bot's part in this frame

The match is saved at half time, and its second half is then replayed from there.
"""

import random
import sys
from copy import deepcopy

import anyio

from asyncbef import Host, HostCall, Process

WIDTH, HEIGHT, FRAMES, STEPS_PER_FRAME = 32, 10, 60, 100
BOTS = {
    "Hunter": ">SMv\n^  <",
    "Rook": ">S\\:#v_\\Mv\n^        <\n     >\\$0Mv\n^         <",  # never moves diagonally
    "Drunk": "v>SM  v\n>?01M v\n >10M v\n^     <",
}


class Arena:
    def __init__(self, seed: int) -> None:
        self.random = random.Random(seed)
        self.places = {name: self.somewhere() for name in BOTS}
        self.coins = [self.somewhere() for _ in range(5)]
        self.scores = dict.fromkeys(BOTS, 0)

    def somewhere(self) -> tuple[int, int]:
        return self.random.randrange(WIDTH), self.random.randrange(HEIGHT)

    def sense(self, bot: Process) -> tuple[int, int]:
        x, y = self.places[bot.name]
        return min(((cx - x, cy - y) for cx, cy in self.coins), key=lambda way: abs(way[0]) + abs(way[1]))

    def move(self, bot: Process, dx: int, dy: int) -> None:
        x, y = self.places[bot.name]
        place = (x + max(-1, min(dx, 1))) % WIDTH, (y + max(-1, min(dy, 1))) % HEIGHT
        self.places[bot.name] = place
        if place in self.coins:
            self.coins[self.coins.index(place)] = self.somewhere()
            self.scores[bot.name] += 1

    def calls(self) -> dict[str, HostCall]:
        return {"S": HostCall(self.sense, pushes=2), "M": HostCall(self.move, pops=2, ends_turn=True)}

    def picture(self) -> str:
        marks = dict.fromkeys(self.coins, "o") | {place: name[0] for name, place in self.places.items()}
        rows = ["".join(marks.get((x, y), ".") for x in range(WIDTH)) for y in range(HEIGHT)]
        return "\n".join([*rows, "  ".join(f"{name} {score}" for name, score in self.scores.items())])


async def play_half(host: Host, arena: Arena) -> None:
    for _ in range(FRAMES // 2):
        await host.tick(STEPS_PER_FRAME)
        if sys.stdout.isatty():
            # Draw, then move the cursor back up to draw over it.
            print(arena.picture(), end=f"\r\x1b[{HEIGHT}A", flush=True)
            await anyio.sleep(0.06)


async def main() -> None:
    arena = Arena(seed=1)
    async with Host(ticked=True) as host:
        for name, source in BOTS.items():
            host.spawn(source, name=name, calls=arena.calls(), seed=1)
        await play_half(host, arena)
        saved, replay = host.snapshot(), deepcopy(arena)  # the host saves the bots, and you save your world
        await play_half(host, arena)

    async with Host(ticked=True) as host:
        host.restore(saved, calls=replay.calls())
        await play_half(host, replay)
    print(replay.picture())
    print("The replay ended", "alike." if replay.picture() == arena.picture() else "differently.")


if __name__ == "__main__":
    anyio.run(main)
