"""What each group of a host may use, and has used."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from functools import partial
from typing import TypeVar

from ..core.checks import wrong_type
from ..core.quota import GroupQuota
from ..loop import uninterruptible
from .scheduling.heap import Entry
from .scheduling.runqueue import TURN
from .scheduling.scheduler import Scheduler
from .stats import Totals

T = TypeVar("T")
NO_LIMITS = GroupQuota()
# A group with no programs and a full allowance could be forgotten. So many are kept for `Host.stats`.
_KEPT_IDLE = 1000
# A wait of fewer seconds than this counts as over, or rounding could keep it from ever ending.
_INSTANT = 1e-6
# Every run costs up to this many seconds outside its turns. Such work counts against the share alone, so
# that an ordinary program takes just its own `cpu_time` from the allowance.
_ROUTINE = 100e-6


def check_group(group: Hashable) -> Hashable:
    try:
        hash(group)
    except TypeError:
        raise wrong_type("group", "hashable", group) from None
    return group


class Account:
    """What one group has used. Its allowance is a leaky bucket.

    CPU time adds to `used`, which drains at a steady rate. While `used` has reached the allowance the group
    is `dry`, and its programs get no turns.
    """

    def __init__(self, key: Hashable, quota: GroupQuota, groups: Groups) -> None:
        self.key, self.quota, self._groups = key, quota, groups
        self.used, self._stamp = 0.0, groups.now()
        self.dry = False
        self.timer: Entry | None = None
        self.members = 0  # its jobs and chores in the run queue
        self.live = 0  # the jobs that have no outcome yet
        self.totals = Totals()

    @property
    def allowance(self) -> float:
        return math.inf if self.quota.cpu_time is None else self.quota.cpu_time

    def drain(self) -> float:
        """Bring `used` up to date, and return it."""
        now, allowance = self._groups.now(), self.allowance
        if self.used:
            drained = (now - self._stamp) * allowance / self.quota.period
            self.used = 0.0 if allowance == math.inf or drained > self.used else self.used - drained
        self._stamp = now
        return self.used

    def restamp(self) -> None:
        self._stamp = self._groups.now()

    def time_until(self, used: float) -> float:
        """The seconds until it has drained to this."""
        if self.used <= used:
            return 0.0
        rate = self.allowance / self.quota.period
        seconds = (self.used - used) / rate if rate else math.inf
        return seconds if seconds > _INSTANT else 0.0

    def seconds_left(self) -> float | None:
        return None if self.quota.cpu_time is None else max(self.allowance - self.drain(), 0.0)

    def spend(self, seconds: float) -> None:
        if (allowance := self.quota.cpu_time) is not None:
            self.used = self.drain() + seconds
            if self.used >= allowance and not self.dry:
                self._groups.review(self)


@uninterruptible
class Groups:
    """The accounts of a host's groups. One is kept while it has members, or use that has not drained."""

    def __init__(self, default: GroupQuota) -> None:
        self.default = default
        self.quotas: dict[Hashable, GroupQuota] = {}  # those set for one group
        self.now: Callable[[], float] = lambda: 0.0
        self._accounts: dict[Hashable, Account] = {}
        self._idle: OrderedDict[Hashable, None] = OrderedDict()
        self._scheduler: Scheduler | None = None

    def attach(self, scheduler: Scheduler) -> None:
        """The host has been opened, perhaps on another event loop with another clock."""
        accounts = list(self._accounts.values())
        for account in accounts:
            account.drain()
        self._scheduler, self.now = scheduler, scheduler.now
        for account in accounts:
            account.restamp()
            self.review(account)

    def detach(self) -> None:
        self._scheduler = None
        for account in self._accounts.values():
            account.timer = None

    def quota_of(self, key: Hashable) -> GroupQuota:
        return self.quotas.get(key, self.default)

    def set_quota(self, key: Hashable, quota: GroupQuota | None) -> None:
        if quota is None:
            self.quotas.pop(key, None)
        else:
            self.quotas[key] = quota
        if (account := self._accounts.get(key)) is not None:
            account.drain()
            account.quota = self.quota_of(key)
            self.review(account)

    def set_default(self, quota: GroupQuota) -> None:
        self.default = quota
        for key in self._accounts.keys() - self.quotas.keys():
            self.set_quota(key, None)

    def live(self, key: Hashable) -> int:
        return account.live if (account := self._accounts.get(key)) is not None else 0

    def account_of(self, key: Hashable) -> Account:
        """A group's account, for reading. One that has none is shown an unused one."""
        return self._accounts.get(key) or Account(key, self.quota_of(key), self)

    def open(self, key: Hashable) -> Account:
        """Find or make an account. `join` or `review` must follow, or it would never be forgotten."""
        if (account := self._accounts.get(key)) is None:
            account = self._accounts[key] = Account(key, self.quota_of(key), self)
        return account

    def recall_use(self, key: Hashable, seconds: float) -> None:
        """Restore a saved use. It is not added, since it may have been saved from this very account."""
        account = self.open(key)
        account.spend(max(seconds - account.drain(), 0.0))
        self.review(account)

    def at_cost_of(self, key: Hashable, work: Callable[[], T]) -> T:
        """Do work for a group outside its turns, such as making a result. It pays even if the work fails."""
        scheduler = self._scheduler
        # What a turn, a host call or a stream does is paid for already. Another thread holds nobody up.
        if key is None or not scheduler or scheduler.current is not None or not scheduler.is_on_own_thread():
            return work()
        started = scheduler.stopwatch()
        try:
            return work()
        finally:
            self._charge(scheduler, key, scheduler.stopwatch() - started)

    def _charge(self, scheduler: Scheduler, key: Hashable, seconds: float) -> None:
        scheduler.queue.charge_group(key, seconds)
        if seconds > _ROUTINE and self.quota_of(key).cpu_time is not None:
            account = self.open(key)
            account.spend(seconds)
            if not account.members:
                self.review(account)

    def join(self, account: Account) -> None:
        """A job or a chore has been enrolled in the run queue."""
        account.members += 1
        if account.members == 1:
            self.review(account)

    def leave(self, account: Account) -> None:
        account.members -= 1
        if not account.members:
            self.review(account)

    def review(self, account: Account) -> None:
        """Tell the run queue whether the group may run, and set a timer for when that will change."""
        if (scheduler := self._scheduler) is None:
            return
        if account.timer is not None:
            scheduler.cancel_call(account.timer)
            account.timer = None
        self._idle.pop(account.key, None)
        used, allowance = account.drain(), account.allowance
        if account.members:
            # A dry group waits until it has a whole turn's time, or each short reply would need a timer.
            wait = account.time_until(allowance - min(TURN, allowance / 2)) if allowance else math.inf
            account.dry = bool(wait) and (account.dry or used >= allowance)
            scheduler.queue.adjust_group(account.key, account.quota.weight, account.dry)
            scheduler.wake()
            wait = wait if account.dry else math.inf
        elif not (wait := account.time_until(0.0)):
            self._idle[account.key], wait = None, math.inf
            if len(self._idle) > _KEPT_IDLE:
                del self._accounts[self._idle.popitem(last=False)[0]]
        if wait != math.inf:
            account.timer = scheduler.call_at(self.now() + wait, partial(self._expire, account))

    def _expire(self, account: Account) -> None:
        account.timer = None
        self.review(account)

    def uses(self) -> Iterator[tuple[Hashable, float]]:
        """Each group that has programs or has used some of its allowance, and how much."""
        return (
            (key, account.used) for key, account in self._accounts.items() if account.drain() or account.live
        )
