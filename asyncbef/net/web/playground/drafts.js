// The programs that a person has written, kept in the browser. Each has its own key, so tabs do not collide.

import { withStorage } from "./storage.js";

const PREFIX = "asyncbef.draft.";

export class Drafts {
  id = null; // of the open draft. An example or a link has none until it is changed
  #lastSeen = null;
  #unsaved = new Map(); // those that the storage has refused

  get hasUnsaved() { return this.#unsaved.size > 0; }

  // The newest first. Each is { id, time, title, fragment }.
  list() {
    const ids = new Set([...(withStorage((storage) => Object.keys(storage)) ?? []), ...this.#unsaved.keys()]);
    const drafts = [...ids].filter((id) => id.startsWith(PREFIX)).map((id) => this.#read(id));
    return drafts.filter(Boolean).sort((one, other) => other.time - one.time);
  }

  open(id) {
    const draft = id ? this.#read(id) : null;
    this.id = draft?.id ?? null;
    this.#lastSeen = draft?.fragment;
    return draft;
  }

  // Returns whether it will outlast the page.
  save(title, fragment) {
    // If another tab has changed this draft meanwhile, both versions are kept.
    if (!this.id || this.#read(this.id)?.fragment !== this.#lastSeen) this.id = PREFIX + Math.random().toString(36).slice(2);
    this.#lastSeen = fragment;
    const draft = { id: this.id, time: Date.now(), title, fragment };
    this.#unsaved.set(this.id, draft);
    withStorage((storage) => {
      storage.setItem(this.id, JSON.stringify(draft));
      this.#unsaved.delete(this.id);
    });
    return !this.#unsaved.has(this.id);
  }

  remove() {
    withStorage((storage) => storage.removeItem(this.id));
    this.#unsaved.delete(this.id);
    this.id = null;
  }

  #read(id) {
    return this.#unsaved.get(id) ?? withStorage((storage) => JSON.parse(storage.getItem(id)));
  }
}
