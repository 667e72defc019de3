// Joins the parts of the page, and runs one program at a time.

import { listCalls } from "./calls.js";
import { $, count, setText } from "./dom.js";
import { Editor } from "./editor.js";
import { Field } from "./field.js";
import { Grid } from "./grid.js";
import { keyOf, shortcutOf } from "./keyboard.js";
import { Library } from "./library.js";
import { SETTINGS } from "./link.js";
import { PRESETS } from "./presets.js";
import { Report } from "./report.js";
import { Run } from "./run.js";
import { Transcript } from "./transcript.js";

const SPEEDS = [1, 2, 5, 10, 20, 50, 200, 1000, 10000, 0]; // steps a second; 0 is flat out
const speed = () => SPEEDS[$("speed").value];
const notify = (text) => setText("notice", text);

const grid = new Grid(), field = new Field(grid);
const editor = new Editor(grid, field, { onChange, notify });
const report = new Report({ mark: (position) => field.mark(position), goTo: (position) => editor.goTo(position) });
const library = new Library({ read, load, focus: () => editor.focus(), notify });
let run = null, transcript = null;
let known; // the program, as of the last change
let serverDialect = { ...PRESETS.reference, grow: true }; // a guess, until a run shows the server's default

function read() {
  return {
    source: grid.text,
    dialect: $("dialect").value,
    settings: Object.fromEntries(Object.keys(SETTINGS).map((name) => [name, $(`set-${name}`).value])),
    input: $("prepared").value,
    endInput: $("end-input").checked,
    breakpoints: grid.breakpoints,
  };
}

function load({ source, dialect = "", settings = {}, input = "", endInput = false, breakpoints }) {
  reset();
  report.clearNotes();
  notify("");
  $("output").replaceChildren();
  grid.load(source, breakpoints);
  $("dialect").value = Object.hasOwn(PRESETS, dialect) ? dialect : "";
  for (const name in SETTINGS) $(`set-${name}`).value = settings[name] ?? "";
  $("prepared").value = input;
  $("end-input").checked = endInput;
  known = read();
  showDialect();
  editor.refresh();
}

function onChange() {
  const before = known, now = (known = read());
  const differs = (name) => JSON.stringify(before[name]) !== JSON.stringify(now[name]);
  if (!Object.keys(now).some(differs)) return;
  notify("");
  // The grid cannot show both the run and a program that is no longer the one running.
  if (["source", "dialect", "settings"].some(differs)) reset();
  if (differs("breakpoints")) run?.set({ breakpoints: now.breakpoints });
  showDialect();
  library.keep();
}

function showDialect() {
  grid.dialect = PRESETS[known.dialect] ?? serverDialect;
  setText("dialect-name", known.dialect + (Object.values(known.settings).some(Boolean) ? "*" : ""));
  field.draw();
}

// As the server takes it: the fields to change in its default.
function requestedDialect({ dialect, settings }) {
  const chosen = Object.entries(settings).filter(([, value]) => value);
  return { ...PRESETS[dialect], ...Object.fromEntries(chosen.map(([name, value]) => [name, { true: true, false: false }[value] ?? value])) };
}

function start(paused) {
  reset();
  report.clearNotes();
  report.say("Starting");
  transcript = new Transcript($("output"));
  const url = new URL("ws", location.href);
  url.protocol = url.protocol.replace("http", "ws");
  run = new Run(url, { ...known, dialect: requestedDialect(known) }, { paused, speed: speed(), breakpoints: grid.breakpoints }, {
    playfield(playfield) {
      if (!known.dialect) serverDialect = { ...serverDialect, unicode: playfield.unicode, cell: playfield.cell };
      showDialect();
      field.watch(playfield);
      report.note("Warning", playfield.warnings);
    },
    view: showView,
    output: (bytes) => transcript.write(bytes),
    trouble: (error) => notify(`The run cannot go on just now: ${error}. It is kept, so try again shortly.`),
    end(ending) {
      transcript.write();
      report.showEnding(ending);
      run = null;
      showControls();
    },
  });
}

