"""What mypy and pyright, both strict, make of host calls and of the manual's lambdas."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import ROOT

BLOCKS = {
    f"{page.stem}_{number}.py": block
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
    for number, block in enumerate(re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text("utf-8")))
    if "lambda" in block or "HostCall" in block
}

CASES = """
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, assert_type

from asyncbef import HostCall, Process

async def power(bot: Process, base: int, exponent: int) -> int: return 0
def say(bot: Process, text: str, loud: bool = False) -> None: ...
def five(bot: object, a: int, b: int, c: str, d: int, e: int) -> None: ...
def many(bot: Process, *values: int) -> None: ...
def nothing() -> None: ...
def no_process(count: int) -> None: ...

class Game:
    def move(self, bot: Process, way: int) -> None: ...
    def __call__(self, bot: Process) -> None: ...

class Move(HostCall):
    def __init__(self, game: Game) -> None:
        super().__init__(game.move, 1, ends_turn=True)

class Plain(HostCall): ...

@dataclass(frozen=True)
class Priced(HostCall):
    price: int = 0

HostCall(lambda bot: bot.name, pushes=str)
HostCall(lambda bot, a: a.bit_length() + len(bot.name), 1, 1)
HostCall(lambda bot, a, b, c: a + b + c, pops=3, pushes=int)
HostCall(lambda bot, text: text.upper(), pops=str, pushes=str)
HostCall(lambda bot, text, a: text * a, pops=(str, int), pushes=(str,))
HostCall(lambda bot, a, b, c, d: None, pops=4)
HostCall(lambda bot, team=1: team, pushes=1)
HostCall(lambda bot, a, team=1: team, 1, 1)
HostCall(lambda bot, a, b, team=1: team, 2, 1)
HostCall(lambda bot, a, b, c, team=1: team, 3, 1)
HostCall(lambda *args: None, pops=2)  # pyright: ignore[reportUnknownLambdaType, reportUnknownArgumentType]
HostCall(lambda bot, *args: None, 7)  # pyright: ignore[reportUnknownLambdaType, reportUnknownArgumentType]
HostCall(power, pops=2, pushes=1)
HostCall(function=say, pops=str, ends_turn=True)
HostCall(five, pops=(int, int, str, int, int))
HostCall(many, pops=9)
HostCall(Game())
HostCall(Game().move, pops=1)
HostCall(partial(say, loud=True), pops=str)
HostCall(partial(Game.move, Game()), pops=1)
Plain(lambda bot: bot.name, pushes=str)
Priced(power, 2, 1, price=3)
assert_type(replace(Move(Game()), function=power, pops=2), Move)
HostCall(power, 2, ends_trun=True)  # wrong
HostCall(power, 2, ends_turn="yes")  # wrong
HostCall(power, 2, 1).function(None, 2, 3)

def bind(function: Callable[..., Any], count: int, kinds: tuple[type[int] | type[str], ...]) -> None:
    HostCall(function, count)
    HostCall(function, kinds)
    HostCall(power, count, count)
    HostCall(say, kinds)
    HostCall(lambda bot: None, count)
    HostCall(lambda bot, a: a + 1, count)
    HostCall(lambda bot, text, a: text.upper() * a, kinds)
    HostCall(say, HostCall(say, str).pops)
    HostCall(lambda bot, a: bot.nmae, count)  # wrong
    HostCall(lambda bot, a: bot.nmae, kinds)  # wrong

HostCall(lambda bot: bot.nmae)  # wrong
HostCall(lambda bot, a: bot.nmae, pops=1)  # wrong
HostCall(lambda bot, a, b: bot.nmae, pops=(int, str))  # wrong
HostCall(lambda bot, a, b, c: print(bot.nmae), pops=3)  # wrong
HostCall(lambda: 1)  # wrong
HostCall(nothing)  # wrong
HostCall(nothing, pops=1)  # wrong
HostCall(no_process)  # wrong
HostCall(lambda bot, a: a)  # wrong
HostCall(power)  # wrong
HostCall(power, pops="2")  # wrong
HostCall(power, 2).pops = 3  # wrong
"""

# For each `pops`, the types of the arguments.
INFERRED = {
    "1": "int",
    "2": "int int",
    "3": "int int int",
    "int": "int",
    "str": "str",
    "(str,)": "str",
    "(int, str)": "int str",
    "(str, int, str)": "str int str",
}


def run(folder, *command):
    done = subprocess.run(
        [sys.executable, "-m", *command], cwd=folder, capture_output=True, encoding="utf-8", timeout=110
    )
    assert done.stdout, done.stderr
    return done.stdout


def mypy(folder):
    """Each message, as its file's name, its line, its severity and its text."""
    (folder / "mypy.ini").write_text(f"[mypy]\nstrict = true\nfollow_imports = silent\nmypy_path = {ROOT}")
    messages = map(json.loads, run(folder, "mypy", "--output=json", ".").splitlines())
    return [(Path(m["file"]).name, m["line"], m["severity"], m["message"]) for m in messages]


def pyright(folder):
    """As `mypy`. With `--outputjson`, pyright does not look online for a newer version of itself."""
    settings = {"typeCheckingMode": "strict", "extraPaths": [str(ROOT)]}
    (folder / "pyrightconfig.json").write_text(json.dumps(settings))
    report = json.loads(run(folder, "pyright", "--outputjson", "--pythonpath", sys.executable))
    return [
        (Path(m["file"]).name, m["range"]["start"]["line"] + 1, m["severity"], m["message"])
        for m in report["generalDiagnostics"]
    ]


@pytest.mark.parametrize("check", [mypy, pyright])
def test_lambdas_are_inferred_and_only_mistakes_fail(check, tmp_path):
    pytest.importorskip(check.__name__)
    inferred = ["from asyncbef import HostCall"]
    for pops, kinds in INFERRED.items():
        names = ", ".join("abc"[: len(kinds.split())])
        inferred.append(f"HostCall(lambda bot, {names}: reveal_type((bot, {names})), {pops})")
    assert BLOCKS
    for name, code in {**BLOCKS, "cases.py": CASES, "inferred.py": "\n".join(inferred)}.items():
        (tmp_path / name).write_text(code, encoding="utf-8")

    messages = check(tmp_path)

    assert {(name, line) for name, line, severity, _ in messages if severity == "error"} == {
        ("cases.py", number) for number, line in enumerate(CASES.splitlines(), 1) if line.endswith("# wrong")
    }, "\n".join(map(str, messages))
    if check is mypy:
        return  # In an overloaded call, it reveals only what a lambda has without its context.
    revealed = {
        (line, " ".join(re.findall(r"\b(?:Process|int|str)\b", text)))
        for name, line, _, text in messages
        if name == "inferred.py"
    }
    assert revealed >= {(line, f"Process {kinds}") for line, kinds in enumerate(INFERRED.values(), 2)}
