"""What stands behind a `Host`, for the package's own layers: its settings, its programs and its figures."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Literal, NoReturn, get_args

from ..core.errors import HostFullError
from ..core.quota import GroupQuota
from .accounts.groups import Groups
from .accounts.table import JobTable
from .accounts.totals import Totals
from .scheduling.backend import uninterruptible
from .scheduling.histogram import Histogram
from .spawn import Defaults

RefusalCause = Literal["busy", "client_limit", "origin", "bad_request", "too_large", "timeout"]


@uninterruptible
class HostCore:
    """The inside of one host. It admits programs, and counts all who are turned away."""

    def __init__(self, defaults: Defaults, group_quota: GroupQuota, max_programs: int | None) -> None:
        self.defaults, self.groups, self._max_programs = defaults, Groups(group_quota), max_programs
        self.table: JobTable | None = None  # None while the host is closed
        self.spawned = 0  # for default names
        self.ended = Totals()
        self.refusals: dict[RefusalCause, int] = dict.fromkeys(get_args(RefusalCause), 0)
        self.lateness = Histogram()

    def open_table(self) -> JobTable:
        if self.table is None:
            raise RuntimeError("this Host is not open; use it inside `async with Host() as host:`")
        return self.table

    def table_to_change(self) -> JobTable:
        """As `open_table`, but only on the event loop's thread."""
        table = self.open_table()
        table.scheduler.check_thread()
        return table

    def has_room(self, count: int = 1) -> bool:
        table, most = self.table, self._max_programs
        return table is not None and (most is None or len(table.live) + count <= most)

    def admit(self, count: int, groups: Mapping[Hashable, tuple[int, GroupQuota]]) -> None:
        """Raise `HostFullError` unless `count` programs fit, with so many for each group under its quota."""
        for key, (joining, quota) in groups.items():
            if quota.programs is not None and self.groups.live(key) + joining > quota.programs:
                self._refuse(
                    "client_limit",
                    f"group {key!r} is full, with programs={quota.programs}; "
                    "wait for one of its programs to end, or raise its GroupQuota",
                )
        if not self.has_room(count):
            self._refuse(
                "busy",
                f"the host is full, with max_programs={self._max_programs}; "
                "wait for a program to end, or raise the limit",
            )

    def _refuse(self, cause: RefusalCause, message: str) -> NoReturn:
        self.count_refusal(cause)
        raise HostFullError(message)

    def count_refusal(self, cause: RefusalCause) -> None:
        self.refusals[cause] += 1

    def totals(self) -> Totals:
        """With the live programs. Asked from another thread, it may miss one that is just ending."""
        return self.ended.plus(table.uncounted() if (table := self.table) else ())
