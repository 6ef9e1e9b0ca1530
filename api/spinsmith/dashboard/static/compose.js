// The page that submits a job or a campaign, or saves a scanner: a form and its YAML, in step, and their files.

import { post, query, request, untilAnswered } from "./api.js";
import { card, choice, coreTime, filePicker, fill, h, notice } from "./dom.js";
import { Editor, lineOf } from "./editor.js";
import { Form } from "./form.js";
import { Sources } from "./sources.js";

const CONFIRM_CORE_HOURS = 1;
// With larger files a check takes seconds, so it waits for the submission.
const LIVE_CHECK_BYTES = 20e6;
const CHECK_AFTER_MS = 600;

export async function composePage({ main, signal, title, options }) {
  const ask = (path) => untilAnswered(signal, () => request(path));
  const [examples, saved, { broken_plugins: broken }] = await Promise.all(
    ["/dashboard/examples", "/v1/scanners", "/v1/kinds"].map(ask),
  );
  const earlier = await untilAnswered(signal, () => earlierSpec(options));
  const blank = (kind) => (kind === "campaign" ? examples.campaign.text : `kind: ${kind}`);
  const titles = Object.entries(examples).map(([kind, { title }]) => [kind, title]);
  const kinds = choice("Kind", titles, "", (kind) => composer.replace(blank(kind)));
  const select = kinds.querySelector("select");
  const then = earlier?.then?.[options.get("then")];
  const keys = new Map();

  const composer = new Composer({
    action: then ? "Submit and go on" : "Submit",
    scanners: () => Object.keys(saved.scanners),
    asks: earlier?.asks ?? [],
    tools: [
      kinds,
      h(
        "button",
        { type: "button", onclick: () => composer.replace(examples[select.value]?.text) },
        "Example",
      ),
      h(
        "button",
        { type: "button", onclick: () => composer.replace(select.value && blank(select.value)) },
        "Clear",
      ),
    ],
    formFor: (spec) => spec.kind && `/dashboard/forms/kinds/${encodeURIComponent(spec.kind)}`,
    onspec: (spec) => (select.value = spec.kind ?? (spec.base ? "campaign" : "")),
    estimate: (draft) => post("/v1/estimates", draft.body),
    async send(draft, { core_hours: hours, jobs }) {
      const what = jobs > 1 ? `These ${jobs} jobs take` : "This job takes";
      if (hours > CONFIRM_CORE_HOURS && !confirm(`${what} about ${coreTime(hours)}. Submit?`)) return;
      // The same text keeps its key, so a second try after a lost answer starts no second job.
      if (!keys.has(draft.body)) keys.set(draft.body, crypto.getRandomValues(new Uint32Array(4)).join("-"));
      const { id } = await post(`/v1/${draft.resource}`, draft.body, {
        "Idempotency-Key": keys.get(draft.body),
      });
      location.hash = then
        ? `#/new?${query({ after: id, step: options.get("then") })}`
        : `#/${draft.resource}/${id}`;
    },
  });
  // The user may have saved a scanner in another tab.
  const refresh = async () => (Object.assign(saved, await request("/v1/scanners")), composer.sync());
  addEventListener("focus", () => refresh().catch(console.warn), { signal });
  const kind = Object.hasOwn(examples, options.get("kind")) ? options.get("kind") : titles[0][0];
  await composer.replace(earlier?.text ?? blank(kind));
  const heading = earlier?.heading ?? "New job or campaign";
  title(heading);
  const note = then && h("p", { class: "muted" }, `"${then}" needs the scanner's file, so this comes first.`);
  main.append(
    h("div", {}, h("h1", {}, heading), note),
    ...Object.values(broken).map((fault) => notice(fault)),
    composer.node,
  );
}

