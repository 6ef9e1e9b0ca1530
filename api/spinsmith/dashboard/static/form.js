// A spec as a form, drawn from the fields that the server reads out of a kind's schema.

import { CONTROLS, asText, at, isObject } from "./controls.js";
import { h } from "./dom.js";

// A spec that sets more fields than this, as an export's does, shows them under "Advanced".
const MOST_SET_FIELDS = 14;
const LARGEST_OPEN_SECTION = 6;

export class Form {
  #parts = [];
  #controls = new Map();
  #derived = new Map();

  /** The `context` has `change(changes)` and `sources`, and may have `scanners()`, `asks` and `setElsewhere(spec, path)`.
   *
   * The fields stand at the `root` of the `spec`, as a job's do in a campaign's base. Every path is a whole one.
   */
  constructor({ summary, first, fields }, spec, context, root = []) {
    Object.assign(this, { spec, context, root });
    fields = fields.filter((field) => !field.released || at(spec, [...root, field.key]) !== undefined);
    this.entries = entries(fields, root);
    const named = (ids) =>
      ids.flatMap((id) => this.#opening(this.entries.find(({ path }) => this.ownId(path) === id)));
    const set = this.entries.filter((entry) => this.#isSet(entry));
    const shown = set.length > MOST_SET_FIELDS ? set.filter(({ path }) => holdsFile(at(spec, path))) : set;
    const last = ["tags", "scanner"];
    const leading = [first[0], ...(context.asks ?? []), ...first].filter((path) => !last.includes(path));
    const main = [...new Set([...named(leading), ...shown, ...named(last)])];
    const outermost = main.filter(({ id }) => !main.some((other) => id.startsWith(`${other.id}.`)));
    this.first = new Set(outermost.map(({ id }) => id));
    const top = this.#group(
      outermost.map(({ field, path, title, required }) => this.part({ ...field, title, required }, path, 0)),
    );
    const rest = this.children(fields, root, 0);
    this.#parts = [top, rest];
    const heading = set.length > shown.length ? "Advanced, with more that is filled in" : "Advanced";
    const all = !rest.isEmpty && h("details", { class: "all" }, h("summary", {}, heading), rest.node);
    this.node = h(
      "div",
      { class: "stack" },
      summary && h("p", { class: "muted" }, prose(summary)),
      top.node,
      all,
    );
    this.sync();
  }

  /** Put the form inside a larger one, whose `parts` are then kept up to date with it. */
  extend(node, parts) {
    this.node = node;
    this.#parts.push(...parts);
    this.sync();
  }

  /** The dotted name of a field within the root. */
  ownId(path) {
    return path.slice(this.root.length).join(".");
  }

  /** Show the values of a spec. A box that is being typed in keeps its text. */
  sync(spec = this.spec) {
    this.spec = spec;
    for (const part of this.#parts) part.sync();
  }

  /** What an empty field stands for, if other fields make that differ from its default. */
  derived(path) {
    return this.#derived.get(path.join("."));
  }

  /** Learn those values from the spec as it would run. Gives a query for each default in sight that was untrue. */
  resolve(resolved) {
    const queries = [];
    for (const [id, { field, path, input }] of this.#controls) {
      const [value, isOpen] = [at(resolved, path), at(this.spec, path) === undefined];
      if (this.context.setElsewhere?.(this.spec, path)) continue;
      if (!isOpen || value === undefined || field.default == null || field.control === "array") continue;
      const [used, usual] = [asText(rounded(value)), asText(rounded(field.default))];
      // That a limit is the chosen scanner's is no surprise.
      const scanners = at(resolved, [...this.root, "scanner", this.ownId(path)]);
      const isExpected = this.#derived.has(id) || value === null || value === scanners;
      if (used !== usual && !isExpected && input.checkVisibility()) {
        const mend = "submit again to accept that, or give a value";
        queries.push({ field: id, message: `left empty, it is ${used} here, and not ${usual}; ${mend}` });
      }
      if (used === usual) this.#derived.delete(id);
      else this.#derived.set(id, rounded(value));
    }
    this.sync();
    return queries;
  }

  /** The fields that take an array or a file, those of the first screen first. */
  fileFields() {
    const takers = this.entries.filter(({ field }) => ["array", "file"].includes(field.control));
    return takers.toSorted((a, b) => this.first.has(b.id) - this.first.has(a.id));
  }

  mark(problems) {
    for (const node of this.node.querySelectorAll("[data-field] > .fault")) node.remove();
    for (const { field, message } of problems) this.#find(field)?.append(h("p", { class: "fault" }, message));
    if (problems.length) this.goTo(problems[0].field);
  }

  goTo(field) {
    focusInSight(this.#find(field)?.querySelector("input, select"));
  }

  /** Go on where the user was in the form that this one replaces, so that the next key lands where it was meant to. */
  takeOver(earlier) {
    const input = earlier.id && this.node.querySelector(`#${CSS.escape(earlier.id)}`);
    if (!input) return;
    focusInSight(input);
    if (![earlier, input].every((box) => box.matches("input:not([type])"))) return;
    input.value = earlier.value;
    input.setSelectionRange(earlier.selectionStart, earlier.selectionEnd);
  }

  /** One field, as a `node` and the function that brings it up to date. Removals keep `keep` levels of sections. */
  part(field, path, keep) {
    const id = path.join(".");
    if (this.#isScanner(path) && field.control === "section") return this.#scanner(field, path);
    if (field.control === "section") return this.#section(field, path, keep);
    if (field.control === "items" || field.control === "named") return this.#items(field, path);
    const control = CONTROLS[field.control](this, field, path, keep);
    this.#controls.set(id, { field, path, input: control.input });
    const note = h("small", { class: "elsewhere" });
    const sync = () => {
      control.sync();
      note.textContent = this.context.setElsewhere?.(this.spec, path) ?? "";
    };
    return { node: labelled(field, id, control.input, [control.more, note]), sync };
  }

  children(fields, path, keep) {
    const isElsewhere = (field, at) =>
      this.first.has(at.join(".")) ||
      (field.control === "section" &&
        !field.optional &&
        field.fields.every((f) => isElsewhere(f, [...at, f.key])));
    const own = fields.filter((field) => !isElsewhere(field, [...path, field.key]));
    const ordered = own.toSorted((a, b) => isGroup(a) - isGroup(b));
    return this.#group(ordered.map((field) => this.part(field, [...path, field.key], keep)));
  }

  #group(parts) {
    const node = h(
      "div",
      { class: "fields" },
      parts.map((part) => part.node),
    );
    return { node, isEmpty: !parts.length, sync: () => parts.forEach((part) => part.sync()) };
  }

  #section(field, path, keep, isOpen = isObject(at(this.spec, path)) && !this.#inScanner(path)) {
    const inner = this.children(field.fields, path, field.optional ? path.length : keep);
    let last = {};
    const onchange = () => this.context.change([use.checked ? { path, value: last } : { path, keep }]);
    const use = h("input", { type: "checkbox", onchange });
    const node = h(
      "details",
      { class: "section", "data-field": path.join("."), open: isOpen },
      h("summary", {}, field.title),
      field.help && h("small", {}, prose(field.help)),
      field.optional && h("label", {}, use, ` Use ${lowered(field.title)}`),
      inner.node,
    );
    const sync = () => {
      use.checked = isObject(at(this.spec, path));
      if (use.checked) last = at(this.spec, path);
      inner.sync();
    };
    return { node, sync };
  }

  /** A list of sections or of arrays; or, if the control is `named`, a mapping of them by the user's own names. */
  #items(field, path) {
    const [[item], isNamed] = [field.fields, field.control === "named"];
    const list = h("div", { class: "stack" });
    const keys = () => {
      const value = at(this.spec, path);
      return isNamed
        ? Object.keys(isObject(value) ? value : {})
        : Array.isArray(value)
          ? [...value.keys()]
          : [];
    };
    const name = h("input", { placeholder: "a name", "aria-label": `New name in ${lowered(field.title)}` });
    const add = () => {
      const key = isNamed ? name.value.trim() : keys().length;
      if (key === "" || keys().includes(key)) return name.focus();
      name.value = "";
      this.context.change([{ path: [...path, key], value: item.control === "section" ? {} : null }]);
    };
    const button = (text, onclick) => h("button", { type: "button", onclick }, text);
    const node = h(
      "details",
      { class: "section", "data-field": path.join("."), open: keys().length > 0 },
      h("summary", {}, field.title),
      field.help && h("small", {}, prose(field.help)),
      list,
      h("div", { class: "row" }, isNamed && name, button(`Add to ${lowered(field.title)}`, add)),
    );
    const draw = (key) => {
      const title = isNamed ? key : `${field.title} ${key + 1}`;
      const part = this.part({ ...item, title, help: "", optional: false }, [...path, key], path.length + 1);
      const remove = () => this.context.change([{ path: [...path, key] }]);
      list.append(part.node, h("div", {}, button(`Remove ${isNamed ? key : `number ${key + 1}`}`, remove)));
      return part;
    };
    let [parts, drawn] = [[], null];
    const sync = () => {
      if (drawn !== (drawn = JSON.stringify(keys()))) {
        list.replaceChildren();
        parts = keys().map(draw);
      }
      parts.forEach((part) => part.sync());
    };
    return { node, sync };
  }

  #scanner(field, path) {
    const { change } = this.context;
    // The job's own settings come back when a saved scanner is put aside again.
    let settings;
    const select = h("select", { onchange: () => change([{ path, value: select.value || settings }]) });
    const own = this.#section(
      { ...field, title: "Scanner's settings for this job", optional: false },
      path,
      0,
    );
    const help = [
      "Describe yours once, under ",
      h("a", { href: "#/scanners", target: "_blank" }, "Scanners"),
      ".",
    ];
    const sync = () => {
      const value = at(this.spec, path);
      const name = typeof value === "string" ? value : "";
      if (!name) settings = value;
      const options = ["", ...new Set([...(this.context.scanners?.() ?? []), name].filter(Boolean))];
      select.replaceChildren(
        ...options.map((each) => new Option(each || "As set below", each, false, each === name)),
      );
      own.node.hidden = Boolean(name);
      own.sync();
    };
    return {
      node: h("div", { class: "contents" }, labelled({ ...field, help }, path.join("."), select), own.node),
      sync,
    };
  }

  /** The entries that stand for one on the first screen: a section gives way to its file, or to a few fields. */
  #opening(entry) {
    if (entry?.field.control !== "section" || this.#isScanner(entry.path)) return entry ? [entry] : [];
    const inner = this.entries.filter(({ path }) => path.slice(0, -1).join(".") === entry.id);
    const file = inner.filter(({ field }) => field.control === "file" && field.required);
    if (file.length) return file;
    const isSmall = inner.length <= LARGEST_OPEN_SECTION && !entry.field.optional;
    return isSmall ? inner.flatMap((each) => this.#opening(each)) : [entry];
  }

  #isSet({ field, path }) {
    const value = at(this.spec, path);
    if (value == null || this.#inScanner(path) || this.ownId(path) === "tags") return false;
    // A section that may be left out shows as a whole, with its switch, unless it is a file's.
    return field.control !== "section" || (field.optional && !holdsFile(value));
  }

  #isScanner(path) {
    return path.join(".") === [...this.root, "scanner"].join(".");
  }

  #inScanner(path) {
    return this.#isScanner(path.slice(0, this.root.length + 1));
  }

  #find(field) {
    for (const parts = field.split("."); parts[0]; parts.pop()) {
      const node = this.node.querySelector(`[data-field="${CSS.escape(parts.join("."))}"]`);
      if (node) return node;
    }
    return null;
  }
}

