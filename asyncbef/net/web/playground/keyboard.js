// Names a key press in the same way on every keyboard layout and system. This uses no DOM.

const TAKEN_BY_INPUT_METHOD = 229;

// As in "Ctrl+Shift+z", with Cmd counted as Ctrl. Windows reports AltGr as Ctrl+Alt, so no shortcut may use both.
export function shortcutOf(event) {
  const { shiftKey, altKey, ctrlKey, metaKey } = event;
  return `${ctrlKey || metaKey ? "Ctrl+" : ""}${altKey ? "Alt+" : ""}${shiftKey ? "Shift+" : ""}${keyOf(event)}`;
}

// The key without its modifiers, or "" if an input method has taken it.
export function keyOf({ key, keyCode, code, isComposing }) {
  // Safari ends a composition before it reports the Enter that ended it.
  if (isComposing || keyCode === TAKEN_BY_INPUT_METHOD) return "";
  if (key.length > 1) return key;
  // A Russian layout gives "я" for Z, and a Mac's Option gives "®" for R. `keyCode` then has the Latin letter, if
  // the browser knows one. `code` is the last resort: it is the key's place, which is another letter on Dvorak or AZERTY.
  const letter = keyCode ? String.fromCharCode(keyCode) : code.replace("Key", "");
  return (key > "~" && /^[A-Z]$/.test(letter) ? letter : key).toLowerCase();
}
