"""The standard streams, used so that waiting on one never blocks the event loop.

On Windows, only sockets can be waited on, so a worker thread reads and writes. Pipes and files carry exact
bytes there too. A console carries text, which Python's own streams convert to and from UTF-8.
"""

import codecs
import errno
import os
import select
import stat
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import suppress

import anyio
from anyio import to_thread

EXIT_HALTED, EXIT_FAULTED, EXIT_USAGE, EXIT_QUOTA, EXIT_INTERRUPTED = 0, 1, 2, 3, 130

_STDIN, _STDOUT = 0, 1
_READ_SIZE = 64 * 1024
# A pipe that reports room takes this much without blocking.
_WRITE_SIZE = getattr(select, "PIPE_BUF", 512)


def report(line: str, end: str = "\n") -> None:
    if sys.stderr is not None:
        with suppress(OSError):
            print(line, end=end, file=sys.stderr, flush=True)


def complain(message: str) -> None:
    report(f"asyncbef: {message}")


def has_piped_input() -> bool:
    """Whether standard input is a file or a pipe with something in it. It reads nothing."""
    with suppress(OSError, ValueError):
        if stat.S_ISREG((info := os.fstat(_STDIN)).st_mode):
            return info.st_size > 0
        if stat.S_ISFIFO(info.st_mode) and sys.platform != "win32":
            import fcntl
            import termios

            return any(fcntl.ioctl(_STDIN, termios.FIONREAD, bytes(4)))
    return False


async def read_stdin(on_wait: Callable[[], None]) -> AsyncIterator[bytes]:
    while sys.stdin is not None:
        on_wait()
        if sys.platform == "win32":
            chunk = await to_thread.run_sync(_read_on_windows, abandon_on_cancel=True)
        else:
            # Wait only if it is not ready. A regular file is always ready, and epoll would refuse it.
            if not select.select([_STDIN], [], [], 0)[0]:
                await anyio.wait_readable(_STDIN)
            chunk = os.read(_STDIN, _READ_SIZE)
        if not chunk:
            return
        yield chunk


def _read_on_windows() -> bytes:
    if os.isatty(_STDIN):
        return sys.stdin.buffer.readline().replace(b"\r\n", b"\n")
    return os.read(_STDIN, _READ_SIZE)


class Stdout:
    """Standard output as an async sink, which several programs can share."""

    def __init__(self, on_write: Callable[[], None]) -> None:
        self._on_write = on_write
        self._lock = anyio.Lock(fast_acquire=True)
        self._mid_line = False
        # A Windows console needs whole characters, and a program may write one byte at a time.
        self._decoder = codecs.getincrementaldecoder("utf-8")("replace")

    async def send(self, data: bytes) -> None:
        if sys.stdout is None:
            raise BrokenPipeError("standard output is closed")
        rest = memoryview(data)
        async with self._lock:
            while rest:
                if sys.platform != "win32" and not select.select([], [_STDOUT], [], 0)[1]:
                    await anyio.wait_writable(_STDOUT)
                self._on_write()
                if sys.platform == "win32":
                    count = await to_thread.run_sync(self._write_on_windows, rest, abandon_on_cancel=True)
                else:
                    count = os.write(_STDOUT, rest[:_WRITE_SIZE])
                self._mid_line, rest = rest[count - 1] != ord("\n"), rest[count:]

    def _write_on_windows(self, data: memoryview) -> int:
        if os.isatty(_STDOUT):
            sys.stdout.buffer.write(self._decoder.decode(data).encode())
            sys.stdout.buffer.flush()
            return len(data)
        try:
            return os.write(_STDOUT, data)
        except OSError as error:  # Windows gives EINVAL for a pipe whose reader has gone
            raise BrokenPipeError() if error.errno == errno.EINVAL else error from None

    def end_line(self, *, after_interrupt: bool = False) -> None:
        """On a terminal, keep what comes next off the program's last line, and off the echo of Ctrl-C."""
        mid_line = after_interrupt or (self._mid_line and os.isatty(_STDOUT))
        if mid_line and sys.stderr is not None and sys.stderr.isatty():
            report("")
