"""The threads on which a host with `threads` takes several turns at once.

Native code runs without the GIL, so turns that spend their time there overlap. The scheduler hands them out
and waits for all of them within one pass of the event loop. So the application never sees a program in
mid-turn, and nothing else in the host needs a lock.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence

Work = Callable[[], object]


class _Helper:
    """One thread, which sleeps until it is given work."""

    def __init__(self, stopwatch: Callable[[], float]) -> None:
        self._stopwatch = stopwatch
        self._work: Work | None = None
        self.seconds = 0.0
        self.error: BaseException | None = None
        # Plain locks, each released by the other side, are the quickest way to wake a thread.
        self._begun, self._done = threading.Lock(), threading.Lock()
        self._begun.acquire()
        self.thread = threading.Thread(target=self._main, name="asyncbef turns", daemon=True)
        self.thread.start()

    def begin(self, work: Work | None) -> None:
        """`None` ends the thread."""
        self._done.acquire()
        self._work = work
        self._begun.release()

    def wait(self) -> None:
        with self._done:
            pass

    def _main(self) -> None:
        while self._begun.acquire() and self._work is not None:
            started = self._stopwatch()
            try:
                self._work()
            except BaseException as error:
                self.error = error
            self._work, self.seconds = None, self._stopwatch() - started
            self._done.release()


class Helpers:
    """The helper threads of one scheduler. They start when they are first needed."""

    def __init__(self, most: int, stopwatch: Callable[[], float]) -> None:
        self._most, self._stopwatch = most, stopwatch
        self._helpers: list[_Helper] = []

    def has_room(self, count: int) -> bool:
        """Whether there is a helper for each of `count` pieces of work. It starts one if it can."""
        if self._helpers and not self._helpers[0].thread.is_alive():  # this process has been forked
            self._helpers.clear()
        if len(self._helpers) < count <= self._most:
            try:
                self._helpers.append(_Helper(self._stopwatch))
            except RuntimeError:  # the system allows no more threads
                self._most = len(self._helpers)
        return count <= len(self._helpers)

    def run(self, own: Work, others: Sequence[Work]) -> list[float]:
        """Do `own` here, and meanwhile each of the others on a helper. Return the seconds of each."""
        helpers = self._helpers[: len(others)]
        try:
            for helper, work in zip(helpers, others, strict=True):
                helper.begin(work)
            started = self._stopwatch()
            own()
            seconds = self._stopwatch() - started
        finally:
            _wait_for(helpers)
        for helper in helpers:
            if (error := helper.error) is not None:
                helper.error = None
                raise error
        return [seconds, *(helper.seconds for helper in helpers)]

    def close(self) -> None:
        helpers, self._helpers = self._helpers, []
        for helper in helpers:
            helper.begin(None)
            helper.thread.join()


def _wait_for(helpers: Sequence[_Helper]) -> None:
    try:
        for helper in helpers:
            helper.wait()
    except BaseException:  # even after Ctrl-C, no program may be left running behind the host's back
        _wait_for(helpers)
        raise
