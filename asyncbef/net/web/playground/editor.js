// Turns keys, touches, the clipboard, the Edit menu and the plain text view into edits of the grid.

import { $ } from "./dom.js";
import { MAX_BREAKPOINTS, MOVES } from "./grid.js";
import { keyOf, shortcutOf } from "./keyboard.js";
import { withStorage } from "./storage.js";

const ARROW_KEYS = { ArrowRight: "right", ArrowLeft: "left", ArrowUp: "up", ArrowDown: "down" };
const CLOCKWISE = { right: "down", down: "left", left: "up", up: "right" };
const SIGNS = { right: "→", down: "↓", left: "←", up: "↑" };
const SHORTCUTS = {
  Backspace: "backspace", Delete: "erase", Enter: "newLine", F9: "breakpoint", "Ctrl+b": "breakpoint",
  "Ctrl+a": "selectAll", "Ctrl+z": "undo", "Ctrl+Shift+z": "redo", "Ctrl+y": "redo",
  "Alt+r": "insertRows", "Alt+Shift+r": "deleteRows", "Alt+c": "insertColumns", "Alt+Shift+c": "deleteColumns",
};
const PAGE_ROWS = 10;
const FOLLOW_KEY = "asyncbef.follow_arrows"; // in the browser's storage

export class Editor {
  #grid; #field; #onChange; #notify;
  #clipboard = ""; // for a page on plain HTTP, whose buttons cannot reach the system's
  #isExtending = false; // the next tap sets the selection's other corner
  #hasComposed = false; // the last edit holds text that an input method has not finished

  // `onChange` is called after anything that may have changed the text or the breakpoints.
  constructor(grid, field, { onChange, notify }) {
    this.#grid = grid;
    this.#field = field;
    this.#onChange = onChange;
    this.#notify = notify;
    grid.followsArrows = withStorage((storage) => storage.getItem(FOLLOW_KEY)) === "true";
    this.#listenToKeys();
    this.#listenToPointer();
    this.#listenToUndo();
    for (const button of document.querySelectorAll("[data-command]")) {
      button.onmousedown = (event) => event.preventDefault(); // the grid keeps the focus, and a touch keyboard stays up
      button.onclick = () => this.#do(() => this.#command(button.dataset.command));
    }
    $("source").oninput = () => {
      grid.replace($("source").value);
      this.#showButtons();
      onChange();
    };
    $("plain").onclick = () => this.#showPlainText($("source").hidden);
  }

  refresh() {
    if (!$("source").hidden) rewrite($("source"), this.#grid.text);
    this.#showButtons();
    this.#field.draw(this.#grid.cursor);
  }

  focus() {
    $($("source").hidden ? "keys" : "source").focus({ preventScroll: true });
  }

  goTo(position) {
    this.#grid.moveTo(...position);
    this.#showPlainText(false);
    $("scroller").scrollIntoView({ block: "nearest" });
  }

  #showButtons() {
    $("undo").disabled = !this.#grid.canUndo;
    $("redo").disabled = !this.#grid.canRedo;
    $("follow").ariaChecked = this.#grid.followsArrows;
    $("turn").textContent = SIGNS[this.#grid.direction];
    $("turn").ariaLabel = `Typing goes ${this.#grid.direction}`;
  }

  #showPlainText(isPlain) {
    $("source").hidden = !isPlain;
    $("scroller").hidden = $("cell").hidden = isPlain;
    $("plain").ariaPressed = isPlain;
    this.refresh();
    this.focus();
  }

