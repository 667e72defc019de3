"""The line on which a program's input is typed or pasted."""

from __future__ import annotations

from dataclasses import dataclass

from textual import events
from textual.message import Message
from textual.widgets import Input


class InputLine(Input):
    """A text field that sends each line as it is entered or pasted.

    Textual's `Input` keeps only one line of a paste, and handles Enter after the keys that follow it.
    """

    @dataclass
    class Sent(Message):
        """The message that carries the lines entered."""

        text: str

    def take(self) -> str:
        text, self.value = self.value, ""
        return text

    def on_key(self, event: events.Key) -> None:
        if event.key in ("enter", "ctrl+j"):
            event.prevent_default().stop()
            self.post_message(self.Sent(self.take() + "\n"))

    def on_paste(self, event: events.Paste) -> None:
        event.prevent_default().stop()
        lines, newline, rest = event.text.replace("\r\n", "\n").replace("\r", "\n").rpartition("\n")
        if newline:
            self.post_message(self.Sent(self.take() + lines + newline))
        self.insert_text_at_cursor(rest)
