// A link carries its program in the fragment, which a browser never sends to the server. This uses no DOM.

// The dialect's fields that the page can change, and their values. "" leaves the preset's own.
export const SETTINGS = { eof: ["minus_one", "zero", "reflect"], numbers: ["strict", "skip"], number_space: ["true", "false"] };
// Links may give these in place of a preset.
const VARIANTS = { skip: "numbers", reflect: "eof" };

export function toFragment({ source, dialect, settings, input, endInput, breakpoints }) {
  const fields = { dialect, ...settings, input, end_input: endInput && "true", breakpoints: breakpoints?.flat().join("-") };
  return "#" + new URLSearchParams([...Object.entries(fields).filter(([, value]) => value), ["source", source]]);
}

export function fromFragment(fragment) {
  const fields = new URLSearchParams(fragment.slice(1));
  if (!fields.has("source")) return null;
  let dialect = fields.get("dialect") ?? "";
  if (Object.hasOwn(VARIANTS, dialect)) {
    fields.set(VARIANTS[dialect], dialect);
    dialect = "";
  }
  const chosen = Object.keys(SETTINGS).filter((name) => SETTINGS[name].includes(fields.get(name)));
  const pairs = (fields.get("breakpoints") ?? "").matchAll(/(\d{1,6})-(\d{1,6})/g);
  return {
    source: fields.get("source"),
    dialect,
    settings: Object.fromEntries(chosen.map((name) => [name, fields.get(name)])),
    input: fields.get("input") ?? "",
    endInput: fields.get("end_input") === "true",
    breakpoints: [...pairs].map(([, x, y]) => [Number(x), Number(y)]),
  };
}
