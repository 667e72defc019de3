"""The line on which a program's input is typed or pasted."""

from __future__ import annotations

from dataclasses import dataclass

from textual import events
from textual.message import Message
from textual.widgets import Input


class InputLine(Input):
    """Textual's own keeps one line of a paste, and acts on Enter only after the keys that follow it."""

    @dataclass
    class Sent(Message):
        text: str

    # The focus has just come here by itself, so an `i` is the key that would have brought it.
    _expects_i = False

    def offer(self) -> None:
        """Take the focus without being asked."""
        if self.screen.focused is not self:
            self._expects_i = True
            self.screen.set_focus(self)

    def summon(self) -> None:
        self._expects_i = False
        self.screen.set_focus(self)

    def take(self) -> str:
        text, self.value = self.value, ""
        return text

    def on_key(self, event: events.Key) -> None:
        expected, self._expects_i = self._expects_i, False
        if expected and event.key == "i":
            event.prevent_default().stop()
        elif event.key in ("enter", "ctrl+j"):
            event.prevent_default().stop()
            self.post_message(self.Sent(self.take() + "\n"))

    def on_paste(self, event: events.Paste) -> None:
        event.prevent_default().stop()
        self._expects_i = False
        lines, newline, rest = event.text.replace("\r\n", "\n").replace("\r", "\n").rpartition("\n")
        if newline:
            self.post_message(self.Sent(self.take() + lines + newline))
        self.insert_text_at_cursor(rest)
