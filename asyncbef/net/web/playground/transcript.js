// A program's output, with the input that it was sent. All of it stays text.

const KEPT = 20000; // characters, from the end

export class Transcript {
  #element; #decoder = new TextDecoder(); #length = 0; #scrolling = false;

  constructor(element) {
    this.#element = element;
    element.replaceChildren();
  }

  // A character can be split between two messages. With no bytes, this gives what is left of one.
  write(bytes) {
    this.#add(this.#decoder.decode(bytes, { stream: !!bytes }), "");
  }

  echo(text) {
    this.#add(text, "echo");
  }

  #add(text, kind) {
    if (!text) return;
    const element = this.#element, piece = element.appendChild(document.createElement("span"));
    piece.className = kind;
    piece.textContent = text.slice(-KEPT);
    this.#length += piece.textContent.length;
    while (this.#length - element.firstChild.textContent.length >= KEPT) {
      this.#length -= element.firstChild.textContent.length;
      element.firstChild.remove();
    }
    if (this.#scrolling) return;
    this.#scrolling = true;
    requestAnimationFrame(() => {
      this.#scrolling = false;
      element.scrollTop = element.scrollHeight;
    });
  }
}
