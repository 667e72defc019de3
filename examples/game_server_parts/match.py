"""One match: a ticked host, its players, and the loop that ticks it, shows it and saves it.

The methods that change a player never wait, so no save can hold half of a change.
"""

import hashlib
import json
import logging
import secrets
from collections.abc import Awaitable, Callable
from itertools import count
from pathlib import Path

import anyio
from anyio.abc import TaskStatus
from arena import HEIGHT, WIDTH

from asyncbef import Host, Process, Program

from . import saves
from .rules import QUOTA, STEPS_PER_TICK, TICKS_PER_QUOTA, Game
from .saves import Player, SavedMatch

MAX_PLAYERS, OUTPUT_KEPT, TICKS_PER_SAVE = 8, 1000, 20
log = logging.getLogger(__name__)


def hash_of(token: str) -> str:
    """Only this is kept, so reading a save gives nobody a token."""
    return hashlib.sha256(token.encode()).hexdigest()


class Match:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.game = Game(seed=secrets.randbits(64))
        self.host = Host(ticked=True, quota=QUOTA, calls=self.game.calls())
        self.players: dict[str, Player] = {}
        self.tick = 0
        self.frame = ""
        self.frame_outdated = anyio.Event()

    # The loop

    async def run(
        self, saved: SavedMatch | None, interval: float, stopping: anyio.Event, task_status: TaskStatus[None]
    ) -> None:
        async with self.host:
            if saved is not None:
                self.restore(saved)
            self.show()
            task_status.started()
            try:
                # The loop is told to stop, not cancelled, since a host cannot be saved in mid-tick.
                while not stopping.is_set():
                    next_tick = anyio.current_time() + interval
                    await self.play_tick()
                    self.show()
                    if self.tick % TICKS_PER_SAVE == 0:
                        await self.save()
                    await anyio.sleep_until(next_tick)
                await self.save()
            except Exception:
                log.exception("The match in %s has stopped. The others play on.", self.path)

    async def play_tick(self) -> None:
        bots = self.host.processes
        first = self.tick % len(bots) if bots else 0  # the first to move wins a race, so they take turns
        ran_out = await self.host.tick(STEPS_PER_TICK, order=bots[first:] + bots[:first])
        self.tick += 1
        for player in self.players.values():
            if (bot := self.bot_of(player)) is None:
                continue
            player.ran_out = bot in ran_out
            player.ticks_out_of_steps += player.ran_out
            # Output that nobody took would fill the pipe, and the bot would wait for ever.
            player.output = (player.output + bot.read_nowait().decode("latin-1"))[-OUTPUT_KEPT:]
            if bot.result is not None and player.ending is None:
                player.ending, player.hints = str(bot.result), [str(hint) for hint in bot.hints]
            if self.tick % TICKS_PER_QUOTA == 0:
                bot.renew(QUOTA)  # not the bot's own, which may come from an old save

    # Players

    def bot_of(self, player: Player) -> Process | None:
        """`None` for a bot that ended before the server last started."""
        return self.game.bots.get(player.number)

    def join(self, name: str, program: Program) -> str:
        """Add a player, and return its token."""
        token = secrets.token_urlsafe()
        taken = {player.number for player in self.players.values()}
        number = next(number for number in count() if number not in taken)
        self.players[name] = Player(number=number, token_hash=hash_of(token))
        self.game.positions[name], self.game.scores[name] = self.game.somewhere(), 0
        self.upload(name, program)
        return token

    def upload(self, name: str, program: Program) -> None:
        """Give a player's bot a fresh start. It keeps its position and its score."""
        old = self.players[name]
        self.players[name] = Player(number=old.number, token_hash=old.token_hash)
        bot = self.bot_of(old)
        if bot is None or bot.status.done:
            bot = self.game.bots[old.number] = self.host.spawn(program, name=name)
            bot.record()
        else:
            # A restored bot has only the calls that the game had when it was spawned, so pass today's.
            bot.replace(program, calls=self.game.calls())
            bot.renew(QUOTA)

    def leave(self, name: str) -> None:
        if bot := self.game.bots.pop(self.players[name].number, None):
            bot.cancel()
        del self.players[name], self.game.positions[name], self.game.scores[name]

    def public_view(self, name: str) -> dict[str, object]:
        player = self.players[name]
        bot = self.bot_of(player)
        return {
            "name": name,
            "number": player.number,
            "position": self.game.positions[name],
            "score": self.game.scores[name],
            "status": "ended" if bot is None or player.ending else bot.status,
            "ran_out": player.ran_out,
        }

    def private_view(self, name: str) -> dict[str, object]:
        """For its player, to learn why a bot does not do what was meant."""
        player = self.players[name]
        bot = self.bot_of(player)
        return self.public_view(name) | {
            "ticks_out_of_steps": player.ticks_out_of_steps,
            "output": player.output,
            "ending": player.ending,
            "hints": player.hints if bot is None else [str(hint) for hint in bot.hints],
        }

    # Spectators

    def show(self) -> None:
        """Encode the frame once, however many are watching, and wait for none of them."""
        bots = [self.public_view(name) for name in self.players]
        self.frame = json.dumps(
            {"tick": self.tick, "width": WIDTH, "height": HEIGHT, "coins": self.game.coins, "bots": bots}
        )
        self.frame_outdated.set()
        self.frame_outdated = anyio.Event()

    async def follow(self, send: Callable[[str], Awaitable[None]]) -> None:
        """Send the latest frame, for ever. Nothing is queued, so a slow spectator just misses some."""
        while True:
            outdated = self.frame_outdated
            await send(self.frame)
            await outdated.wait()

    # Saving

    async def save(self) -> None:
        """Copy the state at one moment between two ticks, and then write the copy on a thread."""
        saved = SavedMatch(
            tick=self.tick,
            players=self.players,
            positions=self.game.positions,
            coins=self.game.coins,
            scores=self.game.scores,
            random=self.game.random.getstate(),
            host=self.host.snapshot(),
        ).model_copy(deep=True)
        try:
            await anyio.to_thread.run_sync(saves.write, self.path, saved)
        except OSError as error:
            log.error("Cannot save %s, and will try again: %s", self.path, error)

    def restore(self, saved: SavedMatch) -> None:
        self.tick, self.players = saved.tick, saved.players
        self.game.positions, self.game.coins, self.game.scores = saved.positions, saved.coins, saved.scores
        self.game.random.setstate(saved.random)
        for bot in self.host.restore(saved.host):
            self.game.bots[self.players[bot.name].number] = bot
            bot.record()  # a saved host holds no recordings
