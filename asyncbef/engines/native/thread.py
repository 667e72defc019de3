"""The one background thread on which `auto` imports LLVM and compiles."""

from __future__ import annotations

import atexit
import logging
import os
import threading
import time
from collections import OrderedDict, deque
from collections.abc import Callable, Hashable
from functools import cache
from importlib.util import find_spec
from types import ModuleType

logger = logging.getLogger("asyncbef")

MAX_QUEUED = 64
MAX_QUEUED_PER_OWNER = 4
_EXIT_WAIT_SECONDS = 1.0
# For `lend_gil`, in seconds: how long to sleep, and the least time between sleeps. Importing LLVM is
# mostly Python code and happens once, so it gets a larger share.
_LOAN, _LOAN_WHILE_IMPORTING = (0.00005, 0.0005), (0.0004, 0.0001)

# Called on the compiler thread, with the `llvm` module.
Task = Callable[[ModuleType], None]


@cache
def is_installed() -> bool:
    return find_spec("llvmlite") is not None


def load_llvm() -> ModuleType:
    """Import LLVM, which is slow, and check that its code can run here."""
    from . import llvm

    llvm.check_usable()
    return llvm


class CompilerThread:
    """A background thread that runs LLVM, with a bounded queue of compiles.

    Each compile has an owner, such as a host's group. Owners are served round-robin, so that one's stream
    of new programs cannot keep another's waiting.
    """

    def __init__(self) -> None:
        self.usable = True
        self._llvm: ModuleType | None = None
        self._lent = 0.0
        self._reset()

    def _reset(self) -> None:
        self.in_llvm = threading.RLock()
        self._lock = threading.Lock()
        self._queues: OrderedDict[Hashable, deque[Task]] = OrderedDict()
        self._when_idle: deque[Task] = deque()
        self._queued = 0
        self._thread: threading.Thread | None = None

    @property
    def is_busy(self) -> bool:
        return self._thread is not None

    def lend_gil(self) -> None:
        """Sleep for a moment, so that the compiler thread can take the GIL, unless that was done lately.

        The thread needs the GIL briefly between its calls into LLVM. An event loop releases the GIL too
        often for CPython to force a switch, and too briefly for another thread to wake and take it. Native
        code need not call this, as it runs without the GIL.
        """
        pause, interval = _LOAN if self._llvm else _LOAN_WHILE_IMPORTING
        if self._thread is not None and time.perf_counter() - self._lent >= interval:
            time.sleep(pause)
            self._lent = time.perf_counter()

    def has_room(self, owner: Hashable) -> bool:
        waiting = len(self._queues.get(owner, ()))
        # Half of the queue is kept for owners with nothing in it.
        limit = MAX_QUEUED // 2 if waiting else MAX_QUEUED
        return self.usable and waiting < MAX_QUEUED_PER_OWNER and self._queued < limit and is_installed()

    def submit(self, owner: Hashable, task: Task) -> bool:
        with self._lock:
            if not self.has_room(owner):
                return False
            self._queues.setdefault(owner, deque()).append(task)
            self._queued += 1
        self.start()
        return True

    def submit_when_idle(self, task: Task) -> None:
        """For work that no one program is waiting for. It goes after all that is queued."""
        if self.usable and is_installed():
            self._when_idle.append(task)
            self.start()

    def start(self) -> None:
        """Start the thread, which loads LLVM if need be and ends when it has no more to do."""
        with self._lock:
            if self._thread is None and (self._queued or self._when_idle):
                self._thread = threading.Thread(target=self._work, name="asyncbef compiler", daemon=True)
                try:
                    self._thread.start()
                except RuntimeError as error:
                    self._thread = None
                    self._give_up(error)

    def join(self) -> None:
        while (thread := self._thread) is not None:
            thread.join()

    def _next(self) -> Task | None:
        with self._lock:
            if not self.usable or not (self._queues or self._when_idle):
                self._thread = None
                return None
            if not self._queues:
                return self._when_idle.popleft()
            owner, tasks = self._queues.popitem(last=False)
            if len(tasks) > 1:
                self._queues[owner] = tasks
            self._queued -= 1
            return tasks.popleft()

    def _work(self) -> None:
        try:
            with self.in_llvm:
                self._llvm = self._llvm or load_llvm()
        except Exception as error:
            self._give_up(error)
        while self._run_next():
            pass

    def _run_next(self) -> bool:
        # A fork waits for this lock, so the child finds every task either finished or still in the queue.
        with self.in_llvm:
            if (task := self._next()) is None:
                return False
            assert self._llvm is not None
            try:
                task(self._llvm)
            except Exception:
                logger.warning(
                    "a compile failed, so its programs carry on as before, or in Python", exc_info=True
                )
            del task
        return True

    def _give_up(self, error: Exception) -> None:
        self.usable = False
        logger.warning("native code cannot be used here, so programs run in Python: %s", error)

    def close(self) -> None:
        """At exit, drop the queue, but let the one compile under way finish.

        The C runtime is about to destroy LLVM's global tables, and a thread still using them would
        crash the process. The lock is kept, so that no other compile can start.
        """
        self.usable = False
        if self._llvm is not None:
            self.in_llvm.acquire(timeout=_EXIT_WAIT_SECONDS)


compiler_thread = CompilerThread()
atexit.register(compiler_thread.close)
if hasattr(os, "register_at_fork"):
    # A child would inherit llvmlite's lock held by a thread that it does not have.
    os.register_at_fork(
        before=lambda: compiler_thread.in_llvm.acquire(),
        after_in_parent=lambda: compiler_thread.in_llvm.release(),
        after_in_child=compiler_thread._reset,
    )
