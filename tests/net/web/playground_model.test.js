// test_playground_model.py runs this beside a copy of the playground's modules.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { env } from "node:process";
import { test } from "node:test";
import { Drafts } from "./drafts.js";
import { EXAMPLES } from "./examples.js";
import { readFile } from "./files.js";
import { Grid, MAX_BREAKPOINTS } from "./grid.js";
import { shortcutOf } from "./keyboard.js";
import { fromFragment, toFragment } from "./link.js";
import { valueAt } from "./source.js";

const fromProject = (path) => readFileSync(`${env.PROJECT}/${path}`);

// Key by key, with Enter for each line end.
function typed(text, source = "", followsArrows = true) {
  const grid = Object.assign(new Grid(source), { followsArrows });
  for (const char of text) {
    if (char === "\n") grid.newLine();
    else grid.type(char);
  }
  return grid;
}

function setStorage(get) {
  Object.defineProperty(globalThis, "localStorage", { get, configurable: true });
}

function selected(source, corner, other = corner) {
  const grid = new Grid(source);
  grid.moveTo(...corner);
  grid.moveTo(...other, true);
  return grid;
}

test("typing overwrites, and follows the arrows", () => {
  assert.equal(typed("ab", "1234").text, "ab34");
  assert.equal(typed(">12v3<45^6").text, ">12v\n6  3\n^54<");
});

test("the tutorial's listings are typed as they are printed", () => {
  // In a command, in a Python call, and in a sentence.
  const forms = /-e '([^']+)'|(?:run|spawn)\((?:"(.+?)"|'(.+?)')|`([^`\s]*[#@][^`\s]+|[^`\s]+@)`/g;
  const listings = [...String(fromProject("docs/tutorial.md")).matchAll(forms)].map((match) => match.slice(1).join(""));
  assert.ok(listings.length >= 13 && listings.some((listing) => listing.includes("\n")), String(listings));
  for (const listing of listings) {
    assert.equal(typed(listing, "", false).text, listing);
    if (!listing.includes("\n")) assert.equal(typed(listing).text, listing);
  }
});

test("the examples are typed as they are printed, and arrows are not followed at first", () => {
  for (const { source } of EXAMPLES) assert.equal(typed(source, "", new Grid().followsArrows).text, source.trimEnd());
});

test("Enter goes to the row below the last cell typed", () => {
  for (const follows of [false, true]) {
    assert.equal(typed("1v\n2v\n\n3", "", follows).text, "1v\n2v\n\n3");
    assert.equal(typed("1\n2^\n3", "", follows).text, "1\n2^\n3");
  }
  assert.equal(typed("1v2\n3").text, "1v\n 2\n3");
});

test("a row that was mended is still followed by a whole row", () => {
  const grid = typed("124", "", false);
  grid.moveBy(-1, 0);
  grid.type("34");
  grid.newLine();
  assert.deepEqual(grid.cursor, [0, 1]);
});

test("a shortcut has one name on every layout", () => {
  const ctrlKey = true, altKey = true, metaKey = true, shiftKey = true;
  for (const [layout, key, code, keyCode, modifiers, name] of [
    ["Dvorak", "r", "KeyO", 82, { altKey }, "Alt+r"],
    ["Dvorak", "p", "KeyR", 80, { altKey }, "Alt+p"],
    ["Dvorak", ";", "KeyZ", 186, { ctrlKey }, "Ctrl+;"],
    ["AZERTY", "z", "KeyW", 90, { ctrlKey }, "Ctrl+z"],
    ["AZERTY", "w", "KeyZ", 87, { ctrlKey }, "Ctrl+w"],
    ["Russian", "я", "KeyZ", 90, { ctrlKey }, "Ctrl+z"],
    ["Russian", "К", "KeyR", 82, { altKey, shiftKey }, "Alt+Shift+r"],
    ["Russian alone, in Firefox", "я", "KeyZ", 0, { ctrlKey }, "Ctrl+z"],
    ["Caps Lock", "Z", "KeyZ", 90, { ctrlKey }, "Ctrl+z"],
    ["Polish AltGr on Windows", "ż", "KeyZ", 90, { ctrlKey, altKey }, "Ctrl+Alt+z"],
    ["Czech AltGr on Linux", "&", "KeyC", 67, {}, "&"],
    ["Mac", "z", "KeyZ", 90, { metaKey, shiftKey }, "Ctrl+Shift+z"],
    ["Mac", "®", "KeyR", 82, { altKey }, "Alt+r"],
    ["Mac Dvorak", "ç", "KeyI", 67, { altKey }, "Alt+c"],
    ["Mac, where Option types an instruction", "&", "KeyC", 67, { altKey }, "Alt+&"],
    ["Mac", "Dead", "KeyI", 73, { altKey }, "Alt+Dead"],
    ["an input method", "Enter", "Enter", 13, { isComposing: true }, ""],
    ["an input method in Safari", "Enter", "Enter", 229, {}, ""],
  ]) assert.equal(shortcutOf({ key, code, keyCode, ...modifiers }), name, layout);
});

