// Draws the grid, with what a run has done to it. Only the cells in view have elements, so any size is quick.

import { CALLS } from "./calls.js";
import { $, make, setText } from "./dom.js";
import { fromByte, glyph, valueAt } from "./source.js";

const KINDS = { flow: "><^v#@", branch: "_|?", value: '0123456789"', io: ".,&~", memory: "gp", operator: "+-*/%!`:\\$", call: CALLS.keys() };
const KIND_OF = new Map(Object.entries(KINDS).flatMap(([kind, chars]) => [...chars].map((char) => [char, kind])));
const MARGIN = 2; // cells kept in view round the pointer or the cursor

export class Field {
  #grid; #elements = new Map(); #strings = new WeakMap(); #isDue = false; #target = null;
  #playfield = null; #view = null; #noted = [];
  #overlay = new Map(); // by "x,y", the cells in which the run's playfield differs from the source

  constructor(grid) {
    this.#grid = grid;
    $("scroller").onscroll = () => this.draw();
    new ResizeObserver(() => this.draw(this.#view?.position)).observe($("scroller"));
  }

  get showsRun() { return this.#playfield !== null; }

  watch(playfield) {
    this.#playfield = playfield;
    const { rows, unicode, cell } = playfield;
    rows.forEach((row, y) => {
      const cells = this.#grid.row(y);
      [...row].forEach((char, x) => {
        if (char === (cells[x] ?? " ")) return;
        const value = unicode ? char.codePointAt(0) : fromByte(char.charCodeAt(0), cell);
        if (value !== valueAt(cells, x, playfield)) this.#overlay.set(`${x},${y}`, { value });
      });
    });
    this.draw();
  }

  update(view) {
    for (const [x, y, value] of view.cells) this.#overlay.set(`${x},${y}`, { value, changed: true });
    this.#view = view;
    this.draw(view.position);
  }

  // Back to the source alone.
  reset() {
    this.#playfield = this.#view = null;
    this.#noted = [];
    this.#overlay.clear();
    this.draw();
  }

  // Outlines a cell that a warning or a hint is about.
  mark(position) {
    this.#noted.push(position);
    this.draw();
  }

  cellAt({ clientX, clientY }) {
    const { left, top } = $("field").getBoundingClientRect(), [width, height] = cellSize();
    return [Math.floor((clientX - left) / width), Math.floor((clientY - top) / height)];
  }

  // Draws in the next frame, with `target` scrolled into view.
  draw(target) {
    this.#target = target ?? this.#target;
    if (this.#isDue) return;
    this.#isDue = true;
    requestAnimationFrame(() => {
      this.#isDue = false;
      if ($("scroller").hidden) return;
      this.#drawFrames();
      if (this.#target) reveal(this.#target);
      this.#target = null;
      this.#drawCells();
      this.#describeCursor();
    });
  }

  #limits() {
    const { width, height, grow } = this.#grid.dialect;
    if (this.#playfield) return [this.#playfield.width, this.#playfield.height];
    return grow ? [Math.max(width, this.#grid.width), Math.max(height, this.#grid.height)] : [width, height];
  }

  #drawFrames() {
    const grid = this.#grid, [width, height] = this.#limits(), [x, y] = grid.cursor, selection = grid.selection;
    place($("field"), [0, 0], Math.max(width, grid.width + 1, x + 1), Math.max(height, grid.height + 1, y + 1));
    place($("bounds"), [0, 0], width, height);
    place($("selection"), [selection.x, selection.y], selection.width, selection.height);
    place($("cursor"), grid.cursor);
    place($("keys"), grid.cursor);
    $("cursor").dataset.direction = grid.direction;
    $("pointer").hidden = !this.#view;
    if (!this.#view) return;
    place($("pointer"), this.#view.position);
    $("pointer").dataset.direction = this.#view.direction;
  }

  #drawCells() {
    const { scrollLeft, scrollTop, clientWidth, clientHeight } = $("scroller"), [width, height] = cellSize();
    const [columns, rows] = this.#limits(), stale = this.#elements;
    const breakpoints = new Set(this.#grid.breakpoints.map(String)), noted = new Set(this.#noted.map(String));
    const first = (offset, size) => Math.max(Math.floor(offset / size) - MARGIN, 0);
    this.#elements = new Map();
    for (let y = first(scrollTop, height); y < (scrollTop + clientHeight) / height + MARGIN; y++) {
      for (let x = first(scrollLeft, width); x < (scrollLeft + clientWidth) / width + MARGIN; x++) {
        const key = `${x},${y}`, { value, text, kind, changed, help } = this.#cell(x, y);
        const marks = { changed, breakpoint: breakpoints.has(key), noted: noted.has(key), outside: text && (x >= columns || y >= rows) };
        const classes = Object.keys(marks).filter((name) => marks[name]);
        if (!text && !classes.length) continue;
        const element = stale.get(key) ?? place($("cells").appendChild(make("span")), [x, y]);
        const wanted = { textContent: text, className: [kind, ...classes].join(" "), title: `(${x}, ${y}) = ${value}${help ? `\n${help}` : ""}` };
        for (const name in wanted) if (element[name] !== wanted[name]) element[name] = wanted[name];
        stale.delete(key);
        this.#elements.set(key, element);
      }
    }
    for (const element of stale.values()) element.remove();
  }

  #cell(x, y) {
    const row = this.#grid.row(y), { dialect } = this.#grid, laid = this.#overlay.get(`${x},${y}`);
    const value = laid?.value ?? valueAt(row, x, dialect), changed = laid?.changed;
    if (Number(value) === 32) return { value, changed, text: "", kind: "" };
    const char = laid ? glyph(Number(value), dialect.unicode) : glyph(row[x].codePointAt(0), true);
    // A value with no character is shown as a number, if that fits.
    if (!char) return { value, changed, text: String(value).length <= 4 ? String(value) : "·", kind: "number" };
    if (!laid && this.#quoted(row)[x]) return { value, changed, text: char, kind: "string" };
    return { value, changed, text: char, kind: KIND_OF.get(char) ?? "other", help: CALLS.get(char) };
  }

  // Which cells of a row lie between a pair of quotes. Only a run can tell whether they are read as a string.
  #quoted(row) {
    if (!this.#strings.has(row)) {
      const quoted = new Uint8Array(row.length);
      for (let open, close = -1; (open = row.indexOf('"', close + 1)) >= 0 && (close = row.indexOf('"', open + 1)) >= 0; ) {
        quoted.fill(1, open, close + 1);
      }
      this.#strings.set(row, quoted);
    }
    return this.#strings.get(row);
  }

  #describeCursor() {
    const [x, y] = this.#grid.cursor, { value, help } = this.#cell(x, y), { width, height } = this.#grid.selection;
    const char = glyph(Number(value), this.#grid.dialect.unicode);
    const more = width * height > 1 ? `, ${width}×${height} selected` : help ? `: ${help}` : "";
    setText("cell", `(${x}, ${y}) = ${value}${char && ` '${char}'`}${more}`);
  }
}

function cellSize() {
  const { width, height } = getComputedStyle($("cursor"));
  return [parseFloat(width), parseFloat(height)];
}

function place(element, [x, y], columns = 1, rows = 1) {
  const across = (cells) => `calc(${cells} * var(--cell-width))`, down = (cells) => `calc(${cells} * var(--cell-height))`;
  Object.assign(element.style, { left: across(x), top: down(y), width: across(columns), height: down(rows) });
  return element;
}

// Scrolls the panel alone. `scrollIntoView` would move the whole page under the reader.
function reveal([x, y]) {
  const panel = $("scroller"), [width, height] = cellSize();
  const nearest = (offset, at, size, room) => Math.min(Math.max(offset, (at + 1 + MARGIN) * size - room), (at - MARGIN) * size);
  panel.scrollTo(nearest(panel.scrollLeft, x, width, panel.clientWidth), nearest(panel.scrollTop, y, height, panel.clientHeight));
}
