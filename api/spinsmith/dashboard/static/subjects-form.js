// The part of a campaign's form that finds its subjects, and shows them before anything is submitted.

import { PLAIN, at, isObject, menu } from "./controls.js";
import { counted, filePicker, fill, h, notice } from "./dom.js";
import { inFull } from "./swept.js";

const PATTERNS_OFFERED = 3;
const PATTERN = {
  ...PLAIN,
  control: "text",
  title: "Path of each scan",
  help: "As in `sub-{subject}/ses-{session}/scan.npz`. Each word in braces stands for what differs, and `*` for anything.",
};
const EXCLUDE = {
  ...PLAIN,
  control: "words",
  title: "Leave out",
  help: "Subjects or scans, as in 03, 07/rescan.",
};

const button = (label, onclick, attributes) => h("button", { type: "button", onclick, ...attributes }, label);

export function subjectsPart(form) {
  const [inFolder, listed] = [folderPart(form), listedPart(form)];
  const sync = () => {
    // Beside a pattern, listed subjects would keep their old files, whatever the folder holds.
    inFolder.node.hidden =
      isObject(form.spec.subjects) && Object.keys(form.spec.subjects).length > 0 && !form.spec.subjects_from;
    inFolder.sync();
    listed.sync();
  };
  return { node: h("div", { class: "stack" }, inFolder.node, listed.node), sync };
}

function folderPart(form) {
  const { change, sources } = form.context;
  const { folder } = sources;
  const pattern = form.part(PATTERN, ["subjects_from", "pattern"], 0);
  const bids = form.part({ ...PLAIN, control: "text", title: "BIDS data set" }, ["subjects_from", "bids"], 0);
  const exclude = form.part(EXCLUDE, ["subjects_from", "exclude"], 0);
  const others = menu(
    () => [[undefined, "List another of its files…"], ...folder.survey.others.map((path) => [path, path])],
    () => undefined,
    String,
    (path) => path && folder.list(path),
  );
  others.input.ariaLabel = "List another of the folder's files";
  const [about, outcome] = [
    h("span", { class: "muted" }),
    h("div", { class: "stack", "aria-live": "polite" }),
  ];
  const node = h(
    "div",
    { class: "stack", "data-field": "subjects_from" },
    h(
      "div",
      { class: "row" },
      filePicker("Choose a folder", { webkitdirectory: true }, (files) => folder.choose(files)),
      about,
    ),
    h("div", { class: "fields paths" }, pattern.node, bids.node, exclude.node),
    outcome,
    h("div", {}, others.input),
  );

  function leaveOut() {
    const value = [...[form.spec.subjects_from.exclude ?? []].flat(), ...Object.keys(folder.survey.lacking)];
    change([{ path: ["subjects_from", "exclude"], value }]);
  }

  function sync() {
    const { found, lacking, fault, patterns } = folder.survey;
    const source = form.spec.subjects_from;
    const lacks = Object.entries(lacking).map(([scan, what]) => `${scan} ${what}\n`);
    const take = (value) => change([{ path: ["subjects_from"], value: { pattern: value } }]);
    const offers = patterns
      .slice(0, PATTERNS_OFFERED)
      .map((text) => button(h("code", {}, text), () => take(text), { class: "offer" }));
    const subjects = new Set(found.map((scan) => scan.split("/")[0]));
    about.textContent = folder.size
      ? `${folder.tops.slice(0, 3).join(", ")}${folder.tops.length > 3 ? ", …" : ""}: ${counted(folder.size, "file")}. Only those that the jobs use are uploaded.`
      : source && !found.length && !fault && !lacks.length
        ? "The page does not have the subjects' files. Choose their folder, or drop them here."
        : "Or drop the subjects' files or folders on the page. A campaign need not have subjects.";
    fill(
      outcome,
      fault && notice(fault),
      offers.length > 0 && h("div", { class: "row" }, h("span", { class: "muted" }, "Try"), offers),
      found.length > 0 &&
        h(
          "div",
          { class: "found", role: "group", "aria-label": "Scans found" },
          h("strong", {}, `${counted(found.length, "scan")} of ${counted(subjects.size, "subject")}:`),
          found.map((scan) => h("span", { class: "tag" }, scan)),
        ),
      lacks.length > 0 &&
        notice([
          lacks.join(""),
          button(lacks.length > 1 ? "Leave them out" : "Leave it out", leaveOut, { class: "plain" }),
        ]),
      found.length > 0 &&
        !JSON.stringify(form.spec.base).includes("{subject}") &&
        h("p", { class: "muted" }, "Now give each subject's file to its field, below or under Files."),
    );
    bids.node.hidden = source?.bids === undefined;
    pattern.node.hidden = !bids.node.hidden && source.pattern === undefined;
    exclude.node.hidden = !source;
    others.input.parentNode.hidden = !folder.survey.others.length;
    for (const part of [pattern, bids, exclude, others]) part.sync();
  }

  return { node, sync };
}

/** The subjects that the campaign lists one by one, as a stored one does. */
function listedPart(form) {
  const { change, sources } = form.context;
  const node = h("div", { class: "stack", "data-field": "subjects" });
  const remove = (name) => () => change(["subjects", "parts"].map((key) => ({ path: [key, name] })));
  const row = ([name, settings]) =>
    h(
      "tr",
      {},
      h("th", { scope: "row" }, name),
      h("td", { class: "name" }, inFull(settings)),
      h(
        "td",
        { class: "number" },
        button("Remove", remove(name), { class: "plain danger", "aria-label": `Remove subject ${name}` }),
      ),
    );
  // The fields that the listed subjects had set, which go with them.
  let dropped = [];
  function anew() {
    const paths = Object.values(form.spec.subjects).flatMap((settings) => Object.keys(settings ?? {}));
    dropped = [...new Set(paths.map((path) => path.replace(/\.file$/, "")))];
    // The factor of the old files is part of their unit, so the new ones start with it.
    sources.noteReadings({ base: Object.values(form.spec.subjects)[0] });
    change([{ path: ["subjects"] }, { path: ["parts"] }]);
  }
  const sync = () => {
    const subjects = Object.entries(isObject(form.spec.subjects) ? form.spec.subjects : {});
    subjects.sort(([a], [b]) => a.localeCompare(b, undefined, { numeric: true }));
    const table = h("table", { "aria-label": "Subjects" }, h("tbody", {}, subjects.map(row)));
    const mend =
      !form.spec.subjects_from && h("div", {}, button("Find the subjects in a folder instead", anew));
    const placeOf = (path) => (path.startsWith("then.") ? path : `base.${path}`).split(".");
    const unset = dropped.filter((path) => at(form.spec, placeOf(path)) === undefined);
    const reminder = `The earlier subjects each had their own ${unset.join(", ")}. Set that again below.`;
    fill(
      node,
      subjects.length > 0 && [h("div", { class: "scroll listed" }, table), mend],
      unset.length > 0 && notice(reminder),
    );
  };
  return { node, sync };
}
