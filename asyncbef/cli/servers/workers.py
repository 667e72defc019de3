"""The supervisor, which runs a server in several processes for `--workers`.

The workers stay in the supervisor's process group, so a shell's job control reaches them. The supervisor
stops them by closing a pipe, which also happens if it is killed.
"""

from __future__ import annotations

import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Callable
from multiprocessing.connection import wait
from multiprocessing.process import BaseProcess

import click

from ...net.policy import logger
from ..shared.console import EXIT_HALTED, EXIT_INTERRUPTED, EXIT_USAGE, complain
from .signals import GRACE, on_stop_signal, stop_signals

assert sys.platform != "win32"  # it cannot fork

# Serves as the worker of this number, on this socket, until a signal comes.
Work = Callable[[int, socket.socket], int]

# A worker is started at most this often, in seconds, and is killed if it takes this long to stop.
_RESTART_SECONDS, _STOP_SECONDS = 1.0, GRACE + 5


class Supervisor:
    """The parent process, which starts the workers, replaces any that dies, and stops them.

    It keeps every socket open, so clients wait for a dead worker's replacement and are not refused.
    """

    def __init__(self, work: Work, sockets: list[socket.socket]) -> None:
        self._work, self._sockets = work, sockets
        self._workers: dict[int, BaseProcess] = {}
        self._next_start = [0.0] * len(sockets)  # the earliest time for each worker
        self._signals: list[int] = []
        # Only this process keeps the writing end, so the workers see it close however this process dies.
        self._stop_pipe = os.pipe()

    def run(self, on_ready: Callable[[], None]) -> int:
        with on_stop_signal(self._signals.append):
            on_ready()
            while not self._signals:
                self._start_missing()
                self._wait()
            self._stop_all()
        return EXIT_INTERRUPTED if self._signals[0] == signal.SIGINT else EXIT_HALTED

    def _wait(self) -> bool:
        """Wait a moment, or until a worker ends. Return whether any was running."""
        running = [worker.sentinel for worker in self._workers.values() if worker.is_alive()]
        wait(running, 0.1)
        return bool(running)

    def _stop_all(self) -> None:
        os.close(self._stop_pipe[1])
        for listener in self._sockets:
            listener.close()
        deadline = time.monotonic() + _STOP_SECONDS
        while time.monotonic() < deadline and signal.SIGINT not in self._signals[1:]:
            if not self._wait():
                break
        for worker in self._workers.values():
            worker.kill()
            worker.join()

    def _start_missing(self) -> None:
        # Until a new worker has dropped this process's handlers, a signal to it would be lost.
        signal.pthread_sigmask(signal.SIG_BLOCK, stop_signals())
        for index in range(len(self._sockets)) if not self._signals else ():
            if (worker := self._workers.get(index)) is not None and not worker.is_alive():
                logger.warning(
                    "worker %d ended with status %s, and will be replaced", index + 1, worker.exitcode
                )
                del self._workers[index]
            if index not in self._workers and time.monotonic() >= self._next_start[index]:
                worker = multiprocessing.get_context("fork").Process(target=self._run_worker, args=(index,))
                worker.start()
                self._workers[index], self._next_start[index] = worker, time.monotonic() + _RESTART_SECONDS
                logger.info("worker %d is process %s", index + 1, worker.pid)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, stop_signals())

    def _run_worker(self, index: int) -> None:
        os.close(self._stop_pipe[1])
        for other in set(self._sockets) - {self._sockets[index]}:
            other.close()
        threading.Thread(target=self._stop_when_pipe_closes, daemon=True).start()
        for number in stop_signals():
            signal.signal(number, signal.SIG_DFL)
        # SIGINT stays blocked: a terminal sends Ctrl-C to the whole group, and the supervisor acts on it.
        signal.pthread_sigmask(signal.SIG_UNBLOCK, set(stop_signals()) - {signal.SIGINT})
        try:
            sys.exit(self._work(index, self._sockets[index]))
        except click.ClickException as error:
            complain(error.message)
            sys.exit(EXIT_USAGE)

    def _stop_when_pipe_closes(self) -> None:
        os.read(self._stop_pipe[0], 1)
        os.kill(os.getpid(), signal.SIGTERM)
        time.sleep(_STOP_SECONDS)
        os.kill(os.getpid(), signal.SIGKILL)
