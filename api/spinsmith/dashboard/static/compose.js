// The page that submits a job or a campaign: an example to edit, files to attach, and errors at their lines.

import { poll, post, query, request } from "./api.js";
import { card, choice, fill, h, notice } from "./dom.js";

export async function composePage({ main, signal, title, options }) {
  title("New job");
  const examples = await untilAnswered(signal, () => request("/dashboard/examples"));
  const kind = Object.hasOwn(examples, options.get("kind")) ? options.get("kind") : Object.keys(examples)[0];
  const earlier = await untilAnswered(signal, () => earlierSpec(options));
  const editor = new Editor(earlier?.text ?? examples[kind]);
  const faults = h("div", { class: "stack" });
  const attachments = new Attachments((error) => fill(faults, notice(error.message, true)));
  for (const file of earlier?.files ?? []) attachments.add(file);
  const button = h("button", { class: "primary" }, "Submit");
  const keys = new Map();

  async function submit(event) {
    event.preventDefault();
    if (button.disabled) return;
    button.disabled = true;
    let draft = { lines: {} };
    try {
      draft = await post(
        "/dashboard/parse",
        JSON.stringify({ text: editor.text, files: await attachments.uploads() }),
      );
      if (draft.problems.length) return showProblems(draft.problems, draft.lines);
      // The same text keeps its key, so a second try after a lost answer starts no second job.
      if (!keys.has(draft.body)) keys.set(draft.body, crypto.getRandomValues(new Uint32Array(4)).join("-"));
      const { id } = await post(`/v1/${draft.resource}`, draft.body, {
        "Idempotency-Key": keys.get(draft.body),
      });
      location.hash = `#/${draft.resource}/${id}`;
    } catch (error) {
      showProblems(
        error.problems?.length ? error.problems : [{ field: "", message: error.message }],
        draft.lines,
      );
    } finally {
      button.disabled = false;
    }
  }

  function showProblems(problems, lines) {
    const placed = problems.map((problem) => ({ ...problem, line: lineOf(problem, lines) }));
    const entry = ({ field, message, line }) => {
      const label = [line && `Line ${line}`, field].filter(Boolean).join(", ");
      const jump = h(
        "button",
        { type: "button", class: "plain", onclick: () => editor.goTo(line ?? 1) },
        label,
      );
      return notice(field ? [jump, `: ${message}`] : message, true);
    };
    fill(faults, placed.map(entry));
    editor.mark(placed.filter((problem) => problem.line));
  }

  function replace(text) {
    if (editor.edited && !confirm("Replace what you have written?")) return;
    editor.text = text;
    fill(faults);
  }

  const kinds = [...(earlier ? [["", "choose…"]] : []), ...Object.keys(examples)];
  const starts = [
    choice("Example", kinds, earlier ? "" : kind, (chosen) => chosen && replace(examples[chosen])),
    filePicker("Open a spec", { accept: ".yaml,.yml,.json" }, async ([file]) =>
      replace(await readText(file)),
    ),
  ];
  const hint = h("span", { class: "muted wide" }, "YAML or JSON. Ctrl+Enter submits.");
  const spec = card(
    null,
    h("div", { class: "row spread" }, starts),
    editor.node,
    faults,
    h("div", { class: "row" }, button, hint),
  );
  const onkeydown = (event) => event.key === "Enter" && (event.ctrlKey || event.metaKey) && submit(event);
  main.append(
    h("h1", {}, earlier?.heading ?? "New job or campaign"),
    h("form", { class: "compose", onsubmit: submit, onkeydown }, spec, attachments.node),
  );
}

function untilAnswered(signal, ask) {
  const answered = new AbortController();
  return new Promise((resolve, reject) => {
    const step = async () => answered.abort(resolve(await ask()));
    poll(AbortSignal.any([signal, answered.signal]), 1000, step).catch(reject);
  });
}

/** The spec that the address derives from an earlier job or campaign, if it names one. */
async function earlierSpec(options) {
  const convert = async (route, path) =>
    post(route, JSON.stringify({ text: await request(path, { as: "text" }) }));
  if (options.has("export")) {
    const artifacts = `/v1/jobs/${encodeURIComponent(options.get("export"))}/artifacts`;
    const { text, files } = await convert("/dashboard/export", `${artifacts}/result.json`);
    const download = async (name) => new File([await request(`${artifacts}/${name}`, { as: "blob" })], name);
    return { heading: "Export for the scanner", text, files: await Promise.all(files.map(download)) };
  }
  const resource = ["jobs", "campaigns"].find((name) => options.has(name));
  if (!resource) return null;
  const { text } = await convert(
    "/dashboard/yaml",
    `/v1/${resource}/${encodeURIComponent(options.get(resource))}/spec`,
  );
  return { heading: "Run again with changes", text };
}