export async function scannerPage({ main, signal, title, options }) {
  const given = options.get("name") ?? "";
  const path = (name) => `/v1/scanners/${encodeURIComponent(name)}`;
  const name = h("input", { value: given, required: true, maxlength: 60 });
  const composer = new Composer({
    action: "Save",
    tools: [h("label", {}, "Name ", name)],
    formFor: () => "/dashboard/forms/scanner",
    async send({ body }) {
      const chosen = name.value.trim();
      const { scanners } = await request("/v1/scanners");
      if (chosen !== given && Object.hasOwn(scanners, chosen) && !confirm(`Replace "${chosen}"?`)) return;
      await request(path(chosen), { method: "PUT", body });
      location.hash = "#/scanners";
    },
  });
  await composer.replace(given ? (await untilAnswered(signal, () => storedText(path(given)))).text : "{}");
  title(given || "New scanner");
  main.append(h("h1", {}, given || "New scanner"), composer.node);
}

const storedText = async (path) =>
  post("/dashboard/yaml", JSON.stringify({ text: await request(path, { as: "text" }) }));

/** The spec that the address derives from an earlier job or campaign, if it names one. */
async function earlierSpec(options) {
  const part = (name) => encodeURIComponent(options.get(name));
  if (options.has("export")) return request(`/dashboard/jobs/${part("export")}/export`);
  if (options.has("after")) return request(`/dashboard/jobs/${part("after")}/steps/${part("step")}`);
  const heading = "Run again with changes";
  if (options.has("jobs")) return { heading, ...(await request(`/dashboard/jobs/${part("jobs")}/again`)) };
  return options.has("campaigns")
    ? { heading, ...(await storedText(`/v1/campaigns/${part("campaigns")}/spec`)) }
    : null;
}

/** The editor's text is the spec. The form changes it through the server, one change after another. */
class Composer {
  #editor = new Editor(() => this.#touched(true));
  #form = null;
  #holder = h("div");
  #faults = h("div", { class: "stack" });
  #verdict = h("span", { class: "muted", "aria-live": "polite" });
  #queue = Promise.resolve();
  #isEdited = false;
  #timer = null;
  #estimated = {};

