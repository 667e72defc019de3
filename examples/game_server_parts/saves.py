"""A match's file. The game and its host are in one file, so they are always from the same tick."""

import hashlib
import os
from pathlib import Path

from pydantic import BaseModel


class Player(BaseModel):
    """What is known of a bot besides its process. A host forgets a bot that has ended, and this remains."""

    number: int
    token_hash: str
    ticks_out_of_steps: int = 0
    ran_out: bool = False  # in the latest tick
    output: str = ""  # only the latest
    ending: str | None = None
    hints: list[str] = []


class SavedMatch(BaseModel, ser_json_bytes="base64", val_json_bytes="base64"):
    tick: int
    players: dict[str, Player]
    positions: dict[str, tuple[int, int]]
    coins: list[tuple[int, int]]
    scores: dict[str, int]
    random: tuple[int, tuple[int, ...], float | None]
    host: bytes


class DamagedSaveError(Exception):
    pass


def checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest().encode()


def write(path: Path, saved: SavedMatch) -> None:
    """Write and then rename, so that a crash leaves either the old save or the new one."""
    body = saved.model_dump_json().encode()
    unfinished = path.with_suffix(".new")
    with unfinished.open("wb") as file:
        file.write(checksum(body) + b"\n" + body)
        file.flush()
        os.fsync(file.fileno())
    unfinished.replace(path)


def read(path: Path) -> SavedMatch:
    expected, _, body = path.read_bytes().partition(b"\n")
    if checksum(body) != expected:
        raise DamagedSaveError(
            f"{path} is damaged. Put back a good copy, or move it away to give up the match."
        )
    return SavedMatch.model_validate_json(body)
