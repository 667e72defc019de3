// Reading a program from a file, and saving it to one.

const MAX_BYTES = 2 ** 20;
const MARKS = { "255,254": "utf-16le", "254,255": "utf-16be" };
// What asyncbef saves, by the 8 bytes that it starts with. A 4-byte version follows, whose zeros no source has.
const SAVED = { asyncbef: "snapshot", asynchst: "saved host", asyncrec: "recording" };

// Gives the text, and a warning if it may not be what the file's author meant.
export async function readFile(file) {
  const saved = await savedKindOf(file), name = /^[\w.-]+$/.test(file.name) ? file.name : `"${file.name}"`;
  if (saved) throw new Error(`${file.name} is a ${saved}, and the playground opens only source. Open it in a terminal with: asyncbef debug ${name}`);
  if (file.size > MAX_BYTES) throw new Error(`${file.name} is over 1 MiB. Run it with the asyncbef command.`);
  const bytes = new Uint8Array(await file.arrayBuffer());
  try {
    return { source: new TextDecoder(MARKS[bytes.slice(0, 2)] ?? "utf-8", { fatal: true }).decode(bytes) };
  } catch {
    const warning = `${file.name} is not UTF-8, so it was read as Windows-1252. Choose the unicode dialect to keep each character in one cell.`;
    return { source: new TextDecoder("windows-1252").decode(bytes), warning };
  }
}

async function savedKindOf(file) {
  const start = String.fromCharCode(...new Uint8Array(await file.slice(0, 12).arrayBuffer()));
  return start.slice(10) === "\0\0" && SAVED[start.slice(0, 8)];
}

export function saveFile(name, source) {
  const href = URL.createObjectURL(new Blob([source], { type: "application/octet-stream" }));
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}
