// test_playground_model.py runs this beside a copy of the playground's modules.

import assert from "node:assert/strict";
import { test } from "node:test";
import { Drafts } from "./drafts.js";
import { Grid, MAX_BREAKPOINTS } from "./grid.js";
import { fromFragment, toFragment } from "./link.js";
import { valueAt } from "./source.js";

function typed(text, source = "") {
  const grid = new Grid(source);
  for (const char of text) grid.type(char);
  return grid;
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
  const one = new Drafts(() => storage), other = new Drafts(() => storage);
  one.save("", "first");
  other.open(one.id);
  one.save("", "second");
  other.save("", "third");
  assert.deepEqual(one.list().map(({ fragment }) => fragment).sort(), ["second", "third"]);
});

test("without storage, drafts last as long as the page", () => {
  const drafts = new Drafts(() => { throw new Error("blocked"); });
  assert.equal(drafts.save("", "first"), false);
  assert.deepEqual([drafts.hasUnsaved, drafts.list()[0].fragment], [true, "first"]);
});
