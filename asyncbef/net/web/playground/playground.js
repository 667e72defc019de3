// The page's controls, and one run at a time over the server's WebSocket.

import { EXAMPLES } from "./examples.js";
import { Field, glyph } from "./field.js";
import { fromFragment, toFragment } from "./link.js";
import { Transcript } from "./transcript.js";

const SPEEDS = [1, 2, 5, 10, 20, 50, 200, 1000, 10000, 0]; // steps a second; 0 is flat out
const STATUSES = { running: "Running", paused: "Paused", needs_input: "Waiting for input", needs_output: "Running" };
const VARIANTS = { skip: { numbers: "skip" }, reflect: { eof: "reflect" } }; // the other dialects are presets
const FAULTS = { underflow: "it popped an empty stack", div_zero: "it divided by zero" };

const $ = (id) => document.getElementById(id);
const speed = () => SPEEDS[$("speed").value];
const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

function make(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

function say(status) {
  if ($("status").textContent !== status) $("status").textContent = status; // or a screen reader repeats it
}

let run = null;
let closed = Promise.resolve(); // the last run's socket. Until then, that run counts against the server's limits

class Run {
  paused; inputEnded = false;
  #socket; #unsent = []; #field; #transcript = new Transcript($("output")); #noted = new Set();

  constructor(paused) {
    this.paused = paused;
    $("notes").replaceChildren();
    $("stack").replaceChildren();
    $("progress").textContent = $("depth").textContent = "";
    say("Starting");
    const source = $("source").value, dialect = $("dialect").value;
    this.send({ source, dialect: VARIANTS[dialect] ?? (dialect || null), watch: true, pause: paused, speed: speed() });
    closed.then(() => run === this && this.#connect());
  }

  #connect() {
    const url = new URL("ws", location.href);
    url.protocol = url.protocol.replace("http", "ws");
    this.#socket = Object.assign(new WebSocket(url), {
      binaryType: "arraybuffer",
      onopen: () => this.#unsent.forEach((message) => this.#socket.send(message)),
      onmessage: ({ data }) => (typeof data === "string" ? this.#receive(JSON.parse(data)) : this.#transcript.write(data)),
      onclose: ({ code }) => this.end(code === 1009 ? "Error: the message is too large" : "Error: no connection to the server"),
    });
    closed = new Promise((resolve) => this.#socket.addEventListener("close", resolve));
  }

  send(message) {
    if (this.#socket?.readyState !== WebSocket.OPEN) this.#unsent.push(JSON.stringify(message));
    else this.#socket.send(JSON.stringify(message));
  }

  type(text, eof) {
    this.#transcript.echo(text);
    this.inputEnded = eof;
    this.send({ input: text, eof });
  }

  end(status) {
    if (this.#socket) Object.assign(this.#socket, { onclose: null, onmessage: null }).close();
    this.#transcript.write();
    run = null;
    say(status);
    enableControls();
  }

  #receive(message) {
    if (message.playfield) {
      this.#field = new Field($("field"), message.playfield);
      $("field").hidden = false;
      $("field-empty").hidden = true;
      for (const warning of message.playfield.warnings) this.#note("Warning", warning);
    } else if (message.view) {
      this.#show(message.view);
    } else if (message.error) {
      this.end(`Error: ${message.error}`);
    } else {
      for (const hint of message.hints) this.#note("Hint", hint);
      this.end(describeEnding(message));
    }
  }

  #show(view) {
    this.#field.update(view);
    for (const hint of view.hints) this.#note("Hint", hint);
    if (view.status in STATUSES) say(STATUSES[view.status]);
    $("progress").textContent = `${count(view.steps, "step")}, at (${view.position.join(", ")})${view.string_mode ? ", in a string" : ""}`;
    $("depth").textContent = `${count(view.depth, "value")}, top first`;
    $("stack").replaceChildren(
      ...view.stack.reverse().map((value) => make("li", value, make("span", glyph(Number(value), this.#field.highest).replace(/.+/, "'$&'")))),
    );
    const wanted = view.status === "needs_input";
    // Not from someone who is typing, or stepping with the keyboard.
    if (wanted && !this.paused && !$("input").classList.contains("wanted") && !editing) $("input").focus();
    $("input").classList.toggle("wanted", wanted);
  }

  #note(kind, { position, message }) {
    if (this.#noted.has(message)) return;
    this.#noted.add(message);
    const button = make("button", make("strong", `${kind}: `), message);
    button.onclick = this.#field?.mark(position);
    $("notes").append(make("li", button));
  }
}

function describeEnding({ status, reason }) {
  if (status === "quota_exceeded") return `Ended by the server's ${reason.replace("_", " ")} limit`;
  if (status === "faulted") return `Faulted: ${FAULTS[reason] ?? reason}`;
  return status === "halted" ? "Halted" : "Cancelled by the server";
}

let editing = false; // the source has been typed in since the run began

function start(paused) {
  editing = false;
  history.replaceState(null, "", toFragment($("source").value, $("dialect").value));
  run = new Run(paused);
}

function enableControls() {
  const focused = document.activeElement;
  $("run").textContent = !run ? "Run" : run.paused ? "Resume" : "Pause";
  $("stop").disabled = !run;
  for (const id of ["input", "send", "eof"]) $(id).disabled = !run || run.inputEnded;
  if ($("input").disabled) $("input").classList.remove("wanted");
  // Not to a button, which the next space that someone types would press.
  if (focused?.disabled) $("output").focus({ preventScroll: true });
}

function runOrPause() {
  if (run && editing) stop(); // whoever has changed the source wants to see the new one
  if (run) run.send({ pause: (run.paused = !run.paused) });
  else start(false);
  enableControls();
}

function step() {
  if (run && editing) stop();
  if (run) run.send({ step: 1 });
  else start(true);
  run.paused = true;
  enableControls();
}

function stop() {
  run?.end("Stopped");
}

function sendInput(text, eof) {
  run.type(text, eof);
  $("input").value = "";
  enableControls();
}

function showSpeed() {
  const text = speed() ? `${count(speed(), "step")} a second` : "flat out";
  $("speed-text").textContent = text;
  $("speed").setAttribute("aria-valuetext", text);
  run?.send({ speed: speed() });
}

function load({ source, dialect }) {
  stop();
  $("source").value = source;
  $("dialect").value = [...$("dialect").options].some((option) => option.value === dialect) ? dialect : "";
  $("example").value = EXAMPLES.find((example) => example.source === source)?.name ?? "";
}

async function share() {
  history.replaceState(null, "", toFragment($("source").value, $("dialect").value));
  try {
    await navigator.clipboard.writeText(location.href);
    $("share").textContent = "Copied";
  } catch {
    $("share").textContent = "Copy the address"; // a page on plain HTTP has no clipboard
  }
  setTimeout(() => ($("share").textContent = "Copy link"), 2500);
}

$("example").append(...EXAMPLES.map(({ name }) => make("option", name)));
$("example").onchange = () => $("example").value && load(EXAMPLES[$("example").selectedIndex - 1]);
$("source").oninput = $("dialect").onchange = () => {
  editing = true;
  $("example").value = "";
  if (run) $("run").textContent = "Restart";
};
$("run").onclick = runOrPause;
$("step").onclick = step;
$("stop").onclick = stop;
$("share").onclick = share;
$("speed").oninput = showSpeed;
$("eof").onclick = () => sendInput($("input").value, true);
$("input-form").onsubmit = (event) => {
  event.preventDefault();
  sendInput($("input").value + "\n", false);
};
onkeydown = (event) => {
  const enter = event.key === "Enter" && (event.ctrlKey || event.metaKey ? runOrPause : event.shiftKey && step);
  const action = event.key === "Escape" ? run && stop : enter;
  if (!action) return;
  event.preventDefault();
  action();
};
onhashchange = () => load(fromFragment(location.hash) ?? EXAMPLES[0]);
onhashchange();
showSpeed();
