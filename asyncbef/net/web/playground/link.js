// A link carries its program in the fragment, which a browser never sends to the server.

export function toFragment(source, dialect) {
  return "#" + new URLSearchParams(dialect ? { dialect, source } : { source });
}

export function fromFragment(fragment) {
  const fields = new URLSearchParams(fragment.slice(1));
  return fields.has("source") ? { source: fields.get("source"), dialect: fields.get("dialect") } : null;
}