test("what asyncbef saved is named, whatever its size, and is not taken for source", async () => {
  const file = (name, ...parts) => Object.assign(new Blob(parts), { name });
  for (const [fixture, noun] of [["snapshot-v1", "snapshot"], ["snapshot-v4", "snapshot"], ["host-v2", "saved host"], ["recording-v1", "recording"]]) {
    const bytes = fromProject(`tests/fixtures/${fixture}.bin`);
    await assert.rejects(readFile(file("a.bf", bytes)), new RegExp(`a.bf is a ${noun},.* asyncbef debug a.bf$`));
    await assert.rejects(readFile(file("a (1)", bytes, new Uint8Array(2 ** 20))), /asyncbef debug "a \(1\)"$/);
  }
  for (const source of ["", "asyncbef", "asyncbef runs this: 1.@"]) assert.deepEqual(await readFile(file("a.bf", source)), { source });
});

test("an arrow in a string, after a # or pointing off the edge does not turn the typing", () => {
  for (const row of ['"v<"1', "0>~#v_.@", "<@.1", "^12"]) assert.equal(typed(row).text, row);
  assert.equal(typed('"#"v1').text, '"#"v\n   1');
  assert.equal(typed("##v1").text, "##v\n  1");
});

test("the cursor stops at the edge, where backspace has nothing to erase", () => {
  assert.deepEqual(typed("1<2").cursor, [0, 0]);
  const grid = new Grid("12");
  grid.backspace();
  assert.equal(grid.text, "12");
});

test("backspace retraces the path, and a new line starts below its beginning", () => {
  const grid = typed("1v2<");
  for (let times = 0; times < 3; times++) grid.backspace();
  grid.type("34");
  assert.equal(grid.text.trimEnd(), "134");
  grid.moveTo(1, 1);
  grid.type("56");
  grid.newLine();
  assert.deepEqual(grid.cursor, [1, 2]);
});

test("a rectangle is copied with its blanks, and overwrites", () => {
  const grid = selected("123\n4\n789", [2, 1], [1, 0]), text = grid.copy();
  assert.equal(text, "23\n  ");
  grid.moveTo(0, 0);
  grid.paste(text);
  assert.equal(grid.text, "233\n\n789");
});

test("a whole program replaces the old one", () => {
  const grid = new Grid("12345\n678");
  grid.paste("```befunge\r\nv\u00a01\r\n@\r\n```\r\n");
  assert.equal(grid.text, "v 1\n@");
  grid.selectAll();
  grid.paste("@");
  assert.equal(grid.text, "@");
});

test("rows and columns move their breakpoints, and undo brings them back", () => {
  const grid = selected("123\n456\n7", [2, 1]);
  grid.toggleBreakpoint();
  grid.moveTo(1, 1);
  grid.insertColumns();
  grid.insertRows();
  assert.deepEqual([grid.text, grid.breakpoints], ["1 23\n\n4 56\n7", [[3, 2]]]);
  grid.moveTo(2, 2, true);
  grid.deleteRows();
  assert.deepEqual([grid.text, grid.breakpoints], ["1 23\n7", []]);
  grid.undo();
  grid.deleteColumns();
  assert.deepEqual([grid.text, grid.breakpoints], ["13\n\n46\n7", [[1, 2]]]);
});

