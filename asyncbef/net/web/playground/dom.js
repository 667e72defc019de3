// Small helpers for building the page.

export const $ = (id) => document.getElementById(id);
export const count = (number, noun) => `${number.toLocaleString("en")} ${noun}${number === 1 ? "" : "s"}`;

export function make(tag, ...children) {
  const element = document.createElement(tag);
  element.append(...children);
  return element;
}

// Leaves the same text alone, or a screen reader would repeat it.
export function setText(id, text) {
  if ($(id).textContent !== text) $(id).textContent = text;
}