  #do(action) {
    action();
    this.refresh();
    this.#onChange();
  }

  #command(name) {
    const grid = this.#grid;
    switch (name) {
      case "turn": return (grid.direction = CLOCKWISE[grid.direction]);
      case "follow": return this.#switchFollowing();
      case "extend": return (this.#isExtending = true);
      case "breakpoint": return grid.toggleBreakpoint() || this.#notify(`There can be ${MAX_BREAKPOINTS} breakpoints. Remove one first.`);
      case "clearBreakpoints": return (grid.breakpoints = []);
      case "copy": return navigator.clipboard?.writeText(this.#copy()).catch(() => {}) ?? this.#copy();
      case "cut": this.#command("copy"); return grid.erase();
      case "paste": return this.#pasteFromMenu();
      default: return grid[name]();
    }
  }

  #switchFollowing() {
    const grid = this.#grid;
    grid.followsArrows = !grid.followsArrows;
    if (!grid.followsArrows) grid.direction = "right";
    withStorage((storage) => storage.setItem(FOLLOW_KEY, grid.followsArrows));
  }

  #copy() {
    return (this.#clipboard = this.#grid.copy());
  }

  async #pasteFromMenu() {
    const text = (await navigator.clipboard?.readText?.().catch(() => "")) || this.#clipboard;
    if (text) this.#do(() => this.#grid.paste(text));
    else this.#notify("The page cannot read the clipboard. Paste with Ctrl+V, or in the plain text view.");
  }

  // An unseen text box at the cursor takes the typing, as touch keyboards and input methods need one.
  #listenToKeys() {
    const keys = $("keys"), grid = this.#grid;
    const rearm = () => {
      this.#hasComposed = false;
      keys.value = " "; // a touch keyboard sends no Backspace to an empty box
    };
    const take = ({ inputType = "", data, isComposing }) => {
      this.#do(() => {
        if (this.#hasComposed) grid.undo();
        if (inputType === "insertLineBreak") grid.newLine();
        else if (inputType.startsWith("deleteContent") && !this.#hasComposed) grid.backspace();
        else if (data?.includes("\n")) grid.paste(data);
        else if (data) grid.type(data);
      });
      if (isComposing) this.#hasComposed = !!data;
      else rearm();
    };
    rearm();
    // The finished text of a dead key or an input method is taken from `compositionend` alone. An `input` event
    // has it too, which Chromium sends before that and Firefox after.
    keys.addEventListener("compositionend", take);
    keys.oninput = (event) => {
      if (event.isComposing || !event.inputType.includes("Composition")) take(event);
    };
    // A press on the grid or its buttons keeps the focus, so the browser would go on composing at the old cell.
    $("editor").addEventListener("mousedown", () => {
      if (!this.#hasComposed) return;
      keys.blur();
      this.focus();
    }, { capture: true });
    keys.onkeydown = (event) => {
      if (!keyOf(event)) return;
      if (event.ctrlKey || event.metaKey) keys.select(); // Safari copies only when something is selected
      const action = this.#actionOf(event);
      if (!action) return;
      event.preventDefault();
      this.#do(action);
    };
    keys.oncopy = keys.oncut = (event) => {
      event.preventDefault();
      event.clipboardData.setData("text/plain", this.#copy());
      if (event.type === "cut") this.#do(() => grid.erase());
    };
    keys.onpaste = (event) => {
      event.preventDefault();
      const text = event.clipboardData.getData("text/plain");
      if (text) this.#do(() => grid.paste(text));
    };
  }

  // Both views share one history, which can be reached from anywhere but the boxes for input.
  #listenToUndo() {
    addEventListener("keydown", (event) => {
      const command = SHORTCUTS[shortcutOf(event)];
      if (!["undo", "redo"].includes(command) || event.target.matches("textarea:not(#source)")) return;
      event.preventDefault();
      this.#do(() => this.#command(command));
    });
  }

  #actionOf(event) {
    const { key, shiftKey, altKey, ctrlKey, metaKey } = event;
    const grid = this.#grid, [, y] = grid.cursor, direction = ARROW_KEYS[key], isCtrl = ctrlKey || metaKey;
    if (direction && (altKey || isCtrl)) return () => (grid.direction = direction);
    if (direction) return () => grid.moveBy(...MOVES[direction], shiftKey);
    if (key === "Home") return () => grid.moveTo(0, isCtrl ? 0 : y, shiftKey);
    if (key === "End") return () => grid.moveTo(grid.row(y).length, y, shiftKey);
    if (key === "PageUp" || key === "PageDown") return () => grid.moveBy(0, key === "PageUp" ? -PAGE_ROWS : PAGE_ROWS, shiftKey);
    const command = SHORTCUTS[shortcutOf(event)];
    return command && (() => this.#command(command));
  }

  // A mouse selects by dragging. A finger scrolls by dragging, and its tap arrives here as a mouse's press.
  #listenToPointer() {
    const grid = this.#grid;
    const point = (event, extend) => {
      grid.moveTo(...this.#field.cellAt(event), extend);
      this.#showButtons();
    };
    $("field").onmousedown = (event) => {
      if (event.button) return;
      event.preventDefault();
      grid.direction = "right";
      point(event, event.shiftKey || this.#isExtending);
      this.#isExtending = false;
      this.#field.draw();
      $("keys").focus({ preventScroll: true });
      const drag = new AbortController(), { signal } = drag;
      addEventListener("mouseup", () => drag.abort(), { signal });
      addEventListener("mousemove", (move) => {
        point(move, true);
        this.#field.draw($("scroller").contains(move.target) ? null : grid.cursor);
      }, { signal });
    };
    $("field").ondblclick = () => this.#do(() => this.#command("breakpoint"));
  }
}

// Leaves the caret just after what has changed, where setting the value alone would send it to the end.
function rewrite(box, text) {
  const old = box.value;
  if (old === text) return;
  let same = 0;
  while (same < Math.min(old.length, text.length) && old.at(-1 - same) === text.at(-1 - same)) same++;
  box.value = text;
  box.setSelectionRange(text.length - same, text.length - same);
}
