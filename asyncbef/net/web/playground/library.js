// Where programs come from and go to: examples, drafts, links and files.

import { $, make } from "./dom.js";
import { Drafts } from "./drafts.js";
import { EXAMPLES } from "./examples.js";
import { readFile, saveFile } from "./files.js";
import { fromFragment, toFragment } from "./link.js";

const NEW_FILE = "program.bf", TITLE_LENGTH = 24;

export class Library {
  #page; #drafts = new Drafts(); #opened; #fileName;

  // `page` has the methods read and load, for the program with its settings, and focus and notify.
  constructor(page) {
    this.#page = page;
    $("examples").append(...EXAMPLES.map(({ name }) => make("option", name)));
    onstorage = () => this.#showChoices(); // another tab has changed the drafts
    $("example").onchange = ({ target: { value } }) => {
      const example = EXAMPLES.find(({ name }) => name === value);
      if (example) this.#open(example);
      else this.#openDraft(value);
    };
    $("new").onclick = () => {
      this.#open({ source: "" });
      page.focus();
    };
    $("open").onclick = () => $("file").click();
    $("file").onchange = () => this.#openFile($("file").files[0]).finally(() => ($("file").value = ""));
    $("save").onclick = () => saveFile(this.#fileName, page.read().source);
    $("share").onclick = () => this.#share();
    $("forget").onclick = () => {
      if (!confirm("Delete this draft? That cannot be undone.")) return;
      this.#drafts.remove();
      this.#openDraft();
    };
    ondragover = ondrop = (event) => {
      if (!event.dataTransfer.types.includes("Files")) return;
      event.preventDefault();
      if (event.type === "drop") this.#openFile(event.dataTransfer.files[0]);
    };
    onbeforeunload = (event) => void (this.#drafts.hasUnsaved && event.preventDefault());
    onhashchange = () => this.openAddress();
  }

  // Opens the link in the address, or else this tab's draft, or else the newest.
  openAddress() {
    const linked = fromFragment(location.hash);
    const id = linked ? this.#drafts.list().find(({ fragment }) => fragment === location.hash)?.id : history.state?.draft;
    if (linked && !id) this.#open(linked);
    else this.#openDraft(id);
  }

  // Call it after each change. An example or a link becomes a draft once its source or its input is changed.
  keep() {
    const program = this.#page.read(), drafts = this.#drafts, { id } = drafts;
    if (!id && program.source === this.#opened.source && program.input === this.#opened.input) return this.#setAddress(toFragment(program));
    if (!drafts.save(titleOf(program.source), toFragment(program))) {
      this.#page.notify("This browser cannot store the draft. Save it to a file before you leave.");
    }
    if (drafts.id !== id || location.hash) this.#setAddress("");
    if (drafts.id !== id) this.#showChoices();
    else $("example").selectedOptions[0].textContent = titleOf(program.source);
  }

  #open(program, id = null) {
    this.#drafts.open(id);
    this.#fileName = NEW_FILE;
    this.#page.load(program);
    this.#opened = this.#page.read();
    this.#setAddress(id ? "" : toFragment(this.#opened));
    this.#showChoices();
  }

  #openDraft(id) {
    const all = this.#drafts.list(), draft = all.find((one) => one.id === id) ?? all[0];
    this.#open(draft ? fromFragment(draft.fragment) : EXAMPLES[0], draft?.id);
  }

  async #openFile(file) {
    try {
      const { source, warning } = await readFile(file), { dialect, settings } = this.#page.read();
      this.#open({ source, dialect, settings });
      this.#fileName = file.name;
      if (warning) this.#page.notify(warning);
    } catch (error) {
      this.#page.notify(error.message);
    }
  }

  #setAddress(fragment) {
    history.replaceState({ draft: this.#drafts.id }, "", location.pathname + location.search + fragment);
  }

  #showChoices() {
    const drafts = this.#drafts.list(), { id } = this.#drafts;
    $("drafts").replaceChildren(...drafts.map((draft) => Object.assign(make("option", draft.title), { value: draft.id })));
    $("drafts").hidden = !drafts.length;
    $("example").value = id ?? EXAMPLES.find(({ source }) => source === this.#opened.source)?.name ?? "";
    $("forget").disabled = !id;
  }

  async #share() {
    this.#setAddress(toFragment(this.#page.read()));
    try {
      await navigator.clipboard.writeText(location.href);
      $("share").textContent = "Copied";
      setTimeout(() => ($("share").textContent = "Copy link"), 2500);
    } catch {
      this.#page.notify("The link is in the address bar. Copy it from there."); // a page on plain HTTP has no clipboard
    }
  }
}

function titleOf(source) {
  return source.trimStart().slice(0, 200).replace(/\s+/g, " ").slice(0, TITLE_LENGTH) || "(empty)";
}
