"""Carrying on a saved host's programs and groups in a host."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping

from ..core.calls import HostCalls
from ..core.checks import wrong_type
from ..engines.reference.transfers import must_wait
from ..loop import uninterruptible
from ..machine import new_driver
from .groups import NO_LIMITS
from .host_core import HostCore
from .jobs.job import Job
from .process import Process, job_of
from .saved import SavedHost, SavedProgram
from .spawn import check_calls, select_calls

CallsByName = HostCalls | Callable[[str], HostCalls | None] | None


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