function showView(view) {
  field.update(view);
  const isAtBreakpoint = grid.breakpoints.some((point) => String(point) === String(view.position));
  report.showView(view, { unicode: grid.dialect.unicode, inputSize: run.inputSize, isAtBreakpoint });
  showControls();
  const wanted = view.status === "needs_input";
  // Not from someone who is stepping with the keyboard.
  if (wanted && !run.paused && !$("input").classList.contains("wanted")) $("input").focus();
  $("input").classList.toggle("wanted", wanted);
}

// Leaves any run, and shows the source as it is written. The notes stay, to be read while it is mended.
function reset() {
  run?.close();
  run = null;
  field.reset();
  report.clearView();
  report.say("Ready");
  showControls();
}

function showControls() {
  const focused = document.activeElement;
  setText("run", !run ? "Run" : run.paused ? "Resume" : "Pause");
  setText("stop", !run && field.showsRun ? "Reset" : "Stop");
  $("stop").disabled = !run && !field.showsRun;
  for (const id of ["input", "send", "eof"]) $(id).disabled = !run || run.inputEnded;
  if ($("input").disabled) $("input").classList.remove("wanted");
  // Not to a button, which the next space that someone types would press.
  if (focused?.disabled && !focused.dataset.command) $("output").focus({ preventScroll: true });
}

// Wraps one of the person's actions on the run.
const control = (action) => (event) => {
  event.preventDefault();
  notify("");
  action();
  showControls();
};
const runOrPause = control(() => (run ? run.setPaused(!run.paused) : start(false)));
const step = control(() => (run ? run.step($("skip-blanks").checked) : start(true)));
const stop = control(() => (run ? run.stop() : reset()));
const sendLine = control(() => sendInput($("input").value + "\n", false));
const endInput = control(() => sendInput($("input").value, true));

function sendInput(text, eof) {
  transcript.echo(text);
  run.type(text, eof);
  $("input").value = "";
}

function showSpeed() {
  const text = speed() ? `${count(speed(), "step")} a second` : "flat out";
  setText("speed-text", text);
  $("speed").setAttribute("aria-valuetext", text);
  run?.set({ speed: speed() });
}

const isCtrlD = (event) => event.ctrlKey && shortcutOf(event) === "Ctrl+d"; // Cmd+D is left to the browser
const openMenu = () => document.querySelector(".menu[open]");

$("run").onclick = runOrPause;
$("step").onclick = step;
$("stop").onclick = stop;
$("send").onclick = sendLine;
$("eof").onclick = endInput;
$("speed").oninput = showSpeed;
for (const element of document.querySelectorAll("#dialect-menu select, #prepared, #end-input")) element.oninput = onChange;
$("input").onkeydown = (event) => {
  if (shortcutOf(event) === "Enter") sendLine(event);
};
$("prepared").onkeydown = (event) => {
  if (!isCtrlD(event)) return;
  event.preventDefault();
  event.stopPropagation(); // it is for later runs, not the one going on
  $("end-input").checked = true;
  onChange();
};
onkeydown = (event) => {
  if (!keyOf(event)) return;
  if (event.key === "Escape" && openMenu()) openMenu().open = false;
  else if (event.key === "Escape") stop(event);
  else if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) runOrPause(event);
  else if (event.key === "Enter" && event.shiftKey) step(event);
  else if (isCtrlD(event) && !$("eof").disabled) endInput(event);
};
onclick = ({ target }) => {
  for (const menu of document.querySelectorAll(".menu[open]")) menu.open = menu.contains(target) && !target.closest("button");
};
// Until now, a click would have been lost, and anything typed would have been overwritten.
for (const part of document.querySelectorAll("[inert]")) part.inert = false;
listCalls();
library.openAddress();
showSpeed();
