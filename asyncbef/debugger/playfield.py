"""How a program's playfield, values and output are shown. None of it may act on the terminal."""

from __future__ import annotations

from typing import ClassVar

from rich.cells import cell_len
from rich.segment import Segment
from rich.style import Style
from textual import events
from textual.binding import Binding, BindingType
from textual.geometry import Region, Size, Spacing
from textual.message import Message
from textual.scroll_view import ScrollView
from textual.strip import Strip

from .session import Session

COUNTER = Style(color="#000000", bgcolor="#a6e22e", bold=True)
BREAKPOINT = Style(color="#ffffff", bgcolor="#c0203a")
CHANGED = Style(bgcolor="#2b4a8b")
CURSOR = Style(underline=True, bgcolor="#5a5a5a")
ARROWS = {(1, 0): "→", (-1, 0): "←", (0, -1): "↑", (0, 1): "↓"}

STRING = "#e6db74"
INERT = "#808080"
# Each kind of instruction, with its colour.
KINDS = {
    "flow": ("><^v#", "#66d9ef"),
    "branch": ("_|?@", "#ff6188"),
    "value": ('0123456789"', STRING),
    "maths": ("+-*/%!`", "#a6e22e"),
    "stack": (":\\$", "#ffffff"),
    "memory": ("gp", "#fd971f"),
    "i/o": (".,&~", "#c9a0ff"),
}
_COLOURS = {ord(char): colour for chars, colour in KINDS.values() for char in chars}

# Unicode has a picture for each ASCII control character.
_PICTURES = {code: chr(0x2400 + code) for code in range(32)} | {127: "\u2421"}


def glyph(value: int, unicode: bool) -> str:
    """One character that is one column wide."""
    char = chr(value) if 0 <= value <= (0x10FFFF if unicode else 127) else "·"
    return char if char.isprintable() and cell_len(char) == 1 else "·"


def plain(text: str) -> str:
    return "".join(
        char if char == "\n" or char.isprintable() else _PICTURES.get(ord(char), "·") for char in text
    )


class Playfield(ScrollView, can_focus=True):
    """A scrolling view of the playfield, with the program counter, the breakpoints and a cursor.

    It draws only the cells in view, so any size costs the same.
    """

    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("left", "move(-1, 0)", show=False),
        Binding("right", "move(1, 0)", show=False),
        Binding("up", "move(0, -1)", show=False),
        Binding("down", "move(0, 1)", show=False),
        Binding("pageup", "move(0, -10)", show=False),
        Binding("pagedown", "move(0, 10)", show=False),
    ]

    class CursorMoved(Message):
        """The message that the cursor is on another cell."""

    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
        self.cursor = (0, 0)
        self._fit()

    def _fit(self) -> None:
        self.virtual_size = Size(self._session.machine.width, self._session.machine.height)

    def show(self, position: tuple[int, int]) -> None:
        self.scroll_to_region(
            Region(*position, 1, 1).grow(Spacing(1, 4, 1, 4)), animate=False, immediate=True
        )
        self.refresh()

    def follow(self, counter: tuple[int, int]) -> None:
        """Scroll to the counter, and bring the cursor there if it would be left out of sight."""
        self._fit()  # a recorded program may have been replaced
        self.show(counter)
        if not Region(*self.scroll_offset, *self.size).contains(*self.cursor):
            self.cursor = counter

    def on_resize(self) -> None:
        """A hint or an ending that appears takes rows from this view, and must not hide the counter."""
        self.follow(self._session.machine.position)

    def action_move(self, dx: int, dy: int) -> None:
        self._put_cursor(self.cursor[0] + dx, self.cursor[1] + dy)

    def on_click(self, event: events.Click) -> None:
        if (offset := event.get_content_offset(self)) is not None:
            self._put_cursor(*(offset + self.scroll_offset))

    def _put_cursor(self, x: int, y: int) -> None:
        width, height = self.virtual_size
        self.cursor = max(0, min(x, width - 1)), max(0, min(y, height - 1))
        self.show(self.cursor)
        self.post_message(self.CursorMoved())

    def render_line(self, y: int) -> Strip:
        left, top = self.scroll_offset
        width, height = self._session.machine.width, self._session.machine.height
        columns = range(left, min(left + self.size.width, width)) if top + y < height else ()
        strip = Strip([self._cell(x, top + y) for x in columns])
        return strip.simplify().extend_cell_length(self.size.width, self.rich_style)

    def _cell(self, x: int, y: int) -> Segment:
        session, position = self._session, (x, y)
        value = session.machine.cell(x, y)
        char, style = glyph(value, session.unicode), self.rich_style + Style(color=_COLOURS.get(value, INERT))
        if position == self.cursor:
            style += CURSOR
        if session.changed(x, y):
            style += CHANGED
        if position in session.breakpoints:
            style += BREAKPOINT
        if position == session.machine.position:
            style += COUNTER
            char = ARROWS[session.machine.direction] if char == " " else char
        return Segment(char, style)
