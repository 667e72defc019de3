// The browser's storage, which throws when it is full, and at the very mention of it when it is blocked.

// Gives what `action` makes of the storage, or null if the storage refuses.
export function withStorage(action) {
  try {
    return action(localStorage);
  } catch {
    return null;
  }
}
