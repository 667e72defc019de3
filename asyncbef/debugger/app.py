"""The debugger's screen and keys."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from rich.text import Text
from textual import events
from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.containers import Horizontal, VerticalScroll
from textual.message import Message
from textual.widgets import Input, Static

from ..core.dialect import Advice, word
from ..core.hints import advice_of
from ..replay import Change, describe
from .live import describe_answer
from .playfield import ARROWS, BREAKPOINT, CHANGED, KINDS, Playfield, glyph, plain
from .session import Session, Transcript

SPEEDS = (1, 2, 5, 10, 20, 50, 100, 500, 2_000, 10_000, 100_000)
_FRAME = 1 / 30
_SHOWN_VALUES, _SHOWN_LINES, _SHOWN_BYTES = 50, 200, 8000
_LONGEST_LINE = 500
_ECHO = "bold #66d9ef"
_KEYS = (
    ("s", "step"),
    ("u", "back"),
    ("r", "run"),
    ("+/-", "speed"),
    ("c", "flat out"),
    ("b", "break"),
    ("i", "input"),
    ("x", "restart"),
    ("q", "quit"),
)
_TYPING_KEYS = (("Enter", "send the line"), ("Ctrl-D", "end the input"), ("Esc", "back to the playfield"))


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


class Debugger(App[None]):
    """The Textual application that shows a `Session`, and controls it from the keyboard."""

    ENABLE_COMMAND_PALETTE = False
    CSS = """
    * { scrollbar-size: 1 1; }
    #status, #legend, #keys { height: 1; text-wrap: nowrap; text-overflow: ellipsis; }
    #hints { height: auto; max-height: 4; padding: 0 1; color: $warning; }
    #ending { height: auto; max-height: 3; padding: 0 1; text-style: bold; }
    #status, #keys { background: $panel; }
    /* With no bar at its side, all 80 columns of a classic playfield fit. */
    Playfield { height: 1fr; overflow: auto auto; scrollbar-size-vertical: 0; }
    #panes { height: 30%; min-height: 6; }
    VerticalScroll { border: round $primary; }
    #stack-pane { width: 26; }
    Input, Input:focus { border: none; height: 1; padding: 0 1; }
    """
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding("s,space", "step"),
        Binding("u,backspace", "step_back"),
        Binding("r", "run(False)"),
        Binding("c", "run(True)"),
        Binding("plus,equals_sign", "speed(1)"),
        Binding("minus", "speed(-1)"),
        Binding("b", "breakpoint"),
        Binding("i", "type"),
        Binding("escape", "look"),
        Binding("ctrl+d", "end_input", priority=True),
        Binding("x", "restart"),
        Binding("q", "quit"),
        Binding("ctrl+c", "interrupt", priority=True),
    ]

    def __init__(
        self, session: Session, name: str, speed: float | None = None, reword: Callable[[Advice], str] = word
    ) -> None:
        """`reword` puts each warning and hint into words."""
        super().__init__()
        self.session, self.speed = session, speed or SPEEDS[3]
        self.running = self.flat_out = False
        self._file = name
        self._reword = reword
        self._shown: Transcript | None = None
        self._shown_changes: list[Change] = []
        self._owed = self._last_frame = 0.0
        self.playfield = Playfield(session)
        self._input = InputLine(select_on_focus=False, disabled=session.live is None)
        self._input.display = session.live is not None
        panels = "status", "legend", "ending", "hints", "output", "changes", "stack", "keys"
        self._texts = {panel: Static(id=panel, markup=False) for panel in panels}
        self._output_pane = VerticalScroll(self._texts["output"], can_focus=False)
        self._changes_pane = VerticalScroll(self._texts["changes"], can_focus=False)
        self._changes_pane.border_title = "calls and events"
        self._changes_pane.display = session.shows_changes
        self._stack_pane = VerticalScroll(self._texts["stack"], id="stack-pane", can_focus=False)
        self._stack_pane.border_subtitle = "top first"
        for doubt in session.doubts:
            self.notify(plain(reword(doubt.advice)), severity="warning", timeout=10, markup=False)

    def compose(self) -> ComposeResult:
        yield self._texts["status"]
        yield self.playfield
        yield self._texts["legend"]
        yield self._texts["ending"]
        yield self._texts["hints"]
        yield Horizontal(self._output_pane, self._changes_pane, self._stack_pane, id="panes")
        yield self._input
        yield self._texts["keys"]

    def on_mount(self) -> None:
        self._output_pane.border_title = Text(f"output of {plain(self._file)}")
        self.playfield.focus()
        self._timer = self.set_interval(_FRAME, self.frame, pause=True)
        self._draw()

    def action_step(self) -> None:
        self._pause_and(self.session.step)

    def action_step_back(self) -> None:
        self._pause_and(self.session.step_back)

    def action_restart(self) -> None:
        self._pause_and(self.session.restart)

    def _pause_and(self, move: Callable[[], None]) -> None:
        self._set_running(False)
        move()
        self._follow()

    def action_run(self, flat_out: bool) -> None:
        self._set_running(not (self.running and self.flat_out == flat_out))
        self.flat_out = flat_out
        self._draw()

    def action_speed(self, way: int) -> None:
        further = [speed for speed in SPEEDS[::way] if (speed - self.speed) * way > 0]
        self.speed = further[0] if further else self.speed
        self._draw()

    def action_breakpoint(self) -> None:
        self.session.breakpoints ^= {self.playfield.cursor}
        self._draw()

    def check_action(self, action: str, parameters: tuple[object, ...]) -> bool:
        return self.session.live is not None or action not in ("type", "end_input")

    def action_type(self) -> None:
        self.screen.set_focus(self._input)

    def action_look(self) -> None:
        self.playfield.focus()

    def action_end_input(self) -> None:
        if self.session.question is not None:
            self.notify("Answer the call first, or press Esc.", severity="warning")
            return
        self._send(self._input.take().encode(errors="replace"))
        self._send(None)
        self.playfield.focus()

    def action_interrupt(self) -> None:
        self.exit(return_code=130)

    def on_input_line_sent(self, event: InputLine.Sent) -> None:
        if self.session.question is not None:
            try:
                self.session.answer(event.text.removesuffix("\n"))
            except ValueError as error:
                self.notify(str(error), severity="warning", markup=False)
                return
            at_breakpoint = self.session.machine.position in self.session.breakpoints
            self._set_running(self.running and not at_breakpoint and not self.session.is_over)
            self._follow()
        else:
            if self.session.live and self.session.live.input_ended:
                self.notify("The input has been ended. Press x to restart.", severity="warning")
            self._send(event.text.encode(errors="replace"))
        if not self.running:  # a running program is likely to ask again
            self.playfield.focus()

    def on_descendant_focus(self) -> None:
        keys = _TYPING_KEYS if self.focused is self._input else _KEYS
        shown = [(key, does) for key, does in keys if self.session.live or key != "i"]
        self._texts["keys"].update(
            Text(" ").join(Text.assemble((key, "bold #fd971f"), f" {does}") for key, does in shown)
        )

    def on_playfield_cursor_moved(self) -> None:
        self._draw()

    def _send(self, data: bytes | None) -> None:
        assert self.session.live is not None
        self.session.live.type(data)
        self._set_running(self.running)
        self._draw()

    def _set_running(self, running: bool) -> None:
        self.running, self._owed, self._last_frame = running, 1.0, time.monotonic()
        if running:
            self._timer.resume()
        else:
            self._timer.pause()

    def frame(self) -> None:
        """Run the steps that are due at the chosen speed since the last frame."""
        if not self.running:
            return
        now = time.monotonic()
        self._owed += min(now - self._last_frame, 1) * self.speed
        steps, self._owed, self._last_frame = int(self._owed), self._owed % 1, now
        at_breakpoint = self.session.run(None if self.flat_out else steps, _FRAME * 0.8)
        if at_breakpoint or self.session.is_over:
            self._set_running(False)
            self.playfield.focus()
        elif self.session.waiting:
            self._timer.pause()  # until a line is sent
        self._follow()

    def _follow(self) -> None:
        if self.session.waiting:
            self.action_type()
        self.playfield.follow(self.session.machine.position)
        self._draw()

    def _draw(self) -> None:
        session, texts = self.session, self._texts
        texts["status"].update(self._status())
        texts["legend"].update(self._legend())
        stack = session.machine.stack
        self._stack_pane.border_title = f"stack, {len(stack):,} deep"
        values = stack[: -_SHOWN_VALUES - 1 : -1]
        texts["stack"].update("\n".join(f"{value:>20}  {self._character(value)}" for value in values))
        if session.transcript != self._shown:
            self._shown = session.transcript
            texts["output"].update(_show_transcript(session.transcript))
            self._output_pane.scroll_end(animate=False)
        if (changes := list(session.changes)) != self._shown_changes and session.shows_changes:
            self._shown_changes = changes
            texts["changes"].update("\n".join(_one_line(f"{one.step:,} {describe(one)}") for one in changes))
            self._changes_pane.scroll_end(animate=False)
        texts["ending"].update(_one_line(session.ending or ""))
        texts["ending"].display = session.ending is not None
        hints = [f"hint: {self._reword(advice_of(hint))}" for hint in session.hints]
        texts["hints"].update("\n".join(hints))
        texts["hints"].display = bool(hints)
        self._input.placeholder = self._prompt()
        self.playfield.refresh()

    def _prompt(self) -> str:
        if (call := self.session.question) is None:
            return "the program's input"
        return f"the answer to {call.name}: {describe_answer(call)}"

    def _character(self, value: int) -> str:
        return glyph(value, self.session.unicode) if value > 32 else ""

    def _status(self) -> str:
        session, machine = self.session, self.session.machine
        if session.is_over:
            state = session.final_status
        elif session.question is not None and machine.call is not None:
            state = plain(f"calls {machine.call.name}({', '.join(map(repr, machine.call.args))})")
        elif session.waiting:
            state = "waiting for input"
        elif self.running:
            state = "running flat out" if self.flat_out else "running"
        else:
            state = "at a breakpoint" if machine.position in session.breakpoints else "paused"
        counter = f"{machine.position} {ARROWS[machine.direction]}" + " in a string" * machine.string_mode
        return f" {state} │ step {machine.steps:,} │ {counter} │ {self.speed:,g} steps/s"

    def _legend(self) -> Text:
        x, y = self.playfield.cursor
        return Text(" ").join(
            [
                Text(f" ({x}, {y}) = {self.session.machine.cell(x, y)} │"),
                *(Text(kind, colour) for kind, (_, colour) in KINDS.items()),
                Text("changed", CHANGED),
                Text("break", BREAKPOINT),
            ]
        )


def _one_line(text: str) -> str:
    return plain(text[:_LONGEST_LINE].replace("\n", " ")) + "…" * (len(text) > _LONGEST_LINE)


def _show_transcript(transcript: Transcript) -> Text:
    """Render the end of the transcript, with the input in another colour."""
    pieces, room = [], _SHOWN_BYTES
    for data, is_input in reversed(transcript):
        if room > 0:
            pieces.append((plain(data[-room:].decode(errors="replace")), _ECHO if is_input else ""))
            room -= len(data)
    lines = Text.assemble(*reversed(pieces)).split(allow_blank=True)
    return Text("\n", overflow="fold").join(lines[-_SHOWN_LINES:])
