"""From a host's jobs and groups to a `SavedHost`, and back."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping

from ..core.calls import HostCall
from ..core.checks import wrong_type
from ..machine import new_driver
from .accounts.groups import NO_LIMITS, Groups
from .accounts.table import JobTable
from .jobs.job import Job
from .process import Process
from .saved import SavedGroup, SavedHost, SavedProgram
from .scheduling.backend import uninterruptible
from .spawn import Defaults, channel_for, to_functions

HostCalls = Mapping[str, HostCall]
CallsByName = HostCalls | Callable[[str], HostCalls | None] | None


def gather(jobs: Iterable[Job], groups: Groups, spawned: int) -> SavedHost:
    programs = [
        SavedProgram(job.state, job.name, job.group_key, job.weight, job.state.quota, job.progress())
        for job in jobs
    ]
    uses = dict.fromkeys(groups.quotas, 0.0) | dict(groups.uses())
    saved = [SavedGroup(key, groups.quotas.get(key), used) for key, used in uses.items()]
    return SavedHost(programs, saved, groups.default, spawned)


def bind(saved: SavedHost, calls: CallsByName) -> list[HostCalls | None]:
    """For each program, the calls that it was saved with. Any others would change what it does."""
    if not (calls is None or isinstance(calls, Mapping) or callable(calls)):
        raise wrong_type("calls", "a mapping, or a function from a program's name to one", calls)
    bound: list[HostCalls | None] = []
    for program in saved.programs:
        own = None
        if names := [call.name for call in program.state.calls.values()]:
            given = (calls(program.name) if callable(calls) else calls) or {}
            to_functions(given)
            if missing := [name for name in names if name not in given]:
                raise ValueError(
                    f"calls must bind {', '.join(map(repr, missing))}, which {program.name!r} was saved with"
                )
            own = {name: given[name] for name in names}
        bound.append(own)
    return bound


@uninterruptible
def carry_on(
    saved: SavedHost, bound: list[HostCalls | None], table: JobTable, defaults: Defaults
) -> tuple[Process, ...]:
    """All that can fail comes before anything changes."""
    groups = table.groups
    # What the restoring host has been told wins. Where it has been told nothing, no limit is lost.
    default = saved.group_quota if groups.default == NO_LIMITS else groups.default
    quotas = {key: quota for key, quota, _ in saved.groups if quota and key not in groups.quotas}
    before = {key: quota or saved.group_quota for key, quota, _ in saved.groups}
    for key, count in Counter(program.group for program in saved.programs).items():
        quota = quotas.get(key) or groups.quotas.get(key, default)
        # A group may have been over its cap when it was saved, if that had just been lowered.
        if key is not None and (groups.live(key) or quota != before.get(key)):
            groups.check_room(key, quota, count)

    groups.set_default(default)
    for key, quota in quotas.items():
        groups.set_quota(key, quota)
    for key, _, used in saved.groups:
        groups.recall_use(key, used)
    processes, pipes = [], channel_for(table.scheduler, None, None)
    for (state, name, key, weight, own, progress), calls in zip(saved.programs, bound, strict=True):
        driver = new_driver(state, defaults.limit(own), defaults.engine, calls)
        job = Job(driver, table, name, weight, defaults.yield_every, to_functions(calls), pipes, False)
        processes.append(Process(job, stdin_piped=True, stdout_piped=True))
        table.add(job, processes[-1], key)
        job.restore(progress)
    return tuple(processes)