function focusInSight(input) {
  for (let outer = input; outer; outer = outer.parentElement) if (outer.matches("details")) outer.open = true;
  input?.focus();
}

const isGroup = ({ control }) => ["section", "items", "named"].includes(control);
const rounded = (value) =>
  Array.isArray(value)
    ? value.map(rounded)
    : typeof value === "number"
      ? Number(value.toPrecision(6))
      : value;
const holdsFile = (value) => isObject(value) && typeof value.file === "string";
const lowered = (title) => (/^.[A-Z\d]/.test(title) ? title : title[0].toLowerCase() + title.slice(1));

/** Each field outside lists, with its path, and a title that tells its section. */
function entries(fields, above, prefix = "", isOptional = false) {
  return fields.flatMap((field) => {
    const path = [...above, field.key];
    const title = prefix
      ? `${prefix}${field.key === "file" ? "" : ":"} ${lowered(field.title)}`
      : field.title;
    const inner =
      field.control === "section" ? entries(field.fields, path, title, isOptional || field.optional) : [];
    return [{ field, path, title, id: path.join("."), required: field.required && !isOptional }, ...inner];
  });
}

/** A docstring, with what stands between backticks as code. */
function prose(text) {
  return typeof text === "string"
    ? text.split("`").map((part, n) => (n % 2 ? h("code", {}, part) : part))
    : text;
}

export function labelled({ title, unit, help }, id, input, more) {
  input.id = `field-${id}`;
  const label = h("label", { for: input.id, title: id }, unit ? `${title} (${unit})` : title);
  return h(
    "div",
    { class: "field", "data-field": id },
    label,
    input,
    more,
    help && h("small", {}, prose(help)),
  );
}
