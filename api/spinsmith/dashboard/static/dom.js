// The parts that pages are built from. Text only ever enters the page as text nodes.

export const STATES = ["queued", "running", "succeeded", "failed", "cancelled"];
const SVG_TAGS = new Set(["svg", "path", "line", "circle", "text", "title"]);

export function h(tag, attributes = {}, ...children) {
  const node = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) node.addEventListener(name.slice(2), value);
    else if (value !== false && value != null) node.setAttribute(name, value === true ? "" : value);
  }
  for (const child of children.flat(3)) if (child || child === 0) node.append(child);
  return node;
}

/** Give `node` new children, unless they are the same. The keyboard's focus keeps its place. */
export function fill(node, ...children) {
  const fresh = h("div", {}, ...children);
  if (fresh.innerHTML === node.innerHTML) return;
  const controls = () => [...node.querySelectorAll("a, button, input")];
  const focused = controls().indexOf(document.activeElement);
  node.replaceChildren(...fresh.childNodes);
  if (focused >= 0) (controls()[focused] ?? controls()[0])?.focus({ preventScroll: true });
}

export function number(value) {
  if (typeof value === "boolean") return value ? "yes" : "no";
  if (value == null) return "–";
  if (typeof value === "object") return JSON.stringify(value);
  if (typeof value !== "number") return value;
  const size = Math.abs(value);
  if (Number.isInteger(value) ? size < 1e15 : size >= 1e4 && size < 1e7) return value.toFixed(0);
  const rounded = Number(value.toPrecision(4));
  return size < 1e-3 || size >= 1e7 ? rounded.toExponential() : String(rounded);
}

export function span(seconds) {
  if (seconds < 59.5) return `${seconds < 10 ? seconds.toFixed(1) : Math.round(seconds)} s`;
  const whole = Math.round(seconds);
  if (whole < 3600) return `${Math.floor(whole / 60)} min ${whole % 60} s`;
  return `${Math.floor(whole / 3600)} h ${Math.floor((whole % 3600) / 60)} min`;
}

export function coreTime(hours) {
  const [value, unit] =
    hours >= 1
      ? [hours, "hour"]
      : hours >= 1 / 60
        ? [hours * 60, "minute"]
        : [Math.max(hours * 3600, 1), "second"];
  const rounded = Number(value.toPrecision(2));
  return `${rounded.toLocaleString("en")} core-${unit}${rounded === 1 ? "" : "s"}`;
}

export const counted = (count, word) => `${count.toLocaleString("en")} ${word}${count === 1 ? "" : "s"}`;
export const moment = (iso) => new Date(iso).toLocaleString([], { dateStyle: "medium", timeStyle: "short" });
export const isFinished = ({ state }) => state !== "queued" && state !== "running";
const hasWarnings = (item) => item.state === "succeeded" && (item.warnings?.length || item.with_warnings) > 0;
const tone = (item) => (hasWarnings(item) ? "warned" : item.state);
export const badge = (item) =>
  h("span", { class: `badge ${tone(item)}` }, hasWarnings(item) ? "succeeded with warnings" : item.state);
export const card = (title, ...body) => h("section", { class: "card" }, title && h("h2", {}, title), body);

export function notice(text, failure = false) {
  return h("p", { class: failure ? "notice failure" : "notice", role: failure && "alert" }, text);
}

export function share({ state, progress: { done, total, fraction } }) {
  return state === "succeeded" ? 1 : (fraction ?? (total ? Math.min(done / total, 1) : 0));
}

export function bar(item) {
  return h("progress", { class: tone(item), value: share(item), max: 1, "aria-label": "Progress" });
}

export function timeLeft({ state, remaining_s }) {
  return state === "running" && remaining_s != null ? span(remaining_s) : null;
}

/** Each is a name and a value, and perhaps a unit and a key. */
export function tiles(pairs) {
  const tile = ([name, value, unit, key]) =>
    h(
      "div",
      { title: key },
      h("dt", {}, name),
      h("dd", {}, number(value), value != null && unit && [" ", h("small", {}, unit)]),
    );
  return h("dl", { class: "tiles" }, pairs.filter(Boolean).map(tile));
}

export function choice(label, options, value, onchange) {
  const entries = options.map((option) => (Array.isArray(option) ? option : [option, option]));
  const select = h(
    "select",
    { "aria-label": label, onchange: () => onchange(select.value) },
    entries.map(([key, text]) => h("option", { value: key, selected: key === value }, text)),
  );
  return h("label", {}, label, select);
}

export function filePicker(label, attributes, onpick) {
  const onchange = () => {
    if (input.files.length) onpick([...input.files]);
    input.value = "";
  };
  const input = h("input", { type: "file", hidden: true, onchange, ...attributes });
  return h("span", {}, h("button", { type: "button", onclick: () => input.click() }, label), input);
}

/** What to call each of some jobs. Namesakes get the start of their ids, by which a search finds them. */
export function namesOf(jobs) {
  const isShared = (job) => jobs.some(({ id, name }) => name === job.name && id !== job.id);
  return jobs.map((job) =>
    job.name && isShared(job) ? `${job.name} (${job.id.slice(0, 6)})` : job.name || job.id,
  );
}

/** Let the page's address hold some settings, so that Back, a reload and a bookmark find them again. */
export function keepInAddress(settings) {
  const [path, search] = location.hash.split("?");
  const all = Object.entries({ ...Object.fromEntries(new URLSearchParams(search)), ...settings });
  const kept = String(new URLSearchParams(all.filter(([, value]) => value)));
  history.replaceState(history.state, "", `${path || "#/jobs"}${kept && "?"}${kept}`);
}

export const tagLinks = ({ tags }) =>
  tags.map((tag) => h("a", { class: "tag", href: `#/jobs?${new URLSearchParams({ tag })}` }, tag));

/** A table whose rows are kept between updates. A column is `{title, cell(item), class}`. */
export class LiveTable {
  #rows = new Map();
  #head = h("tr");
  #body = h("tbody");

  constructor(label, empty) {
    this.table = h("table", { "aria-label": label, hidden: true }, h("thead", {}, this.#head), this.#body);
    this.empty = h("p", { class: "empty", hidden: true }, empty);
    this.node = h("div", { class: "scroll" }, this.table, this.empty);
  }

  show(columns, items) {
    const heading = (column) =>
      h("th", { scope: "col", class: column.class, "aria-sort": column.sort }, column.title);
    fill(this.#head, columns.map(heading));
    const rows = new Map(items.map((item) => [item.id, this.#rows.get(item.id) ?? h("tr")]));
    for (const [id, row] of this.#rows) if (!rows.has(id)) row.remove();
    items.forEach((item, place) => {
      const row = rows.get(item.id);
      fill(
        row,
        columns.map((column) => h("td", { class: column.class }, column.cell(item))),
      );
      if (this.#body.children[place] !== row)
        this.#body.insertBefore(row, this.#body.children[place] ?? null);
    });
    this.#rows = rows;
    this.table.hidden = !items.length;
    this.empty.hidden = !this.table.hidden;
  }
}
