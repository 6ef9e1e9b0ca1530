// The controls of a form's fields. Each gives its `input`, perhaps `more` below it, and `sync`, which shows the spec's value.

import { h } from "./dom.js";

const NUMBERS = "numbers";
const LONGEST_PLACEHOLDER = 60;
/** How a field reads the array in its file. It stays when the file is swapped. */
export const READING = {
  scale: { control: "value", default: 1, title: "times" },
  offset: { control: "value", default: 0, title: "plus" },
  axes: { control: "words", title: "axes" },
};

/** What a field that the page makes up itself has in place of a schema's. */
export const PLAIN = { unit: "", help: "", choices: [], parts: [] };

export const word = (value) => (value === true ? "yes" : value === false ? "no" : String(value ?? "none"));
export const isObject = (value) => value != null && typeof value === "object" && !Array.isArray(value);
export const at = (spec, path) =>
  path.reduce((node, key) => (typeof node === "object" ? node?.[key] : undefined), spec);

export function asText(value, isInner = false) {
  if (value === undefined) return "";
  if (Array.isArray(value)) {
    const items = value.map((item) => asText(item, true)).join(", ");
    return isInner || !value.length || value.some((item) => typeof item === "object") ? `[${items}]` : items;
  }
  // In a list, a text that would read as several items needs its quotes.
  return typeof value === "string" && !(isInner && /[,"[\]{}]|: |^\s|\s$|^$/.test(value))
    ? value
    : JSON.stringify(value);
}

function box(form, field, path, keep, reads_as = field.control) {
  let shown = "";
  const onchange = () =>
    input.value !== shown && form.context.change([{ path, keep, reads_as, typed: (shown = input.value) }]);
  const input = h("input", { onchange, autocomplete: "off", autocapitalize: "off", spellcheck: "false" });
  if (field.limits) input.title = field.limits;
  const sync = () => {
    const [value, derived] = [at(form.spec, path), form.derived(path)];
    const usual = field.default == null || field.default.length === 0 ? "" : asText(field.default);
    input.placeholder =
      (derived === undefined ? usual : `auto: ${asText(derived ?? "none")}`).slice(0, LONGEST_PLACEHOLDER) ||
      (field.required ? "required" : field.choices.join(", "));
    const isTyping = input === document.activeElement && input.value !== shown;
    if (!isTyping) input.value = shown = value === null && field.default == null ? "" : asText(value);
  };
  return { input, sync };
}

/** A menu whose `options()` are pairs of a value and its text. It shows a value that they lack as one more. */
export function menu(options, current, describe, onpick) {
  const input = h("select", { onchange: () => onpick(input.value ? JSON.parse(input.value) : undefined) });
  let drawn = "";
  const sync = () => {
    const pairs = options().map(([value, text]) => [JSON.stringify(value) ?? "", text]);
    const chosen = JSON.stringify(current()) ?? "";
    if (!pairs.some(([value]) => value === chosen)) pairs.push([chosen, describe(current())]);
    if (drawn !== (drawn = JSON.stringify(pairs)))
      input.replaceChildren(...pairs.map(([value, text]) => new Option(text, value)));
    input.value = chosen;
  };
  return { input, sync };
}

function choice(form, field, path, keep) {
  const usual = () => {
    const derived = form.derived(path);
    if (derived !== undefined) return `auto: ${word(derived)}`;
    return field.required ? "choose…" : field.default == null ? "default" : `default: ${word(field.default)}`;
  };
  const values = [...field.choices, ...(field.optional && field.default != null ? [null] : [])];
  const options = () => [[undefined, usual()], ...values.map((value) => [value, word(value)])];
  const current = () => at(form.spec, path) ?? (values.includes(null) ? at(form.spec, path) : undefined);
  return menu(options, current, word, (value) => form.context.change([{ path, keep, value }]));
}

/** The changes that make the section around a `file` field name a file. */
export function fileChanges(path, { file, job } = {}, keep = 0) {
  const section = path.slice(0, -1);
  return [
    { path: [...section, "job"], value: job, keep },
    { path, value: file, keep },
  ];
}

export function referenceOf(value, withKey = true) {
  if (!isObject(value) || typeof value.file !== "string") return undefined;
  return { job: value.job, file: value.file, key: withKey ? (value.key ?? undefined) : undefined };
}

function file(form, field, path, keep) {
  const { sources, change } = form.context;
  return menu(
    () => [[undefined, sources.isEmpty ? "attach a file first" : "choose…"], ...sources.files()],
    () => referenceOf(at(form.spec, path.slice(0, -1)), false),
    (reference) => sources.describe(reference),
    (reference) => change(fileChanges(path, reference, keep)),
  );
}

/** An array is in a file, is typed, or is two real parts, each of them an array. */
function array(form, field, path, keep) {
  const { sources, change } = form.context;
  const more = h("div", { class: "parts" });
  let [wantsNumbers, drawn, inner] = [false, null, []];

  function current() {
    const value = at(form.spec, path);
    const parts = isObject(value) && field.parts.find((pair) => pair.every((part) => part in value));
    if (value == null) return wantsNumbers ? NUMBERS : undefined;
    return (
      parts ||
      sources.withKey(referenceOf(value), field.key) ||
      (field.choices.includes(value) ? value : NUMBERS)
    );
  }

  function pick(chosen) {
    wantsNumbers = chosen === NUMBERS;
    if (isObject(chosen)) return change(sources.arrayChanges(path, chosen, keep));
    const value = Array.isArray(chosen) ? Object.fromEntries(chosen.map((part) => [part, null])) : chosen;
    // A part, or an item of a list, keeps its place while it is empty.
    const empty = keep === path.length ? null : undefined;
    change([{ path, keep, value: wantsNumbers ? empty : (value ?? empty) }]);
  }

  const usual =
    field.default != null
      ? `default: ${asText(field.default).slice(0, 30)}`
      : field.required
        ? "choose…"
        : "not given";
  const words = (part) => part.replace(/_(.*)/, " ($1)");
  const options = () => [
    [undefined, usual],
    ...field.choices.map((value) => [value, String(value)]),
    ...sources.arrays(),
    ...field.parts.map((pair) => [pair, `two arrays: ${pair.map(words).join(" and ")}`]),
    [NUMBERS, "numbers that I type"],
  ];
  const source = menu(options, current, (reference) => sources.describe(reference), pick);

  const reading = () => Object.keys(READING).filter((key) => key === "scale" || key in at(form.spec, path));

  function below(chosen) {
    if (Array.isArray(chosen))
      return chosen.map((part) =>
        form.part(
          { ...PLAIN, control: "array", required: true, title: `${field.title}: ${words(part)}` },
          [...path, part],
          path.length + 1,
        ),
      );
    if (isObject(chosen))
      return reading().map((key) => form.part({ ...PLAIN, ...READING[key] }, [...path, key], keep));
    if (chosen !== NUMBERS) return [];
    const { input, sync } = box(form, { ...PLAIN, required: true }, path, keep, "array");
    input.ariaLabel = `${field.title}: numbers`;
    return [{ node: input, sync }];
  }

  const sync = () => {
    source.sync();
    const layout = isObject(current()) ? reading().join() : String(current());
    if (drawn !== (drawn = layout))
      more.replaceChildren(...(inner = below(current())).map((part) => part.node));
    more.classList.toggle("scale", isObject(current()));
    inner.forEach((part) => part.sync());
  };
  return { input: source.input, more, sync };
}

export const CONTROLS = { text: box, value: box, list: box, counts: box, words: box, choice, file, array };
