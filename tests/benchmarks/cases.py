"""The programs to measure, each with the output that it must give."""

import hashlib
import json
from dataclasses import dataclass, field
from pathlib import Path

from asyncbef import Dialect, Program, Quota, run_sync

PROGRAMS = Path(__file__).parent / "programs"
SUFFIXES = (".bf", ".b93", ".bef")
LONGEST = 1  # seconds of `auto`, which are minutes of a peer


@dataclass
class Case:
    name: str
    path: Path
    dialect: object
    digest: str
    """The SHA-256 of the right output."""
    input: bytes = b""
    quota: Quota = field(default_factory=Quota)
    seed: int = 1
    steps: int | None = None
    """Where it is known beforehand, for a program that halts."""

    def load(self):
        return Program.from_file(self.path, self.dialect)

    @property
    def arguments(self):
        return {"input": self.input, "quota": self.quota, "seed": self.seed}

    def accepts(self, output):
        return digest(output) == self.digest

    def check(self, result):
        if not self.accepts(result.output):
            raise SystemExit(f"{self.name}: wrong output {result.output[:60]!r}. {result}")
        return result


def digest(output):
    return hashlib.sha256(output).hexdigest()


def collatz():
    total = 0
    for n in range(1, 10_001):
        while n != 1:
            n, total = 3 * n + 1 if n % 2 else n // 2, total + 1
    return [total]


def rewrite():
    return [sum(n % 9 for n in range(1, 500_001)) % 97]


def shuffle():
    row = [32] * 70
    for n in range(500_000, 0, -1):
        row[n % 70] = (n + row[n % 70]) % 97
    return row[:3]


def squares():
    return [sum(n * n for n in range(1, 1_000_001)) % 125**2]


def own_cases():
    """The project's programs. Each function above works out the answer of the program of its name."""
    return [
        Case(
            rule.__name__,
            PROGRAMS / f"{rule.__name__}.bf",
            "wide",
            digest(b"".join(b"%d " % n for n in rule())),
        )
        for rule in (collatz, rewrite, shuffle, squares)
    ]


def file_cases(path, dialect):
    """A program, or those in a folder. With no stated answer, all are held to the output of `auto`."""
    found = sorted(file for file in path.rglob("*") if file.suffix in SUFFIXES) if path.is_dir() else [path]
    if not found:
        raise ValueError(f"{path} has no files that end in {' or '.join(SUFFIXES)}")
    for file in found:
        result = run_sync(Program.from_file(file, dialect), seed=1, quota=Quota(cpu_time=LONGEST))
        if result.ok:
            yield Case(file.name, file, dialect, digest(result.output), steps=result.steps)
        else:
            print(f"Leaving out {file.name}. {result}")


def listed_cases(path, names, everything=False):
    """From a JSON list of cases: those that start with one of `names`, or else those marked `bench`."""
    for entry in json.loads(path.read_text()):
        if "file" in entry and (
            entry["name"].startswith(tuple(names)) if names else everything or entry.get("bench")
        ):
            expect, dialect = entry["expect"], entry["dialect"]
            yield Case(
                entry["name"],
                path.parent / entry["file"],
                Dialect(**dialect) if isinstance(dialect, dict) else dialect,
                expect.get("output_sha256") or digest(expect["output"].encode("latin-1")),
                entry["input"].encode("latin-1"),
                Quota(**entry["quota"]),
                entry["seed"],
                expect["steps"] if expect["status"] == "halted" else None,
            )
