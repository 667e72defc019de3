"""What `run` shows of a program while it goes: the status line, and the trace."""

from __future__ import annotations

import os
import sys
from collections.abc import Callable
from contextlib import suppress

import anyio

from ...core.counter import unpack
from ...core.hints import advice_of, hints_of
from ...core.instructions import DIRECTION_NAMES, is_visible
from ...core.state import State
from ...machine import Machine, unwrap
from .console import report
from .messages import with_options

SILENT_SECONDS, _REFRESH_SECONDS = 2.0, 0.25
_STDERR = 2
_STD_ERROR_HANDLE, _ENABLE_VIRTUAL_TERMINAL_PROCESSING = -12, 4  # from the Windows API
_SHOWN_VALUES = 8
# Terminal codes that draw on the line below the cursor, scrolling if need be, and then move the cursor back,
# so that the program's output continues where it was.
_DRAW_BELOW = "\x1bD\x1b[A\x1b7\x1b[B\r{}\x1b[K\x1b8"
_ERASE_BELOW = "\x1b7\x1b[B\r\x1b[K\x1b8"


class StatusLine:
    """One line on a terminal, for a run that has been silent for a while."""

    def __init__(self, with_hints: bool) -> None:
        self._with_hints = with_hints
        self._shown = False
        self._silent_since = anyio.current_time()

    def hide(self) -> None:
        """Call it before anything else can reach the terminal."""
        self._silent_since = anyio.current_time()
        if self._shown:
            self._shown = False
            report(_ERASE_BELOW, end="")

    async def keep_updated(self, running: Callable[[], tuple[str, State] | None]) -> None:
        """Redraw until cancelled. `running` gives a computing program's prefix and state, or `None`."""
        if not _enable_terminal_codes():
            return
        last: State | None = None
        steps, time = 0, 0.0
        try:
            while True:
                await anyio.sleep(_REFRESH_SECONDS)
                if (current := running()) is None or not _in_foreground():
                    self.hide()
                    continue
                (prefix, state), now = current, anyio.current_time()
                if state is last and now - self._silent_since >= SILENT_SECONDS:
                    self._show(prefix, state, (state.steps - steps) / (now - time))
                last, steps, time = state, state.steps, now
        finally:
            self.hide()

    def _show(self, prefix: str, state: State, speed: float) -> None:
        text = f"{prefix}{_short(state.steps)} steps, {_short(speed)}/s, at {state.position}"
        if self._with_hints and (hints := hints_of(state, cut_short=True)):
            text += f"; hint: {with_options(advice_of(hints[0]))}"
        # Keep to ASCII, whose width is known, since a line that wrapped could not be erased.
        text = text.encode("ascii", "replace").decode()
        room = (os.get_terminal_size(_STDERR).columns or 80) - 1
        self._shown = True
        report(_DRAW_BELOW.format(text if len(text) <= room else text[: max(room - 3, 0)] + "..."), end="")


def _enable_terminal_codes() -> bool:
    """Return whether standard error takes them. A Windows console has to be asked, and an old one refuses."""
    if sys.platform == "win32":
        from ctypes import byref, c_ulong, windll

        handle, mode = windll.kernel32.GetStdHandle(_STD_ERROR_HANDLE), c_ulong()
        windll.kernel32.GetConsoleMode(handle, byref(mode))
        return bool(windll.kernel32.SetConsoleMode(handle, mode.value | _ENABLE_VIRTUAL_TERMINAL_PROCESSING))
    return os.isatty(_STDERR) and os.environ.get("TERM") != "dumb"


def _in_foreground() -> bool:
    with suppress(OSError):
        return sys.platform == "win32" or os.tcgetpgrp(_STDERR) == os.getpgrp()
    return True


def _short(count: float) -> str:
    for size, unit in (1e12, "T"), (1e9, "G"), (1e6, "M"), (1e3, "k"):
        if count >= size:
            return f"{count / size:.1f}{unit}"
    return f"{count:.0f}"


def trace_steps(machine: Machine, prefix: str = "") -> None:
    """Have the machine print one line for each step, with the stack before that step."""
    driver = unwrap(machine)[0]
    state, traced = driver.state, -1

    def trace() -> None:
        nonlocal traced
        if traced == state.steps:  # it has had to wait, and is trying again
            return
        traced = state.steps
        cell, direction, quoting = unpack(state.pc)
        value, stack = state.cells[cell], state.stack
        shown = chr(value) if value == ord(" ") or is_visible(value, state.dialect.unicode) else f"<{value}>"
        top = ["..."] * (len(stack) > _SHOWN_VALUES) + [str(value) for value in stack[-_SHOWN_VALUES:]]
        where = f"{state.position!s:8} {DIRECTION_NAMES[direction]:5}"
        report(f"{prefix}{traced + 1:6} {where} {shown} [{' '.join(top)}]{' in a string' * quoting}")

    driver.trace(trace)