test("a breakpoint set after a column was inserted stays on its cell through undo and redo", () => {
  const grid = selected("123", [1, 0]);
  grid.insertColumns();
  grid.moveTo(3, 0);
  grid.toggleBreakpoint();
  grid.undo();
  assert.deepEqual(grid.breakpoints, [[2, 0]]);
  grid.redo();
  assert.deepEqual(grid.breakpoints, [[3, 0]]);
});

test("breakpoints are limited, and outlast the undoing of typing", () => {
  const grid = typed("1");
  for (let x = 0; x <= MAX_BREAKPOINTS; x++) {
    grid.moveTo(x, 0);
    assert.equal(grid.toggleBreakpoint(), x < MAX_BREAKPOINTS);
  }
  grid.undo();
  assert.equal(grid.breakpoints.length, MAX_BREAKPOINTS);
});

test("a character fills as many cells as it does in the playfield", () => {
  const grid = typed("é1");
  assert.deepEqual(grid.cursor, [3, 0]);
  assert.deepEqual([0, 1, 2, 3].map((x) => valueAt(grid.row(0), x, { cell: "int8" })), [-61, -87, 49, 32]);
  grid.moveTo(1, 0);
  grid.type("x");
  assert.equal(grid.text, " x1");
  grid.undo();
  grid.dialect = { ...grid.dialect, unicode: true };
  assert.deepEqual(grid.row(0), ["é", "1"]);
});

test("a #!/ line is kept, but is no row", () => {
  assert.equal(typed("2", "#!/bin/bef\n1.@\n").text, "#!/bin/bef\n2.@\n");
});

test("any series of edits can be undone and redone", () => {
  let seed = 1;
  const random = (below) => (seed = (seed * 48271) % 2147483647) % below;
  const grid = new Grid("12é\n☺ 4  \n"), texts = [grid.text];
  const edits = ["backspace", "erase", "insertRows", "deleteRows", "insertColumns", "deleteColumns", "type", "type", "paste"];
  for (let times = 0; times < 500; times++) {
    grid.moveTo(random(6), random(4), !random(3));
    grid[edits[random(edits.length)]](["v1", "é<☺", '"^'][random(3)]);
    texts.push(grid.text);
  }
  for (const text of texts.toReversed()) {
    assert.equal(grid.text, text);
    grid.undo();
  }
  for (const text of texts) {
    assert.equal(grid.text, text);
    grid.redo();
  }
});

test("a link carries everything, and released links open", () => {
  const program = {
    source: "&+ #\n@", dialect: "wide", settings: { eof: "zero", number_space: "false" },
    input: "1\n", endInput: true, breakpoints: [[0, 0], [12, 3]],
  };
  assert.deepEqual(fromFragment(toFragment(program)), program);
  for (const [name, dialect, settings] of [["skip", "", { numbers: "skip" }], ["reflect", "", { eof: "reflect" }], ["wide", "wide", {}]]) {
    assert.deepEqual(fromFragment(`#dialect=${name}&source=%40`), { source: "@", dialect, settings, input: "", endInput: false, breakpoints: [] });
  }
});

test("two tabs that change one draft keep both versions", () => {
  const storage = Object.create({ getItem: (key) => storage[key] ?? null, setItem: (key, value) => (storage[key] = value) });
  setStorage(() => storage);
  const one = new Drafts(), other = new Drafts();
  one.save("", "first");
  other.open(one.id);
  one.save("", "second");
  other.save("", "third");
  assert.deepEqual(one.list().map(({ fragment }) => fragment).sort(), ["second", "third"]);
});

test("without storage, drafts last as long as the page", () => {
  setStorage(() => { throw new Error("blocked"); });
  const drafts = new Drafts();
  assert.equal(drafts.save("", "first"), false);
  assert.deepEqual([drafts.hasUnsaved, drafts.list()[0].fragment], [true, "first"]);
});
