"""An event that can be used again."""

import anyio


class Wakeup:
    """A condition variable with no lock. Waiters test in a loop, and `notify` needs no current task."""

    __slots__ = ("_event",)

    def __init__(self) -> None:
        self._event: anyio.Event | None = None  # None while nobody waits

    @property
    def has_waiters(self) -> bool:
        return self._event is not None

    def next(self) -> anyio.Event:
        """The event that the next `notify` sets."""
        if self._event is None:
            self._event = anyio.Event()
        return self._event

    def notify(self) -> None:
        if self._event is not None:
            self._event.set()
            self._event = None
