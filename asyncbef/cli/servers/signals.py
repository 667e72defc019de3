"""The signals that stop a server.

The first signal starts the grace period, and only a further SIGINT cuts it short. The others often come
twice: a closing terminal and its shell each send SIGHUP, and a worker may get SIGTERM with its whole process
group just before its supervisor stops it.
"""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager

# The seconds that running programs get after a signal to stop.
GRACE = 2


def stop_signals() -> tuple[signal.Signals, ...]:
    """SIGINT, SIGTERM and SIGHUP. The last is left out on Windows, and where `nohup` ignores it."""
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:
        return signal.SIGINT, signal.SIGTERM, signal.SIGHUP
    return signal.SIGINT, signal.SIGTERM


@contextmanager
def on_stop_signal(handler: Callable[[int], None]) -> Iterator[None]:
    """Call `handler` for each stop signal. After the block, ignore them, so that cleanup can finish."""
    numbers = stop_signals()
    for number in numbers:
        signal.signal(number, lambda received, _: handler(received))
    try:
        yield
    finally:
        for number in numbers:
            signal.signal(number, signal.SIG_IGN)
