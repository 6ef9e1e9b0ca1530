// The part of a campaign's form that says which fields are swept, and over what values.

import { PLAIN, at, isObject, menu, word } from "./controls.js";
import { h } from "./dom.js";
import { labelled } from "./form.js";

// These have a place of their own in a campaign.
const NOT_SWEPT = ["name", "tags", "seed"];
// The values of these go into one box, which reads them so. Any other field gets a control for each value.
const LIST_BOXES = { value: "list", text: "words" };
const REQUIRED = { ...PLAIN, required: true };

export function gridPart(form) {
  const { change } = form.context;
  const swept = () => Object.keys(isObject(form.spec.grid) ? form.spec.grid : {});
  const fields = new Map(
    form.entries
      .toSorted((a, b) => form.first.has(b.id) - form.first.has(a.id))
      .map((entry) => [form.ownId(entry.path), entry]),
  );
  const isOffered = ([id, { field }]) =>
    !NOT_SWEPT.includes(id) &&
    !swept().includes(id) &&
    (id === "scanner" || !["section", "items", "named", "file"].includes(field.control));
  const adder = menu(
    () => [
      [undefined, "Add a field…"],
      ...[...fields].filter(isOffered).map(([id, entry]) => [id, titleOf(entry)]),
    ],
    () => undefined,
    String,
    (id) => id && (change([{ path: ["grid", id], value: null }]), (added = id)),
  );
  adder.input.ariaLabel = "Add a field to sweep";
  const list = h("div", { class: "stack" });
  // A row is kept while its control fits, so that adding another takes nothing from under the user's hands.
  let [rows, added] = [new Map(), null];

  function row(id, control) {
    const part = valuesPart(form, id, fields.get(id), control);
    const remove = () => change([{ path: ["grid", id] }]);
    const label = `Do not sweep ${id}`;
    const button = h(
      "button",
      { type: "button", class: "plain danger", "aria-label": label, onclick: remove },
      "Remove",
    );
    return { control, sync: part.sync, node: h("div", { class: "sweep" }, part.node, button) };
  }

  function sync() {
    adder.sync();
    const before = rows;
    rows = new Map();
    for (const id of swept()) {
      const control = controlOf(id, fields.get(id)?.field, form.spec.grid[id]);
      rows.set(id, before.get(id)?.control === control ? before.get(id) : row(id, control));
    }
    for (const [id, old] of before) if (rows.get(id) !== old) old.node.remove();
    for (const { node, sync } of rows.values()) (node.parentNode || list.append(node), sync());
    if (!rows.has(added)) return;
    const { node } = rows.get(added);
    node.querySelector("details")?.setAttribute("open", "");
    if (document.activeElement === adder.input) node.querySelector("input, button").focus();
    added = null;
  }

  return { node: h("div", { class: "stack", "data-field": "grid" }, list, h("div", {}, adder.input)), sync };
}

const titleOf = ({ title, field }) => (field.unit ? `${title} (${field.unit})` : title);

/** A field that the form does not know, such as an item of a list, has its values in one box. */
function controlOf(id, field, values) {
  const areNames = !Array.isArray(values) || values.every((value) => typeof value === "string");
  if (field?.control === "choice" || (id === "scanner" && areNames)) return "ticks";
  if (field?.control === "text" && !areNames) return "list";
  return !field || field.control === "file" ? "list" : (LIST_BOXES[field.control] ?? "items");
}

function valuesPart(form, id, entry, control) {
  const path = ["grid", id];
  const [title, unit] = [entry?.title ?? id, entry?.field.unit ?? ""];
  if (control === "ticks") return ticks(form, path, title, entry.field);
  if (control !== "items")
    return form.part(
      {
        ...REQUIRED,
        control,
        title: `Values of ${title}`,
        unit,
        help: "With a comma and a space between them.",
      },
      path,
      0,
    );
  return form.part(
    { ...REQUIRED, control, title, help: entry.field.help, fields: [{ ...entry.field, required: true }] },
    path,
    0,
  );
}

/** A box to tick for each choice, and for any other value that the list holds. */
function ticks(form, path, title, field) {
  const boxes = h("div", { class: "row", role: "group", "aria-label": `Values of ${title}` });
  const onchange = () => {
    const value = [...boxes.querySelectorAll("input:checked")].map((box) => JSON.parse(box.value));
    form.context.change([{ path, value }]);
  };
  let drawn = null;
  const sync = () => {
    const chosen = [at(form.spec, path) ?? []].flat().map((value) => JSON.stringify(value));
    const usual = field.control === "choice" ? field.choices : (form.context.scanners?.() ?? []);
    const all = [...new Set([...usual.map((value) => JSON.stringify(value)), ...chosen])];
    const box = (value) =>
      h("label", {}, h("input", { type: "checkbox", value, onchange }), ` ${word(JSON.parse(value))}`);
    if (drawn !== (drawn = String(all)))
      boxes.replaceChildren(...(all.length ? all.map(box) : ["Describe some under Scanners first."]));
    for (const input of boxes.querySelectorAll("input")) input.checked = chosen.includes(input.value);
  };
  return { node: labelled({ title: `Values of ${title}` }, path.join("."), boxes), sync };
}
