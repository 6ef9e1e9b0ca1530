// A campaign as a form: the form of its base, and what makes many jobs of that.

import { at, isObject, menu } from "./controls.js";
import { counted, fill, h } from "./dom.js";
import { Form, labelled } from "./form.js";
import { gridPart } from "./grid-form.js";
import { subjectsPart } from "./subjects-form.js";

const ROOT = ["base"];
const keysOf = (value) => Object.keys(isObject(value) ? value : {});
const lengthOf = (value) => (Array.isArray(value) ? value.length : 0);

export function campaignForm({ base, fields, metrics, export: exportLabel, export_fields }, spec, context) {
  // The campaign names and tags its jobs.
  const isShown = (key) => !["name", "tags"].includes(key) || spec.base[key] !== undefined;
  const ofBase = { ...base, fields: base.fields.filter(({ key }) => isShown(key)) };
  const form = new Form(ofBase, spec, { ...context, setElsewhere }, ROOT);
  const own = (key, more) => form.part({ ...fields[key], ...more }, [key], 0);
  const parts = [];
  const kept = (part) => (parts.push(part), part.node);
  const group = (...some) => h("div", { class: "fields" }, some.map(kept));
  const section = (title, ...body) => h("section", { class: "stack step" }, h("h2", {}, title), body);
  const node = h(
    "div",
    { class: "stack" },
    group(own("name"), kindPart(form), own("tags")),
    section("Subjects", kept(subjectsPart(form))),
    section("What every job has", form.node),
    section(
      "What differs between the jobs",
      kept(gridPart(form)),
      group(
        own("seeds", { help: "Each combination runs once with each, as in 0, 1, 2." }),
        own("random", { title: "Random values" }),
      ),
    ),
    section(
      "Results",
      group(
        keysOf(metrics).length ? rankPart(form, metrics) : own("rank_by"),
        tick(
          "force",
          "Compute every job anew",
          "Otherwise, a finished job with the same spec and files is reused.",
          {
            isOn: () => form.spec.force === true,
            turn: (isOn) => context.change([{ path: ["force"], value: isOn || undefined }]),
          },
        ),
      ),
      exportLabel && kept(exportPart(form, exportLabel, export_fields)),
      kept(countPart(form)),
    ),
  );
  form.extend(node, parts);
  return form;
}

/** A note for a field of the base whose value the jobs do not get. */
function setElsewhere(spec, [first, ...path]) {
  const holds = (settings) => keysOf(settings).some((key) => `${path.join(".")}.`.startsWith(`${key}.`));
  if (first !== ROOT[0]) return null;
  if (holds(spec.grid) || holds(spec.random?.fields) || (String(path) === "seed" && lengthOf(spec.seeds)))
    return "It is swept, so the jobs take their values from below.";
  const ofSubjects = Object.values(isObject(spec.subjects) ? spec.subjects : {});
  return ofSubjects.length && ofSubjects.every(holds) ? "Each subject has its own." : null;
}

function kindPart(form) {
  // These name fields and metrics of the kind.
  const bound = ["grid", "random", "rank_by", "then", "subjects", "parts"];
  function pick(kind) {
    const isFilled = keysOf(form.spec.base).length > 1 || bound.some((key) => key in form.spec);
    if (isFilled && !confirm("Replace what you have filled in for this kind?")) return sync();
    form.context.change([{ path: ROOT, value: { kind } }, ...bound.map((key) => ({ path: [key] }))], true);
  }
  const { input, sync } = menu(form.context.kinds, () => form.spec.base?.kind, String, pick);
  return { node: labelled({ title: "Its jobs are" }, "base.kind", input), sync };
}

function rankPart(form, metrics) {
  const options = () => [
    [undefined, "default"],
    ...Object.entries(metrics).map(([key, label]) => [key, `low: ${label}`]),
    ...Object.entries(metrics).map(([key, label]) => [`-${key}`, `high: ${label}`]),
  ];
  const pick = (value) => form.context.change([{ path: ["rank_by"], value }]);
  const { input, sync } = menu(options, () => form.spec.rank_by ?? undefined, String, pick);
  const help = "By default, by what each job's search makes small. A study is ranked only if you choose.";
  return { node: labelled({ title: "Rank by", help }, "rank_by", input), sync };
}

function exportPart(form, label, fields) {
  const steps = keysOf(form.spec.then);
  let name = steps.find((step) => form.spec.then[step]?.export_of === "base");
  if (!name) for (name = "export"; steps.includes(name);) name += "-base";
  const path = ["then", name];
  const isOn = () => isObject(at(form.spec, path));
  // The step's own settings come back when it is switched on again.
  let last = { export_of: "base" };
  const turn = (on) => form.context.change([on ? { path, value: last } : { path }]);
  const use = tick("then", label, "A further job exports each result.", { isOn, turn });
  const own = fields.map((field) => form.part(field, [...path, ...field.key.split(".")], path.length));
  const settings = h(
    "div",
    { class: "fields" },
    own.map((part) => part.node),
  );
  const sync = () => {
    if (isOn()) last = at(form.spec, path);
    settings.hidden = !isOn();
    for (const part of [use, ...own]) part.sync();
  };
  return { node: h("div", { class: "stack" }, use.node, settings), sync };
}

function tick(id, title, help, { isOn, turn }) {
  const input = h("input", { type: "checkbox", id: `field-${id}`, onchange: () => turn(input.checked) });
  const node = h(
    "div",
    { class: "field", "data-field": id },
    h("label", {}, input, ` ${title}`),
    h("small", {}, help),
  );
  return { node, sync: () => (input.checked = isOn()) };
}

/** It also tells of the steps, which the form does not show. */
function countPart(form) {
  const node = h("p", { class: "count", "aria-live": "polite" });
  function sync() {
    const { spec } = form;
    const found = spec.subjects_from ? form.context.sources.folder.survey.found.length : 0;
    const factors = [
      [found || keysOf(spec.subjects).length, "scan"],
      ...keysOf(spec.grid).map((key) => [lengthOf(spec.grid[key]), "value"]),
      [Number(at(spec, ["random", "samples"])) || 0, "random sample"],
      [lengthOf(spec.seeds), "seed"],
    ].filter(([count]) => count > 0);
    const total = factors.reduce((product, [count]) => product * count, 1);
    const product = factors.length > 1 ? `${factors.map((factor) => counted(...factor)).join(" × ")} = ` : "";
    const steps = keysOf(spec.then);
    const further = steps.length
      ? ` Each is followed by ${steps.map((name) => `"${name}"`).join(", ")}, which makes ${counted(total * (steps.length + 1), "job")} in all. The YAML view has all the settings of each step.`
      : "";
    if (spec.subjects_from && !found) fill(node, "No jobs yet, as no subject is found.");
    else fill(node, h("strong", {}, `${product}${counted(total, "job")}.`), further);
  }
  return { node, sync };
}
