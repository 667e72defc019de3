// The server's host calls, which are instructions of this playground alone.

import { BOUND } from "./bound.js";
import { COSTS } from "./costs.js";
import { $, count, make } from "./dom.js";

const NOUNS = { int: "number", str: "string" };

// By character, the sentences that say what it does.
export const CALLS = new Map(Object.entries(BOUND).map(([char, [summary, pops, pushes]]) => {
  const [cost, endsTurn] = COSTS[char];
  const sentences = [
    summary.replace(/[\p{L}\p{N})]$/u, "$&."),
    `Pops ${inWords(kindsOf(pops).toReversed())}. Pushes ${inWords(kindsOf(pushes))}.`,
    cost > 1 && `Costs ${count(cost, "step")} in a tick.`,
    endsTurn && "Ends the turn.",
  ];
  return [char, sentences.filter(Boolean).join(" ")];
}));

export function listCalls() {
  $("calls").hidden = !CALLS.size;
  $("call-list").replaceChildren(...[...CALLS].flatMap(([char, help]) => [make("dt", char), make("dd", help)]));
  $("call-strings").hidden = !Object.values(BOUND).some(([, ...effect]) => effect.flat().includes("str"));
}

// From the forms that a HostCall takes: a count of ints, one kind, or a list of kinds.
function kindsOf(values) {
  return typeof values === "number" ? Array(values).fill("int") : [values].flat();
}

// As in "2 numbers, then a string".
function inWords(kinds) {
  const runs = [];
  for (const kind of kinds) {
    if (runs.at(-1)?.kind === kind) runs.at(-1).length++;
    else runs.push({ kind, length: 1 });
  }
  return runs.map(({ kind, length }) => (length > 1 ? count(length, NOUNS[kind]) : `a ${NOUNS[kind]}`)).join(", then ") || "nothing";
}
