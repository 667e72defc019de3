"""What a bot may do: the arena's rules with one more call, and the limits that suit a long life."""

from dataclasses import replace
from functools import wraps
from weakref import WeakKeyDictionary

from arena import Arena

from asyncbef import Dialect, HostCall, Process, Quota

# In the default dialect, a bot that divides by zero would wait for somebody to type the answer.
DIALECT = Dialect(div_zero="zero")
STEPS_PER_TICK = 100
# Ticks already bound a bot's steps. A limit on input would let one bot end another by mailing it.
QUOTA = Quota(stack=1000, output=10_000)
TICKS_PER_QUOTA = 100  # how often the quota is renewed


class Game(Arena):
    def radar(self, bot: Process) -> tuple[int, int]:
        """Push the distance to the coin where the bot has the best lead over its rivals."""
        x, y = self.positions[bot.name]
        rivals = [position for name, position in self.positions.items() if name != bot.name]

        def lead(coin: tuple[int, int]) -> int:
            return min((moves(rival, coin) for rival in rivals), default=0) - moves((x, y), coin)

        coin_x, coin_y = max(self.coins, key=lead)
        return coin_x - x, coin_y - y

    def calls(self) -> dict[str, HostCall]:
        # The radar compares every bot with every coin, so it costs more than a step.
        return super().calls() | {"R": HostCall(self.radar, pushes=2, cost=40)}


def moves(start: tuple[int, int], end: tuple[int, int]) -> int:
    return max(abs(end[0] - start[0]), abs(end[1] - start[1]))


def practice_calls() -> dict[str, HostCall]:
    """The game's calls for the playground, where each run is alone in an arena of its own."""
    games: WeakKeyDictionary[Process, dict[str, HostCall]] = WeakKeyDictionary()

    def for_practice(character: str, call: HostCall) -> HostCall:
        @wraps(call.function)  # the playground shows the docstring
        def function(bot: Process, *args: int) -> object:
            if bot not in games:
                # The seed is fixed, so that a run can be repeated.
                games[bot] = Game(seed=1, names=[bot.name]).calls()
            return games[bot][character].function(bot, *args)

        return replace(call, function=function)

    return {character: for_practice(character, call) for character, call in Game(seed=1).calls().items()}