/** The line of a problem's field, or else of the nearest section around it. */
function lineOf({ field, message }, lines) {
  for (const parts = field.split("."); parts.length; parts.pop()) {
    if (Object.hasOwn(lines, parts.join("."))) return lines[parts.join(".")];
  }
  return Number(message.match(/^line (\d+)/)?.[1]) || null;
}

async function readText(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  return new TextDecoder({ 0xff: "utf-16le", 0xfe: "utf-16be" }[bytes[0]] ?? "utf-8").decode(bytes);
}

function filePicker(label, attributes, onpick) {
  const onchange = () => {
    if (input.files.length) onpick([...input.files]);
    input.value = "";
  };
  const input = h("input", { type: "file", hidden: true, onchange, ...attributes });
  return h("span", {}, h("button", { type: "button", onclick: () => input.click() }, label), input);
}

class Editor {
  #numbers = h("pre", { "aria-hidden": "true" });
  #marks = h("div", { "aria-hidden": "true" });
  #area = h("textarea", { "aria-label": "Spec", spellcheck: "false", autocapitalize: "off", wrap: "off" });

  constructor(text) {
    this.node = h("div", { class: "editor" }, this.#numbers, this.#area, this.#marks);
    this.#area.addEventListener("input", () => this.#changed(true));
    this.text = text;
  }

  get text() {
    return this.#area.value;
  }

  set text(text) {
    this.#area.value = text.trimEnd();
    this.#changed(false);
  }

  mark(problems) {
    const marks = problems.map(({ line, message }, n) => {
      const mark = h("div", { class: "mark" }, n === 0 && h("span", {}, message));
      mark.style.setProperty("--line-number", line);
      return mark;
    });
    this.#marks.replaceChildren(...marks);
    this.#area.setAttribute("aria-invalid", problems.length > 0);
    if (problems.length) this.goTo(problems[0].line);
    marks[0]?.scrollIntoView({ block: "center" });
  }

  goTo(line) {
    const end = this.text.split("\n", line).join("\n").length;
    this.#area.setSelectionRange(end, end);
    this.#area.focus({ preventScroll: true });
    this.#area.scrollLeft = 0;
  }

  #changed(edited) {
    const lines = this.text.split("\n");
    this.edited = edited;
    this.#area.rows = lines.length;
    this.#numbers.textContent = lines.map((_, n) => n + 1).join("\n");
    this.mark([]);
  }
}

class Attachments {
  #files = new Map();
  #list = h("ul", { class: "files", "aria-live": "polite" });

  constructor(onerror) {
    this.onerror = onerror;
    const about = [
      h(
        "p",
        { class: "muted" },
        "Attach CSV, text, MAT, NumPy, HDF5 or NIfTI files, and name them in the spec:",
      ),
      h("code", {}, "{file: maps.mat, key: b1}"),
    ];
    const picker = filePicker("Attach files", { multiple: true }, (files) =>
      files.forEach((file) => this.add(file)),
    );
    this.node = card("Files", about, this.#list, picker);
  }

  /** What a spec calls each file, by the file's own name, once all have arrived. */
  async uploads() {
    const named = [...this.#files].map(async ([name, { upload }]) => [name, (await upload).file]);
    return Object.fromEntries(await Promise.all(named));
  }

  async add(file) {
    const headers = { "Content-Type": "application/octet-stream" };
    const entry = {
      note: "uploading…",
      upload: post(`/v1/files?${query({ name: file.name })}`, file, headers),
    };
    this.#files.set(file.name, entry);
    this.#draw();
    try {
      await entry.upload;
      entry.note =
        file.size < 1e6 ? `${Math.ceil(file.size / 1e3)} kB` : `${(file.size / 1e6).toFixed(1)} MB`;
    } catch (error) {
      this.#files.delete(file.name);
      this.onerror(new Error(`${file.name} was not uploaded. ${error.message}`));
    }
    this.#draw();
  }

  #draw() {
    fill(
      this.#list,
      [...this.#files].map(([name, { note }]) => h("li", {}, h("code", {}, name), h("small", {}, note))),
    );
  }
}
