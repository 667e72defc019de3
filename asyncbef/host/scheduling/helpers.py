"""The threads on which a host with `threads` takes several turns at once.

Native code runs without the GIL, so turns that spend their time there overlap. The scheduler hands them out
and waits for all of them within one pass of the event loop. So the application never sees a program in
mid-turn, and nothing else in the host needs a lock.

Threads that each came back for the GIL to read the clock would spend much of their time waiting for it. So
only the event loop's thread watches the clock, and the helpers run until it clears a flag.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from queue import SimpleQueue

Work = Callable[[], object]


class _Task:
    """One piece of work, and how it went."""

    __slots__ = ("done", "error", "seconds", "work")

    def __init__(self, work: Work) -> None:
        self.work, self.seconds = work, 0.0
        self.error: BaseException | None = None
        # A plain lock, released by another thread, is the quickest way to wake a thread.
        self.done = threading.Lock()
        self.done.acquire()


class _Helper:
    """One thread, which sleeps until it is given a task.

    All the state of a hand-off is in its task, so Ctrl-C between any two lines leaves the helper usable.
    """

    def __init__(self, stopwatch: Callable[[], float]) -> None:
        self._stopwatch = stopwatch
        self.tasks: SimpleQueue[_Task | None] = SimpleQueue()  # `None` ends the thread
        self.thread = threading.Thread(target=self._main, name="asyncbef turns", daemon=True)
        self.thread.start()

    def begin(self, work: Work) -> _Task:
        self.tasks.put(task := _Task(work))
        return task

    def _main(self) -> None:
        while (task := self.tasks.get()) is not None:
            started = self._stopwatch()
            try:
                task.work()
            except BaseException as error:
                task.error = error
            task.seconds = self._stopwatch() - started
            task.done.release()
            del task  # it would keep its program's memory until the next one came


class Helpers:
    """The helper threads of one scheduler. They start when they are first needed."""

    def __init__(self, most: int, stopwatch: Callable[[], float]) -> None:
        self._most, self._stopwatch = most, stopwatch
        self._helpers: list[_Helper] = []
        self.keep_going = bytearray(1)  # set while the caller of `run` does its own work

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
        try:
            self.keep_going[0] = 1
            tasks = [helper.begin(work) for helper, work in zip(self._helpers, others, strict=False)]
            started = self._stopwatch()
            own()
            self.keep_going[0] = 0
            seconds = self._stopwatch() - started
            for task in tasks:
                task.done.acquire()
        except BaseException:
            self._wait_until_idle()
            raise
        for task in tasks:
            if task.error is not None:
                raise task.error
        return [seconds, *(task.seconds for task in tasks)]

    def _wait_until_idle(self) -> None:
        try:
            self.keep_going[0] = 0
            for helper in self._helpers:
                helper.begin(list).done.acquire()
        except BaseException:  # even after Ctrl-C, no program may be left running behind the host's back
            self._wait_until_idle()
            raise

    def close(self) -> None:
        helpers, self._helpers = self._helpers, []
        for helper in helpers:
            helper.tasks.put(None)
        for helper in helpers:
            helper.thread.join()
