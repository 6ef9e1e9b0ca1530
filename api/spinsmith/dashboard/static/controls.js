// The controls of a form's fields. Each gives its `input`, perhaps `more` below it, and `sync`, which shows the spec's value.

import { h } from "./dom.js";

const NUMBERS = "numbers";
const LONGEST_PLACEHOLDER = 60;

export const isObject = (value) => value != null && typeof value === "object" && !Array.isArray(value);
export const at = (spec, path) =>
  path.reduce((node, key) => (typeof node === "object" ? node?.[key] : undefined), spec);

function asText(value, isInner = false) {
  if (value === undefined) return "";
  if (Array.isArray(value) && value.length && !isInner && !value.some((item) => typeof item === "object"))
    return value.map((item) => asText(item, true)).join(", ");
  // In a list, a text that would read as several items, or as a number, needs its quotes.
  return typeof value === "string" && !(isInner && /[,#[\]{}]|: |^[-+.\de]*$/.test(value))
    ? value
    : JSON.stringify(value);
}

function box(form, field, path, keep, reads_as = field.control) {
  let shown = "";
  const onchange = () =>
    input.value !== shown && form.context.change([{ path, keep, reads_as, typed: (shown = input.value) }]);
  const usual = field.default == null || field.default.length === 0 ? "" : asText(field.default);
  const placeholder =
    usual.slice(0, LONGEST_PLACEHOLDER) || (field.required ? "required" : field.choices.join(", "));
  const input = h("input", {
    onchange,
    placeholder,
    autocomplete: "off",
    autocapitalize: "off",
    spellcheck: "false",
  });
  const sync = () => {
    const value = at(form.spec, path);
    const isTyping = input === document.activeElement && input.value !== shown;
    if (!isTyping) input.value = shown = value === null && field.default == null ? "" : asText(value);
  };
  return { input, sync };
}

/** A menu whose `options()` are pairs of a value and its text. It shows a value that they lack as one more. */
function menu(options, current, describe, onpick) {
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
  const word = (value) =>
    value === true ? "yes" : value === false ? "no" : value === null ? "none" : String(value);
  const usual = field.required
    ? "choose…"
    : field.default == null
      ? "default"
      : `default: ${word(field.default)}`;
  const values = [...field.choices, ...(field.optional && field.default != null ? [null] : [])];
  const options = () => [[undefined, usual], ...values.map((value) => [value, word(value)])];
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
  const plain = { unit: "", help: "", choices: [], parts: [] };

  function below(chosen) {
    if (Array.isArray(chosen))
      return chosen.map((part) =>
        form.part(
          { ...plain, control: "array", required: true, title: `${field.title}: ${words(part)}` },
          [...path, part],
          path.length + 1,
        ),
      );
    if (isObject(chosen))
      return [
        form.part({ ...plain, control: "value", default: 1, title: "times" }, [...path, "scale"], keep),
      ];
    if (chosen !== NUMBERS) return [];
    const { input, sync } = box(form, { ...plain, required: true }, path, keep, "array");
    input.ariaLabel = `${field.title}: numbers`;
    return [{ node: input, sync }];
  }

  const sync = () => {
    source.sync();
    const layout = isObject(current()) ? "file" : String(current());
    if (drawn !== (drawn = layout))
      more.replaceChildren(...(inner = below(current())).map((part) => part.node));
    more.classList.toggle("scale", layout === "file");
    inner.forEach((part) => part.sync());
  };
  return { input: source.input, more, sync };
}

export const CONTROLS = { text: box, value: box, list: box, choice, file, array };
