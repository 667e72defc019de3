"""A whole host as bytes. `docs/formats.md` describes the format, which must stay readable."""

from __future__ import annotations

import json
import math
from collections.abc import Hashable, Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from .. import snapshot
from ..core.arithmetic import HIGHEST
from ..core.checks import check_int, check_number, check_type, check_weight
from ..core.framing import HOST, cut
from ..core.program import Program
from ..core.quota import GroupQuota, Quota
from ..core.state import State
from ..core.status import NEEDS_INPUT, NEEDS_OUTPUT, Status
from .host_core import HostCore
from .jobs.timers import Elapsed

# By version, the values to assume for the fields of a program that it did not keep.
_ASSUMED = {1: {"renewed": [0, 0, 0, 0.0]}, 2: {}}
_WAITS = {None: None, "needs_input": NEEDS_INPUT, "needs_output": NEEDS_OUTPUT}


class SavedProgram(NamedTuple):
    """One program of a saved host, with what it has used and what it is waiting for."""

    state: State
    name: str
    group: Hashable
    weight: float
    quota: Quota
    quota_since: tuple[int, int, int]
    cpu_since: float
    """These two are its counts and its CPU time when its quota began."""
    cpu_time: float
    elapsed: Elapsed
    paused: bool
    waiting: Status | None
    reader_gone: bool


class SavedHost(NamedTuple):
    """All that the bytes of a saved host hold."""

    programs: Sequence[SavedProgram]
    groups: Sequence[tuple[Hashable, GroupQuota | None, float]]
    """Each group, its own quota or `None` for the default, and the seconds used of its allowance."""
    group_quota: GroupQuota
    spawned: int


def dump(host: HostCore) -> bytes:
    groups = host.groups
    uses = dict.fromkeys(groups.quotas, 0.0) | dict(groups.uses())
    for key in uses:
        if not isinstance(key, str | int):
            raise TypeError(
                f"the host cannot be saved, since its group {key!r:.60} is a "
                f"{type(key).__name__}; make every group a str, an int or None"
            )
    parts: list[bytes] = []
    quotas: dict[Quota, int] = {}
    sources: dict[Program, int] = {}
    known: dict[int, int] = {}  # the same by identity, since comparing two programs reads both
    records = []
    for job in host.live:
        # Programs that have not written to their playfield share one saved copy of it.
        state, source = job.state, None
        if not state.writable and (source := known.get(id(state.program))) is None:
            source = known[id(state.program)] = sources.setdefault(state.program, len(sources))
        parts.append(snapshot.dump(state, bare=source is not None))
        records.append(
            {
                "name": job.name,
                "group": job.group_key,
                "weight": job.weight,
                "quota": quotas.setdefault(state.quota, len(quotas)),
                "source": source,
                "paused": job.paused,
                "waiting": state.status if state.status in _WAITS else None,
                "stdout_closed": job.channel.reader_gone,
                "seconds": [job.cpu_time, *(Elapsed() if job.timers is None else job.timers.elapsed())],
                "renewed": [*state.quota_since, job.cpu_since],
            }
        )
    parts += [snapshot.dump(State(program, 0)) for program in sources]
    header = {
        "spawned": min(host.spawned, HIGHEST),
        "group_quota": asdict(groups.default),
        "groups": [
            [key, (own := groups.quotas.get(key)) and asdict(own), used] for key, used in uses.items()
        ],
        "quotas": list(map(asdict, quotas)),
        "programs": records,
        "sizes": list(map(len, parts)),
    }
    return HOST.pack([json.dumps(header, separators=(",", ":")).encode(), b"".join(parts)])


def load(data: bytes) -> SavedHost:
    version, (text, machines) = HOST.unpack(memoryview(data))
    with HOST.checking():
        header = check_type("its header", json.loads(bytes(text)), dict)
        records = check_type("programs", header["programs"], list)
        parts = cut(machines, [check_int("a size", size) for size in header["sizes"]])
        sources = [snapshot.load(part).program for part in parts[len(records) :]]
        quotas = [Quota(**fields) for fields in header["quotas"]]
        return SavedHost(
            [
                _load_program(record | _ASSUMED[version], part, sources, quotas)
                for record, part in zip(records, parts[: len(records)], strict=True)
            ],
            [
                (_key(key), None if quota is None else GroupQuota(**quota), _seconds(used))
                for key, quota, used in header["groups"]
            ],
            GroupQuota(**header["group_quota"]),
            snapshot.check_count("spawned", header["spawned"]),
        )


def _load_program(record: Any, part: memoryview, sources: list[Program], quotas: list[Quota]) -> SavedProgram:
    cpu_time, wall, idle, rest = map(_seconds, record["seconds"])
    steps, read, written = (snapshot.check_count("renewed", count) for count in record["renewed"][:-1])
    source = None if record["source"] is None else sources[check_int("source", record["source"])]
    return SavedProgram(
        state=snapshot.load(part, source),
        name=check_type("name", record["name"], str),
        group=None if record["group"] is None else _key(record["group"]),
        weight=check_weight(record["weight"]),
        quota=quotas[check_int("quota", record["quota"])],
        quota_since=(steps, read, written),
        cpu_since=_seconds(record["renewed"][-1]),
        cpu_time=cpu_time,
        elapsed=Elapsed(wall, idle, rest),
        paused=check_type("paused", record["paused"], bool),
        waiting=_WAITS[record["waiting"]],
        reader_gone=check_type("stdout_closed", record["stdout_closed"], bool),
    )


def _key(value: object) -> Hashable:
    if not isinstance(value, str | int):
        raise ValueError("a group is neither a string nor an integer")
    return value


def _seconds(value: object) -> float:
    if (seconds := check_number("a time", value)) == math.inf:
        raise ValueError("a time is infinite")
    return seconds