  constructor(use) {
    this.use = use;
    this.sources = new Sources({
      onchange: () => (this.sync(), this.#touched()),
      onerror: (error) => this.#showError(error),
      onassign: (changes) => this.#change(changes, true),
    });
    this.button = h("button", { class: "primary" }, use.action);
    this.tabs = ["Form", "YAML"].map((view) =>
      h("button", { type: "button", onclick: () => this.#choose(view) }, view),
    );
    const open = filePicker("Open…", { accept: ".yaml,.yml,.json" }, async ([file]) =>
      this.replace(await readText(file)),
    );
    const spec = card(
      null,
      h(
        "div",
        { class: "row spread tools" },
        h("div", { class: "row" }, use.tools, open),
        h("div", { class: "switch" }, this.tabs),
      ),
      this.#holder,
      this.#editor.node,
      this.#faults,
      h("div", { class: "row" }, this.button, this.#verdict),
    );
    const onsubmit = (event) => (event.preventDefault(), this.#submit());
    // Enter alone ends the typing in a field. Only the button and Ctrl+Enter start a job.
    const onkeydown = (event) => {
      if (event.key !== "Enter") return;
      if (event.target.matches("input"))
        (event.preventDefault(), event.target.dispatchEvent(new Event("change")));
      if (event.ctrlKey || event.metaKey) (event.preventDefault(), this.node.requestSubmit());
    };
    this.node = h("form", { class: "compose", onsubmit, onkeydown }, spec, this.sources.node);
    this.sources.acceptDrops(this.node);
  }

  sync() {
    this.#form?.sync();
  }

  /** Start again from another text. */
  replace(text) {
    return this.#inTurn(async () => {
      if (text && (!this.#isEdited || confirm("Replace what you have filled in?"))) {
        this.#editor.text = text;
        this.#isEdited = false;
        fill(this.#faults);
      }
      await this.#show(localStorage.getItem("view") ?? "Form");
      this.#touched();
    });
  }

  #choose(view) {
    localStorage.setItem("view", view);
    return this.#inTurn(() => this.#show(view));
  }

  #inTurn(step) {
    return (this.#queue = this.#queue.then(step).catch((error) => this.#showError(error)));
  }

  #edit(changes) {
    return post("/dashboard/edit", JSON.stringify({ text: this.#editor.text, changes }));
  }

  /** A campaign has no form, and neither has a text that cannot be read. */
  async #show(view) {
    let form = null;
    try {
      const { document: spec } = await this.#edit([]);
      this.use.onspec?.(spec);
      const path = this.use.formFor(spec);
      const context = { ...this.use, sources: this.sources, change: (changes) => this.#change(changes) };
      if (path) form = new Form(await request(path), spec, context);
      else if (view === "Form" && !spec.base) throw new Error("The spec has no kind; choose one.");
      this.sources.follow(spec, form);
    } finally {
      // Leaving a box sends what was typed in it while the new form was on its way.
      if (this.#holder.contains(document.activeElement)) document.activeElement.blur();
      this.#form = form;
      this.#holder.replaceChildren(...(form ? [form.node] : []));
      const shown = form ? view : "YAML";
      [this.#holder.hidden, this.#editor.node.hidden] = [shown !== "Form", shown === "Form"];
      for (const tab of this.tabs) tab.ariaPressed = tab.textContent === shown;
    }
  }

  /** A change from the list of files may set a field that the form does not show yet. */
  #change(changes, isFromFiles = false) {
    return this.#inTurn(async () => {
      const { text, document: spec } = await this.#edit(changes);
      this.#editor.text = text;
      if (isFromFiles) await this.#show(this.#holder.hidden ? "YAML" : "Form");
      else (this.#form?.sync(spec), this.sources.follow(spec, this.#form));
      this.#touched(true);
    });
  }

  #touched(isEdit = false) {
    this.#isEdited ||= isEdit;
    this.#verdict.textContent = "";
    clearTimeout(this.#timer);
    if (!this.use.estimate || this.sources.bytes > LIVE_CHECK_BYTES) return;
    const timer = (this.#timer = setTimeout(async () => {
      // A spec that is half filled in is not scolded. Its errors show when it is submitted.
      const { core_hours: hours, jobs } = await this.#draft()
        .then((draft) => this.#estimate(draft))
        .catch(() => ({}));
      if (!jobs || timer !== this.#timer) return;
      this.#showProblems([]);
      const facts = [jobs > 1 && `${jobs} jobs`, hours != null && `about ${coreTime(hours)}`].filter(Boolean);
      this.#verdict.textContent = ["Ready", facts.join(", ")].filter(Boolean).join(": ");
    }, CHECK_AFTER_MS));
  }

  async #draft() {
    await this.#queue;
    const files = await this.sources.uploads();
    const draft = await post("/dashboard/parse", JSON.stringify({ text: this.#editor.text, files }));
    this.lines = draft.lines;
    if (draft.problems.length) throw draft;
    return draft;
  }

  async #estimate(draft) {
    if (this.#estimated.body !== draft.body)
      this.#estimated = { body: draft.body, ...(await this.use.estimate?.(draft)) };
    return this.#estimated;
  }

  async #submit() {
    if (this.button.disabled) return;
    this.button.disabled = true;
    clearTimeout(this.#timer);
    try {
      const draft = await this.#draft();
      await this.use.send(draft, await this.#estimate(draft));
    } catch (error) {
      this.#showError(error);
    } finally {
      this.button.disabled = false;
    }
  }

  #showError(error) {
    this.#showProblems(error.problems?.length ? error.problems : [{ field: "", message: error.message }]);
  }

  #showProblems(problems) {
    const inForm = !this.#holder.hidden;
    const placed = problems.map((problem) => ({
      ...problem,
      line: !inForm && lineOf(problem, this.lines ?? {}),
    }));
    const entry = ({ field, message, line }) => {
      const label = [line && `Line ${line}`, field].filter(Boolean).join(", ");
      const onclick = () => (this.#holder.hidden ? this.#editor.goTo(line || 1) : this.#form.goTo(field));
      const jump = h("button", { type: "button", class: "plain", onclick }, label);
      return notice(field ? [jump, `: ${message}`] : message, true);
    };
    this.#faults.replaceChildren(...placed.map(entry));
    if (inForm) this.#form?.mark(problems);
    else this.#editor.mark(placed.filter((problem) => problem.line));
  }
}

async function readText(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  return new TextDecoder({ 0xff: "utf-16le", 0xfe: "utf-16be" }[bytes[0]] ?? "utf-8").decode(bytes);
}
