import pytest

from asyncbef import Host, recording
from asyncbef.replay import Called, Replay
from examples import arena
from tests.support import ROOT
from tests.test_examples import run_script


def test_it_runs_with_no_arguments(tmp_path):
    assert "Hunter 9  Rook 6  Drunk 1\n" in run_script(ROOT / "examples/arena.py", tmp_path)
    assert recording.load((tmp_path / "drunk.recording").read_bytes()).name == "Drunk"


@pytest.fixture
def moves(monkeypatch):
    """Each move that is made, as the bot's name and the arguments."""
    made, move = [], arena.Arena.move

    def note(self, bot, *way):
        made.append((bot.name, way))
        move(self, bot, *way)

    monkeypatch.setattr(arena.Arena, "move", note)
    return made


@pytest.mark.anyio
async def test_the_swapped_bot_follows_its_old_mail_and_the_recording_shows_it(moves, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    await arena.main()
    hunter, drunk = ([way for name, way in moves if name == wanted] for wanted in ("Hunter", "Drunk"))
    half = arena.FRAMES // 2
    assert drunk[half:] == hunter[:half] != drunk[:half]

    replay = Replay(recording.load((tmp_path / "drunk.recording").read_bytes()))
    assert [event.call.args for event in replay.run(10**6) if isinstance(event, Called)] == drunk[half:]
    assert replay.is_over


@pytest.mark.anyio
async def test_each_bot_gets_to_move_first(moves):
    game = arena.Arena(seed=1, names=arena.BOTS)
    async with Host(ticked=True, calls=game.calls()) as host:
        game.bots = dict(enumerate(host.spawn(">00Mv\n^   <", name=name) for name in arena.BOTS))
        await arena.play(host, game, 4)
    assert "".join(name[0] for name, _ in moves) == "HRD" + "RDH" + "DHR" + "HRD"


@pytest.mark.anyio
@pytest.mark.parametrize("to", ["9", "01-", "1", "2"], ids=["too high", "negative", "ended", "full"])
async def test_mail_that_cannot_be_delivered_does_not_harm_its_sender(to):
    game = arena.Arena(seed=1)
    async with Host(ticked=True, calls=game.calls()) as host:
        game.bots = dict(enumerate(host.spawn(source) for source in (f"{to}00T@", "@", "><")))
        game.bots[1].cancel()
        game.bots[2].stdin.send_nowait(bytes(65_536))
        await host.tick(100)
        assert game.bots[0].result.ok
