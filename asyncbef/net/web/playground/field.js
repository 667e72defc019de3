// Draws the playfield. Only cells that hold something have an element.

const KINDS = { flow: "><^v#@", branch: "_|?", value: '0123456789"', io: ".,&~", memory: "gp" };
const LEAST_ROWS = 7;

// The character that a value stands for, if it has a visible one.
export function glyph(value, highest) {
  const char = value > 32 && value <= highest ? String.fromCodePoint(value) : "";
  return /^[\p{L}\p{N}\p{P}\p{S}]$/u.test(char) ? char : "";
}

export class Field {
  #element; #cells = new Map(); #pointer; #rows = 0; #size;

  constructor(element, { width, height, rows, unicode, cell }) {
    this.#element = element;
    this.#size = { width, height };
    this.highest = unicode ? 0x10ffff : 126;
    this.#pointer = document.createElement("span");
    this.#pointer.id = "pointer";
    element.replaceChildren(this.#pointer);
    element.style.setProperty("--columns", width);
    this.#showRows(Math.max(rows.length, LEAST_ROWS));
    const valueOf = (char) => (cell === "int8" ? (char.charCodeAt(0) << 24) >> 24 : char.codePointAt(0));
    rows.forEach((row, y) => [...row].forEach((char, x) => char !== " " && this.#draw(x, y, valueOf(char))));
    this.#place(this.#pointer, 0, 0);
  }

  update({ position: [x, y], direction, cells }) {
    for (const [cellX, cellY, value] of cells) this.#draw(cellX, cellY, value).classList.add("changed");
    this.#pointer.dataset.direction = direction;
    this.#place(this.#pointer, x, y);
    this.#reveal(this.#pointer);
  }

  // Outlines a cell that a warning or a hint is about. Returns a function that scrolls to it.
  mark([x, y]) {
    const cell = this.#cell(Math.min(x, this.#size.width - 1), Math.min(y, this.#size.height - 1));
    cell.classList.add("noted");
    return () => {
      cell.scrollIntoView({ block: "nearest", inline: "center" });
      cell.animate({ outlineWidth: ["8px", "2px"] }, 600);
    };
  }

  #draw(x, y, value) {
    const cell = this.#cell(x, y);
    const char = glyph(Number(value), this.highest);
    // A value with no character is shown as a number, if that fits.
    const text = char || (Number(value) === 32 ? "" : String(value));
    cell.textContent = char || text.length <= 3 ? text : "·";
    cell.classList.toggle("number", !char);
    cell.title = `(${x}, ${y}) = ${value}`;
    for (const [kind, chars] of Object.entries(KINDS)) cell.classList.toggle(kind, !!char && chars.includes(char));
    return cell;
  }

  #cell(x, y) {
    const key = y * this.#size.width + x;
    if (!this.#cells.has(key)) {
      const cell = this.#element.appendChild(document.createElement("span"));
      this.#place(cell, x, y);
      this.#cells.set(key, cell);
    }
    return this.#cells.get(key);
  }

  #place(element, x, y) {
    element.style.setProperty("--x", x);
    element.style.setProperty("--y", y);
    this.#showRows(y + 1);
  }

  #showRows(count) {
    if (count <= this.#rows) return;
    this.#rows = Math.min(count, this.#size.height);
    this.#element.style.setProperty("--rows", this.#rows);
  }

  // Scrolls the panel alone. `scrollIntoView` would move the whole page under the reader.
  #reveal(element) {
    const panel = this.#element.parentElement;
    const outer = panel.getBoundingClientRect(), inner = element.getBoundingClientRect();
    if (inner.left < outer.left || inner.right > outer.right) panel.scrollLeft += inner.left - outer.left - outer.width / 2;
    if (inner.top < outer.top || inner.bottom > outer.bottom) panel.scrollTop += inner.top - outer.top - outer.height / 2;
  }
}
