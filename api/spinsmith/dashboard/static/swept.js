// The values of a sweep as texts. Two values that differ never read the same.

import { isObject } from "./controls.js";
import { number } from "./dom.js";

// A longer list is told by its items, so that only those that differ need be shown.
const LONGEST_LIST = 6;
// Beyond so many parts of an object, only those are shown that the earlier ones leave a doubt about.
const MOST_PARTS = 4;
const UPLOAD = /^([0-9a-f]{6})[0-9a-f]{58}\/(.*)/;
const ALL_DIGITS = 17;

/** A value with all its parts and digits. */
export function inFull(value) {
  const text = (leaf) => leafText(leaf, ALL_DIGITS, false);
  return [...leaves(value, Infinity)].map(([path, leaf]) => labelled(path, text(leaf))).join(", ");
}

/** The function that gives a short text for each of some values, with only the parts in which they differ. */
export function telling(values) {
  const distinct = [
    ...new Set(values.filter((value) => value !== undefined).map((value) => JSON.stringify(value))),
  ];
  const parts = distinct.map((json) => new Map(leaves(JSON.parse(json), LONGEST_LIST)));
  let [texts, count] = [parts.map(() => []), 0];
  const variety = (lists) => new Set(lists.map((list) => JSON.stringify(list))).size;
  for (const path of new Set(parts.flatMap((part) => [...part.keys()]))) {
    const column = shortest(parts.map((part) => part.get(path)));
    const longer = texts.map((text, n) =>
      column[n] === undefined ? text : [...text, labelled(path, column[n])],
    );
    const differs = distinct.length === 1 || variety(column) > 1;
    if (differs && (count < MOST_PARTS || variety(longer) > variety(texts)))
      [texts, count] = [longer, count + 1];
  }
  const known = new Map(distinct.map((json, n) => [json, texts[n].length ? texts[n].join(", ") : "default"]));
  return (value) => known.get(JSON.stringify(value)) ?? "–";
}

/** Texts for some leaves, with as few digits as tell them apart, and a file's digest only if its name does not. */
function shortest(column) {
  const variety = new Set(column.map((leaf) => JSON.stringify(leaf))).size;
  for (let digits = 4; ; digits++) {
    const isLast = digits > ALL_DIGITS;
    const texts = column.map((leaf) => (leaf === undefined ? leaf : leafText(leaf, digits, isLast)));
    if (isLast || new Set(texts).size === variety) return texts;
  }
}

function leafText(leaf, digits, withDigest) {
  if (Array.isArray(leaf)) return `[${leaf.map((item) => leafText(item, digits, withDigest)).join(", ")}]`;
  if (typeof leaf === "string") return leaf.replace(UPLOAD, withDigest ? "$2 ($1)" : "$2");
  if (typeof leaf !== "number" || digits === 4) return leaf === null ? "none" : number(leaf);
  return String(digits < ALL_DIGITS ? Number(leaf.toPrecision(digits)) : leaf);
}

function* leaves(node, longest, path = []) {
  const isPlainList = Array.isArray(node) && node.length <= longest && !node.some(isObject);
  if (node === null || typeof node !== "object" || isPlainList || !Object.keys(node).length)
    return yield [path.join("."), node];
  for (const [key, child] of Object.entries(node)) yield* leaves(child, longest, [...path, key]);
}

const labelled = (path, text) => (path && path !== "file" ? `${path} ${text}` : text);
