// What the page says of a run: its status, progress, stack, warnings and hints.

import { $, count, make, setText } from "./dom.js";
import { glyph } from "./source.js";

const STATUSES = { running: "Running", paused: "Paused", needs_input: "Waiting for input", needs_output: "Running", needs_call: "Running" };
const ENDINGS = { halted: "Halted", stopped: "Stopped", cancelled: "Cancelled by the server" };
const FAULTS = { underflow: "it popped an empty stack", div_zero: "it divided by zero", call: "a host call failed" };

export class Report {
  #mark; #goTo; #noted = new Set();

  // Both functions take the position of a note's cell.
  constructor({ mark, goTo }) {
    this.#mark = mark;
    this.#goTo = goTo;
  }

  say(status) {
    setText("status", status);
  }

  clearView() {
    $("stack").replaceChildren();
    for (const id of ["progress", "depth", "input-read"]) setText(id, "");
  }

  clearNotes() {
    this.#noted.clear();
    $("notes").replaceChildren();
  }

  showView(view, { unicode, inputSize, isAtBreakpoint }) {
    this.say(view.status === "paused" && isAtBreakpoint ? "Paused at a breakpoint" : STATUSES[view.status]);
    setText("progress", `${count(view.steps, "step")}, at (${view.position.join(", ")})${view.string_mode ? ", in a string" : ""}`);
    setText("depth", `${count(view.depth, "value")}, top first`);
    setText("input-read", inputSize ? `${view.input_read.toLocaleString("en")} of ${count(inputSize, "byte")} of input read` : "");
    const item = (value) => make("li", value, make("span", glyph(Number(value), unicode).replace(/.+/, "'$&'")));
    $("stack").replaceChildren(...view.stack.toReversed().map(item));
    this.note("Hint", view.hints);
  }

  showEnding({ status, reason, error, hints }) {
    this.note("Hint", hints);
    if (error) this.say(`Error: ${error}`);
    else if (status === "quota_exceeded") this.say(`Ended by the server's ${reason.replace("_", " ")} limit`);
    else this.say(status === "faulted" ? `Faulted: ${FAULTS[reason] ?? reason}` : ENDINGS[status]);
  }

  // A hint's words can change as a run goes on, as when they hold a count. The newer then replace the older.
  note(kind, notes) {
    for (const { code, position, message } of notes) {
      if (this.#noted.has(message)) continue;
      this.#noted.add(message);
      const button = make("button", make("strong", `${kind}: `), message), item = make("li", button);
      button.onclick = () => this.#goTo(position);
      item.dataset.about = code ? `${code} ${position}` : message;
      const older = [...$("notes").children].find(({ dataset }) => dataset.about === item.dataset.about);
      if (older) older.replaceWith(item);
      else $("notes").append(item);
      this.#mark(position);
    }
  }
}
