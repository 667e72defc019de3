// One run of a program over the server's WebSocket. It uses no DOM.
//
// The server ends a program that waits too long. A run is exact, though, so one that was lost while it waited
// for a person is started again at their next action, with the same seed and input, and taken to the same step.

const LIVE = ["running", "paused", "needs_input", "needs_output", "needs_call"], WAITING = ["paused", "needs_input"];
const TOO_LARGE = 1009;

let closed = Promise.resolve(); // the last socket. Until then, its run counts against the server's limits

export class Run {
  paused; inputEnded = false; inputSize = 0;
  #url; #program; #listener; #settings; #seed;
  #inputs = []; // every message of input so far
  #view = null; // the last one of the live program
  #step = null; // the steps that were asked for and have not been seen
  #shown = 0; // bytes of output that the listener has had
  #hasActed = false; // the person has done something since the last view
  #isStopping = false;
  #connection = null;

  // `listener` has the methods playfield, view, output, end and trouble.
  constructor(url, { source, dialect, input, endInput }, { paused, speed, breakpoints }, listener) {
    this.#url = url;
    this.#program = { source, dialect };
    this.#settings = { speed, breakpoints };
    this.#listener = listener;
    this.paused = paused;
    if (input || endInput) this.#record(input, endInput);
    this.#connect();
  }

  type(text, eof) {
    const message = this.#record(text, eof);
    if (this.#connection?.isOpen) this.#send(message);
    this.#act();
  }

  setPaused(paused) {
    this.paused = paused;
    this.#step = null;
    this.#act({ pause: paused });
  }

  step(skipBlanks) {
    this.paused = true;
    this.#step = { step: (this.#step?.step ?? 0) + 1, skip_blanks: skipBlanks };
    this.#act({ step: 1, skip_blanks: skipBlanks });
  }

  // Changes `speed` or `breakpoints`.
  set(settings) {
    Object.assign(this.#settings, settings);
    if (this.#connection?.isLevel) this.#send(settings);
  }

  // Asks for the result, which has the hints. A second call does not wait for it.
  stop() {
    if (this.#isStopping) return this.#end({ status: "stopped" });
    this.#isStopping = true;
    this.#act({ stop: true });
  }

  // Leaves the run, and tells the listener nothing more.
  close() {
    const socket = this.#connection?.socket;
    if (socket) Object.assign(socket, { onopen: null, onclose: null, onmessage: null }).close();
    this.#connection = null;
  }

  #record(input, eof) {
    this.#inputs.push({ input, eof });
    this.inputEnded = eof;
    this.inputSize += new TextEncoder().encode(input).length;
    return this.#inputs.at(-1);
  }

  // A connection that is not yet level with what the person sees is told of their actions when it is.
  #act(message) {
    this.#hasActed = true;
    if (!this.#connection) this.#connect();
    else if (message && this.#connection.isLevel) this.#send(message);
  }

  #send(message) {
    const { socket } = this.#connection;
    if (socket.readyState === socket.OPEN) socket.send(JSON.stringify(message));
  }

  async #connect() {
    const connection = (this.#connection = { goal: this.#view?.steps ?? 0, received: 0, isOpen: false, isLevel: false, hasWaited: false });
    await closed;
    if (this.#connection !== connection) return;
    connection.socket = Object.assign(new WebSocket(this.#url), {
      binaryType: "arraybuffer",
      onopen: () => this.#open(),
      onmessage: ({ data }) => (typeof data === "string" ? this.#receive(JSON.parse(data)) : this.#write(data)),
      onclose: ({ code }) => this.#lose(code),
    });
    closed = new Promise((resolve) => connection.socket.addEventListener("close", resolve));
  }

  // Every connection starts paused at the step that the person last saw, which for a new run is 0.
  #open() {
    const { goal } = this.#connection;
    this.#connection.isOpen = true;
    this.#send({ ...this.#program, seed: this.#seed, watch: true, pause: true, ...(goal && { step: goal, ignore_breakpoints: true }) });
    for (const message of this.#inputs) this.#send(message);
  }

  #write(bytes) {
    const connection = this.#connection, fresh = bytes.slice(Math.max(this.#shown - connection.received, 0));
    connection.received += bytes.byteLength;
    this.#shown += fresh.byteLength;
    if (fresh.byteLength) this.#listener.output(fresh);
  }

  #receive(message) {
    if (message.playfield) {
      if (this.#seed === undefined) this.#listener.playfield(message.playfield);
      this.#seed = message.playfield.seed;
    } else if (message.view) {
      if (this.#connection.isLevel) this.#show(message.view);
      else if (message.view.steps >= this.#connection.goal && WAITING.includes(message.view.status)) this.#goOn(message.view);
    } else if (message.error) {
      if (this.#connection.isLevel) this.#end(message);
      else this.#fail(message.error);
    } else {
      this.#finish(message);
    }
  }

  #goOn(view) {
    const isNew = !this.#view, { breakpoints } = this.#settings;
    // The server lets a paused program leave its cell, so it would pass a breakpoint on the very first one.
    if (isNew && breakpoints.some(([x, y]) => !x && !y)) this.paused = true;
    this.#connection.isLevel = true;
    this.#hasActed = false;
    this.#view = { ...view, status: this.paused || view.status !== "paused" ? view.status : "running" };
    this.#send(this.#isStopping ? { stop: true } : { ...this.#settings, pause: this.paused, ...this.#step });
    this.#listener.view(this.#view);
  }

  #show(view) {
    if (!LIVE.includes(view.status)) {
      // The result follows, and tells whether this is really the end.
      if (view.steps > this.#view.steps) this.#view = { ...view, status: "running" };
      return this.#listener.view({ ...view, status: this.#view.status });
    }
    if (view.status === "paused") this.#step = null;
    else if (view.status === "needs_input" && this.#step) this.#step.step = 1;
    // A breakpoint pauses it without being asked.
    this.paused = view.status === "paused" || this.#step !== null || (view.status === "needs_input" && this.paused);
    this.#hasActed = false;
    this.#view = view;
    this.#connection.hasWaited ||= WAITING.includes(view.status);
    this.#listener.view(view);
  }

  #finish(result) {
    const { isLevel, hasWaited } = this.#connection, isTimeout = ["idle_time", "wall_time"].includes(result.reason);
    if (this.#isStopping) return this.#end(result.status === "cancelled" || isTimeout ? { ...result, status: "stopped" } : result);
    if (!isTimeout || !isLevel) return this.#end(result);
    if (WAITING.includes(this.#view.status)) return this.#suspend(this.#hasActed);
    // Time that the person took is not held against the program. The next connection has the whole limit, once.
    if (hasWaited && result.reason === "wall_time") return this.#suspend(true);
    this.#end(result);
  }

  #lose(code) {
    if (code === TOO_LARGE) return this.#end({ error: "the message is too large" });
    // A server that hangs up in the middle of a large message does so before the browser can read the code.
    const wasRefused = this.#connection.isOpen && this.#seed === undefined;
    this.#fail(wasRefused ? "the server did not take the program; it or its input may be too large" : "no connection to the server");
  }

  #fail(error) {
    if (this.#isStopping) return this.#end({ status: "stopped" });
    const { isLevel } = this.#connection;
    if (!WAITING.includes(this.#view?.status)) return this.#end({ error });
    this.#suspend(isLevel && this.#hasActed);
    if (!isLevel) this.#listener.trouble(error);
  }

  #suspend(goesOn) {
    this.close();
    if (goesOn) this.#connect();
  }

  #end(ending) {
    this.close();
    this.#listener.end({ hints: [], ...ending });
  }
}
