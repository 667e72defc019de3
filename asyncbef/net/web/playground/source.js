// How source text maps to the playfield's cells. This follows the server's loader, and uses no DOM.

const UTF8 = new TextEncoder();
const FENCED = /^\s*(`{3,})[\w-]* *\n([^]*?)\n *\1\s*$/;

// A `#!/` line is no part of the playfield, so it is set aside as `head`. A Markdown fence is dropped.
export function parse(text) {
  text = text.replace(/^\ufeff/, "").replace(text.includes("\n") ? /\r\n/g : /\r/g, "\n").replaceAll("\u00a0", " ");
  text = FENCED.exec(text)?.[2] ?? text;
  const head = /^#!\/.*\n/.exec(text)?.[0] ?? "";
  return { head, lines: text.slice(head.length).split("\n") };
}

// Without `unicode`, a character fills a cell for each of its bytes. It stands in the first, and the rest are "".
export function toCells(line, unicode) {
  if (unicode) return [...line];
  const cells = [];
  for (const char of line) {
    cells.push(char);
    for (let more = sizeOf(char) - 1; more; more--) cells.push("");
  }
  return cells;
}

// What is left of a character that has lost one of its cells becomes spaces.
export function toLine(cells, unicode) {
  let line = "";
  for (let x = 0; x < cells.length; ) {
    const char = cells[x] || " ", size = unicode ? 1 : sizeOf(char);
    const isWhole = size === 1 || cells.slice(x + 1, x + size).filter((cell) => cell === "").length === size - 1;
    line += isWhole ? char : " ";
    x += isWhole ? size : 1;
  }
  return line;
}

// The number that `g` would read.
export function valueAt(cells, x, { unicode, cell }) {
  if (unicode || x >= cells.length) return (cells[x] ?? " ").codePointAt(0);
  let first = x;
  while (cells[first] === "") first--;
  return fromByte(UTF8.encode(cells[first])[x - first], cell);
}

export function fromByte(byte, cell) {
  return cell === "int8" && byte > 127 ? byte - 256 : byte;
}

// The character that a value stands for, if it has a visible one.
export function glyph(value, unicode) {
  const char = value > 32 && value <= (unicode ? 0x10ffff : 126) ? String.fromCodePoint(value) : "";
  return /^[\p{L}\p{N}\p{P}\p{S}]$/u.test(char) ? char : "";
}

function sizeOf(char) {
  return char < "\x80" ? 1 : UTF8.encode(char).length;
}
