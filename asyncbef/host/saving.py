"""From a host's jobs and groups to a `SavedHost`, and back."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping

from ..core.calls import HostCalls
from ..core.checks import wrong_type
from ..core.status import NEEDS_INPUT, NEEDS_OUTPUT
from ..engines.reference.transfers import must_wait
from ..loop import uninterruptible
from ..machine import new_driver
from .groups import NO_LIMITS
from .host_core import HostCore
from .jobs.job import Job
from .jobs.timers import Elapsed
from .process import Process, job_of
from .saved import SavedGroup, SavedHost, SavedProgram
from .spawn import check_calls, select_calls

CallsByName = HostCalls | Callable[[str], HostCalls | None] | None


def gather(core: HostCore) -> SavedHost:
    groups = core.groups
    uses = dict.fromkeys(groups.quotas, 0.0) | dict(groups.uses())
    saved = [SavedGroup(key, groups.quotas.get(key), used) for key, used in uses.items()]
    return SavedHost(list(map(_save, core.live)), saved, groups.default, core.spawned)


def _save(job: Job) -> SavedProgram:
    status = job.state.status
    return SavedProgram(
        state=job.state,
        name=job.name,
        group=job.group_key,
        weight=job.weight,
        quota=job.state.quota,
        quota_since=job.state.quota_since,
        cpu_since=job.cpu_since,
        cpu_time=job.cpu_time,
        elapsed=Elapsed() if job.timers is None else job.timers.elapsed(),
        paused=job.paused,
        waiting=status if status is NEEDS_INPUT or status is NEEDS_OUTPUT else None,
        reader_gone=job.channel.reader_gone,
    )


def _bind(saved: SavedHost, calls: CallsByName) -> list[HostCalls]:
    if not (calls is None or isinstance(calls, Mapping) or callable(calls)):
        raise wrong_type("calls", "a mapping, or a function from a program's name to one", calls)
    bound: list[HostCalls] = []
    for program in saved.programs:
        given = (calls(program.name) if callable(calls) else calls) if program.state.calls else None
        bound.append(select_calls(check_calls(given or None) or {}, program.state, repr(program.name)))
    return bound


@uninterruptible
def restore(core: HostCore, saved: SavedHost, calls: CallsByName) -> tuple[Process, ...]:
    """All that can fail comes before anything changes."""
    groups, defaults = core.groups, core.defaults
    bound = _bind(saved, defaults.calls if calls is None else calls)
    # The restoring host's own group quotas win. Where it has none, the saved ones apply.
    default = saved.group_quota if groups.default == NO_LIMITS else groups.default
    quotas = {key: quota for key, quota, _ in saved.groups if quota and key not in groups.quotas}
    before = {key: quota or saved.group_quota for key, quota, _ in saved.groups}
    joining = {}
    for key, count in Counter(program.group for program in saved.programs).items():
        quota = quotas.get(key) or groups.quotas.get(key, default)
        # A group can be over its limit when it is saved, if that has just been lowered. It may stay so.
        if key is not None and (groups.live(key) or quota != before.get(key)):
            joining[key] = count, quota
    core.admit(len(saved.programs), joining)

    groups.set_default(default)
    for key, quota in quotas.items():
        groups.set_quota(key, quota)
    for key, _, used in saved.groups:
        groups.recall_use(key, used)
    processes, pipes = [], core.channel_for(None, None)
    for program, own in zip(saved.programs, bound, strict=True):
        driver = new_driver(program.state, defaults.limit(program.quota), defaults.engine, own)
        program.state.set_quota(program.state.quota, program.quota_since)
        process = core.add(driver, own, pipes, name=program.name, group=program.group, weight=program.weight)
        _resume(job_of(process), program)
        processes.append(process)
    core.spawned = max(core.spawned + len(processes), saved.spawned)
    return tuple(processes)


def _resume(job: Job, saved: SavedProgram) -> None:
    """Put a job that has just been started where it was when it was saved."""
    if job.ending is None:
        job.cpu_time = job.first_cpu_time = saved.cpu_time
        job.start_clocks(saved.cpu_since)
        job.paused = saved.paused
        if saved.reader_gone:
            job.channel.close_pipe()
        # Saved data may be wrong, and a program that waited for nothing would never be woken.
        if saved.waiting is not None and must_wait(job.state, saved.waiting):
            job.state.stop(saved.waiting)
        job.update_phase(False)
    if job.ending is None and job.timers is not None:
        job.timers.backdate(saved.elapsed)
