// The program being written: its cells, breakpoints, cursor, selection and undo history. It uses no DOM.

import { parse, toCells, toLine } from "./source.js";

export const MOVES = { right: [1, 0], left: [-1, 0], up: [0, -1], down: [0, 1] };
export const MAX_BREAKPOINTS = 256; // as many as the server takes
const ARROWS = { ">": "right", "<": "left", "^": "up", v: "down" };
const UNDO_DEPTH = 1000;

export class Grid {
  cursor; anchor; // opposite corners of the selection, each as [x, y]
  direction; breakpoints;
  followsArrows = false; // whether a typed arrow turns the typing
  dialect = { unicode: false }; // the fields of a Dialect
  #head; #lines; #undo; #redo; #copied;
  #trail; // what has been typed since the cursor was last moved, and where
  #rows = []; // a cache of each line's cells

  constructor(text = "") {
    this.load(text);
  }

  // Starts afresh, with no history.
  load(text, breakpoints = []) {
    ({ head: this.#head, lines: this.#lines } = parse(text));
    this.breakpoints = breakpoints.slice(0, MAX_BREAKPOINTS);
    this.#undo = [];
    this.#redo = [];
    this.direction = "right";
    this.moveTo(0, 0);
  }

  get text() { return this.#head + this.#lines.join("\n"); }
  get height() { return this.#lines.length; }
  get width() { return this.#lines.reduce((most, _, y) => Math.max(most, this.row(y).length), 0); }
  get canUndo() { return this.#undo.length > 0; }
  get canRedo() { return this.#redo.length > 0; }

  get selection() {
    const [x, y] = this.cursor, [anchorX, anchorY] = this.anchor;
    return { x: Math.min(x, anchorX), y: Math.min(y, anchorY), width: Math.abs(x - anchorX) + 1, height: Math.abs(y - anchorY) + 1 };
  }

  // The same array is returned for as long as the row is unchanged.
  row(y) {
    const line = this.#lines[y] ?? "", { unicode } = this.dialect;
    if (this.#rows[y]?.line !== line || this.#rows[y].unicode !== unicode) {
      this.#rows[y] = { line, unicode, cells: toCells(line, unicode) };
    }
    return this.#rows[y].cells;
  }

  moveTo(x, y, extend = false) {
    this.cursor = [Math.max(x, 0), Math.max(y, 0)];
    if (!extend) this.anchor = this.cursor;
    this.#trail = null;
  }

  moveBy(dx, dy, extend = false) {
    this.moveTo(this.cursor[0] + dx, this.cursor[1] + dy, extend);
  }

  // Goes to the start of the next row or, when following arrows, to the column where the typing began.
  newLine() {
    let first = this.#trail;
    while (first?.before) first = first.before;
    // Counted from the last cell typed, as typing up or down has already taken the cursor off that row.
    const [, y] = this.#trail?.at ?? this.cursor;
    this.moveTo(this.followsArrows && first ? first.at[0] : 0, y + 1);
    this.direction = "right";
  }

  selectAll() {
    this.moveTo(this.width - 1, this.height - 1);
    this.moveTo(0, 0, true);
  }

  type(text) {
    this.#edit(() => {
      if (this.#hasRange()) this.#clear();
      for (const char of text) this.#typeOne(char);
    });
  }

  // Goes back along the typed path, round its corners too.
  backspace() {
    this.#edit(() => {
      if (this.#hasRange()) return this.#clear();
      const last = this.#trail, [dx, dy] = MOVES[this.direction];
      const at = last?.at ?? [this.cursor[0] - dx, this.cursor[1] - dy];
      if (Math.min(...at) < 0) return;
      this.moveTo(...at);
      this.#write(...this.cursor, [" "]);
      this.direction = last?.direction ?? this.direction;
      this.#trail = last?.before ?? null;
    });
  }

  erase() {
    this.#edit(() => this.#clear());
  }

  copy() {
    const { x, y, width, height } = this.selection;
    const line = (_, down) => toLine(padded(this.row(y + down).slice(x, x + width), width), this.dialect.unicode);
    return (this.#copied = this.#selectsAll() ? this.#lines.join("\n") : Array.from({ length: height }, line).join("\n"));
  }

  // Overwrites a rectangle. Text from elsewhere that is pasted at the top left is taken as a whole program.
  paste(text) {
    const { x, y } = this.selection, { lines } = parse(text);
    const isProgram = !x && !y && !this.#hasRange() && lines.join("\n") !== this.#copied;
    if (isProgram || this.#selectsAll()) return this.replace(text);
    if (lines.length > 1 && !lines.at(-1)) lines.pop();
    const rows = lines.map((line) => toCells(line, this.dialect.unicode));
    const width = rows.reduce((most, row) => Math.max(most, row.length), 0);
    this.#edit(() => {
      this.#clear();
      rows.forEach((row, down) => this.#write(x, y + down, padded(row, width)));
    });
  }

  replace(text) {
    this.#edit(() => ({ head: this.#head, lines: this.#lines } = parse(text)));
    this.direction = "right";
    this.moveTo(0, 0);
  }

  // These four work on as many rows or columns as are selected.
  insertRows() { this.#spliceRows(0, this.selection.height); }
  deleteRows() { this.#spliceRows(this.selection.height, 0); }
  insertColumns() { this.#spliceColumns(0, this.selection.width); }
  deleteColumns() { this.#spliceColumns(this.selection.width, 0); }

  // Returns false if there is no room for another.
  toggleBreakpoint() {
    const others = this.breakpoints.filter(([x, y]) => x !== this.cursor[0] || y !== this.cursor[1]);
    if (others.length === MAX_BREAKPOINTS) return false;
    this.breakpoints = others.length < this.breakpoints.length ? others : [...others, this.cursor];
    return true;
  }

  undo() { this.#travel(this.#undo, this.#redo); }
  redo() { this.#travel(this.#redo, this.#undo); }

  #typeOne(char) {
    const [x, y] = this.cursor, cells = toCells(char, this.dialect.unicode), before = this.#trail;
    this.#write(x, y, cells);
    // As when it runs, a character in a string or just after a # does not act.
    const acts = !before?.quoting && !before?.jumps;
    const quoting = before?.quoting ? char !== '"' : acts && char === '"';
    this.#trail = { before, at: this.cursor, direction: this.direction, quoting, jumps: acts && char === "#" };
    // An arrow that points off the edge does not turn the typing, or a row such as `<@.1` could not be typed.
    const turn = this.followsArrows && acts && ARROWS[char];
    if (turn && x + MOVES[turn][0] >= 0 && y + MOVES[turn][1] >= 0) this.direction = turn;
    const [dx, dy] = MOVES[this.direction];
    this.cursor = this.anchor = [Math.max(x + (dx > 0 ? cells.length : dx), 0), Math.max(y + dy, 0)];
  }

  #write(x, y, cells) {
    const row = this.row(y);
    const changed = [...padded(row.slice(0, x), x), ...cells, ...row.slice(x + cells.length)];
    while (changed.at(-1) === " ") changed.pop();
    while (changed.length && this.#lines.length <= y) this.#lines.push("");
    if (y < this.#lines.length) this.#lines[y] = toLine(changed, this.dialect.unicode);
  }

  #clear() {
    const { x, y, width, height } = this.selection;
    if (this.#selectsAll()) this.#lines = [""];
    else for (let down = 0; down < height; down++) this.#write(x, y + down, padded([], width));
    if (this.#hasRange()) this.direction = "right";
    this.moveTo(x, y);
  }

  #spliceRows(removed, added) {
    const { y } = this.selection;
    this.#splice(1, y, removed, added, () => {
      if (y < this.height) this.#lines = this.#lines.slice(0, y).concat(Array(added).fill(""), this.#lines.slice(y + removed));
    });
  }

  #spliceColumns(removed, added) {
    const { x } = this.selection;
    this.#splice(0, x, removed, added, () => {
      this.#lines = this.#lines.map((line, y) => {
        const row = this.row(y);
        if (row.length <= x) return line;
        return toLine(row.slice(0, x).concat(padded([], added), row.slice(x + removed)), this.dialect.unicode);
      });
    });
  }

  // `axis` is 0 for x and 1 for y.
  #splice(axis, at, removed, added, change) {
    this.#edit(() => {
      change();
      this.moveTo(this.selection.x, this.selection.y);
    }, this.#shiftBreakpoints({ axis, at, removed, added, restored: [] }));
  }

  // Moves the breakpoints with their cells, and returns the shift that reverses this one.
  #shiftBreakpoints({ axis, at, removed, added, restored }) {
    const isRemoved = (point) => point[axis] >= at && point[axis] < at + removed, lost = this.breakpoints.filter(isRemoved);
    this.breakpoints = this.breakpoints
      .filter((point) => !isRemoved(point))
      .map((point) => (point[axis] < at ? point : point.with(axis, point[axis] + added - removed)))
      .concat(restored)
      .slice(0, MAX_BREAKPOINTS);
    return { axis, at, removed: added, added: removed, restored: lost };
  }

  #hasRange() {
    return this.cursor[0] !== this.anchor[0] || this.cursor[1] !== this.anchor[1];
  }

  #selectsAll() {
    const { x, y, width, height } = this.selection;
    return this.#hasRange() && !x && !y && width >= this.width && height >= this.height;
  }

  // Makes `change` one step of the history. The steps share the lines that they have in common.
  #edit(change, shift = null) {
    const before = this.#state();
    this.#lines = [...this.#lines];
    change();
    this.#undo.push({ before, after: this.#state(), shift });
    if (this.#undo.length > UNDO_DEPTH) this.#undo.shift();
    this.#redo = [];
  }

  #travel(from, to) {
    const edit = from.pop();
    if (!edit) return;
    to.push(edit);
    const state = from === this.#undo ? edit.before : edit.after;
    ({ head: this.#head, lines: this.#lines, trail: this.#trail, cursor: this.cursor, anchor: this.anchor, direction: this.direction } = state);
    // Setting a breakpoint is not an edit, so those that were set since this one stay on their cells.
    edit.shift &&= this.#shiftBreakpoints(edit.shift);
  }

  #state() {
    const { cursor, anchor, direction } = this;
    return { head: this.#head, lines: this.#lines, trail: this.#trail, cursor, anchor, direction };
  }
}

function padded(cells, width) {
  return cells.concat(Array(width - cells.length).fill(" "));
}
