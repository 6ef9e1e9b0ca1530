// A form and its YAML, in step, and their files.

import { post, request, untilAnswered, whenBack } from "./api.js";
import { campaignForm } from "./campaign-form.js";
import { card, coreTime, filePicker, fill, h, notice } from "./dom.js";
import { Editor, lineOf } from "./editor.js";
import { Form } from "./form.js";
import { KeptDraft } from "./kept.js";
import { Sources } from "./sources.js";

// With larger files a check takes seconds, so it waits for the submission.
const LIVE_CHECK_BYTES = 20e6;
const CHECK_AFTER_MS = 600;
// A form with no files to read waits so long for its true defaults, before it opens without them.
const DEFAULTS_WITHIN_MS = 1000;

/** The editor's text is the spec. The form changes it through the server, one change after another.
 *
 * A change waits until the server has taken it, however long that is, and nothing is submitted before.
 */
export class Composer {
  #editor = new Editor(() => this.#touched(true));
  #form = null;
  #holder = h("div");
  #notes = h("div", { class: "stack" });
  #faults = h("div", { class: "stack" });
  #verdict = h("span", { class: "muted", "aria-live": "polite" });
  #queue = Promise.resolve();
  #waiting = [];
  #kept = new KeptDraft();
  #opening = null;
  #keys = new Map();
  #tooLarge = notice("This spec is too large for the browser to keep, so it is lost if you leave the page.");
  #isEdited = false;
  #timer = null;
  #estimated = {};

  /** `use.send` gives the address to go to, unless its user has thought better of it. */
  constructor(use) {
    this.use = use;
    this.sources = new Sources({
      signal: use.signal,
      onchange: () => (this.sync(), this.#touched()),
      onerror: (error) => this.#showError(error),
      onassign: (changes) => this.#change(changes, true),
    });
    this.sources.noteReadings(use.replaced);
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
      this.#notes,
      this.#holder,
      this.#editor.node,
      this.#faults,
      h("div", { class: "row" }, this.button, this.#verdict),
    );
    const onsubmit = (event) => (event.preventDefault(), this.#submit());
    // Enter alone ends the typing in a field. Only the button and Ctrl+Enter start a job.
    const onkeydown = (event) => {
      if (event.key !== "Enter") return;
      if (event.target.matches("input")) (event.preventDefault(), this.#endTyping());
      if (event.ctrlKey || event.metaKey) (event.preventDefault(), this.node.requestSubmit());
    };
    this.node = h("form", { class: "compose", onsubmit, onkeydown }, spec, this.sources.node);
    const { signal } = use;
    use.name?.addEventListener("input", () => this.#keep());
    addEventListener("pagehide", () => this.#endTyping(), { signal });
    document.addEventListener("visibilitychange", () => document.hidden && this.#endTyping(), { signal });
    whenBack(signal, () => this.#touched());
    signal.addEventListener("abort", () => (this.#endTyping(), (this.#opening = null)));
  }

  /** While a change waits, the form is ahead of the spec. */
  sync(spec) {
    if (!this.#waiting.length) this.#form?.sync(spec);
  }

  /** Start with a text, or with what was filled in here and not submitted. */
  async open(text) {
    this.#editor.text = text;
    const [opening, kept] = [JSON.stringify(this.#state()), this.#kept.read()];
    if (kept) {
      [this.#editor.text, this.#waiting, this.#isEdited] = [kept.text, kept.waiting, true];
      this.#keys = new Map(kept.keys);
      if (this.use.name) this.use.name.value = kept.name;
      this.sources.restore(kept.files);
      const afresh = () => ((this.#opening = null), this.#kept.forget(), location.reload());
      this.#notes.append(offer("This is what you had filled in here.", "Start afresh", afresh));
    }
    for (const [name, changes] of Object.entries(this.use.offers ?? {})) {
      const fate = changes.length ? "has changed since" : "is no longer saved";
      const text = `The scanner "${name}" ${fate}${kept ? "" : ", so the spec has the job's own copy"}.`;
      const take = () => (note.remove(), this.#change(changes, true));
      const note = changes.length ? offer(text, `Use the new "${name}"`, take) : notice(text);
      this.#notes.append(note);
    }
    await this.#inTurn(() => this.#apply());
    await this.#inTurn(() => this.#show(localStorage.getItem("view") ?? "Form"));
    if (!this.use.signal.aborted) this.#opening = opening;
    this.#touched();
  }

  /** Start again from another text. */
  replace(text) {
    this.#endTyping();
    const earlier = [...this.#waiting];
    return this.#inTurn(async () => {
      if (text && (!this.#isEdited || confirm("Replace what you have filled in?"))) {
        this.#editor.text = text;
        this.#waiting = this.#waiting.filter((changes) => !earlier.includes(changes));
        this.#isEdited = false;
        fill(this.#faults);
        fill(this.#notes);
        this.sources.forgetReadings();
        this.#keep();
      }
      await this.#show(localStorage.getItem("view") ?? "Form");
      this.#touched();
    });
  }

  /** The same body keeps its key, so a second try after a lost answer starts no second job. */
  keyOf(body) {
    if (!this.#keys.has(body)) this.#keys.set(body, crypto.getRandomValues(new Uint32Array(4)).join("-"));
    this.#keep();
    return this.#keys.get(body);
  }

  #state() {
    const [text, files, keys] = [this.#editor.text, this.sources.brought, [...this.#keys].slice(-1)];
    const folder = this.sources.folder.version;
    return { text, waiting: this.#waiting, files, folder, keys, name: this.use.name?.value };
  }

  /** Only while the page is open, and differs from how it opened. */
  #keep() {
    if (this.#opening == null) return;
    this.#tooLarge.remove();
    if (JSON.stringify(this.#state()) === this.#opening) this.#kept.forget();
    else if (!this.#kept.write(this.#state())) this.#notes.append(this.#tooLarge);
  }

  /** A box tells of its text when it is left, which a reload, or a tap on a button, need not do. */
  #endTyping() {
    const box = document.activeElement;
    if (this.#holder.contains(box) && box.matches("input:not([type])"))
      box.dispatchEvent(new Event("change"));
  }

  #choose(view) {
    localStorage.setItem("view", view);
    this.#endTyping();
    return this.#inTurn(async () => (await this.#apply(), this.#show(view)));
  }

  #inTurn(step) {
    return (this.#queue = this.#queue.then(step).catch((error) => this.#showError(error)));
  }

  #ask(asking) {
    return untilAnswered(this.use.signal, asking);
  }

  /** What is typed into the text meanwhile is not overwritten. */
  async #edit(changes) {
    const text = this.#editor.text;
    const edited = await this.#ask(() => post("/dashboard/edit", JSON.stringify({ text, changes })));
    return text === this.#editor.text ? edited : this.#edit(changes);
  }

  /** A text that cannot be read has no form. */
  async #show(view) {
    let form = null;
    try {
      const { document: spec } = await this.#edit([]);
      this.use.onspec?.(spec);
      const path = this.use.formFor(spec);
      const change = (changes, isFromOutside) => this.#change(changes, isFromOutside);
      const context = { ...this.use, sources: this.sources, change };
      const described = path && (await this.#ask(() => request(path)));
      if (described?.base) form = campaignForm(described, spec, context);
      else if (described) form = new Form(described, spec, context);
      else if (view === "Form") throw new Error("The spec has no kind; choose one.");
      this.sources.follow(spec, form);
      if (form && view === "Form" && this.sources.isEmpty) {
        const late = new Promise((resolve) => setTimeout(resolve, DEFAULTS_WITHIN_MS, {}));
        form.resolve((await Promise.race([this.#quietCheck(), late])).resolved);
      }
    } finally {
      // Leaving a box sends what was typed in it while the new form was on its way.
      const inUse = this.#holder.contains(document.activeElement) && document.activeElement;
      if (inUse) inUse.blur();
      this.#form = form;
      this.#holder.replaceChildren(...(form ? [form.node] : []));
      const shown = form ? view : "YAML";
      [this.#holder.hidden, this.#editor.node.hidden] = [shown !== "Form", shown === "Form"];
      for (const tab of this.tabs) tab.ariaPressed = tab.textContent === shown;
      if (inUse) form?.takeOver(inUse);
    }
  }

  /** A change from outside the form may set a field that the form does not show yet. Only the next form shows it,
   * so nobody starts to type into a box that is about to be replaced.
   */
  #change(changes, isFromOutside = false) {
    this.#waiting.push(changes);
    this.#touched(true);
    return this.#inTurn(async () => {
      await this.#apply(this.#waiting.indexOf(changes) + 1, !isFromOutside);
      if (isFromOutside) await this.#show(this.#holder.hidden ? "YAML" : "Form");
    });
  }

  /** Write the first so many waiting changes into the text. If that fails, they go on waiting. */
  async #apply(count = this.#waiting.length, isShown = true) {
    const taken = this.#waiting.slice(0, count);
    if (!taken.length) return;
    const { text, document: spec } = await this.#edit(taken.flat());
    this.#editor.text = text;
    this.#waiting = this.#waiting.filter((changes) => !taken.includes(changes));
    if (isShown) this.sync(spec);
    this.sources.follow(spec, this.#form);
    this.#touched(true);
  }

  #touched(isEdit = false) {
    this.#isEdited ||= isEdit;
    this.#keep();
    this.#verdict.textContent = "";
    clearTimeout(this.#timer);
    this.#timer = null;
    if (!this.use.estimate || this.sources.bytes > LIVE_CHECK_BYTES) return;
    const timer = (this.#timer = setTimeout(async () => {
      await this.#queue;
      const { core_hours: hours, jobs, resolved } = await this.#quietCheck();
      if (!jobs || timer !== this.#timer || this.#waiting.length) return;
      this.#showProblems([]);
      // What becomes of a default while a job is being submitted is for the submission to query.
      if (!this.button.disabled) this.#form?.resolve(resolved);
      const facts = [jobs > 1 && `${jobs} jobs`, hours != null && `about ${coreTime(hours)}`].filter(Boolean);
      this.#verdict.textContent = ["Ready", facts.join(", ")].filter(Boolean).join(": ");
    }, CHECK_AFTER_MS));
  }

  /** A spec that is half filled in is not scolded. Its errors show when it is submitted. */
  async #quietCheck() {
    try {
      return this.use.estimate ? await this.#estimate(await this.#draft(LIVE_CHECK_BYTES)) : {};
    } catch {
      return {};
    }
  }

  /** A text that cannot be read is for the draft to tell of, with its line. */
  async #followText() {
    const read = await post("/dashboard/edit", JSON.stringify({ text: this.#editor.text })).catch(() => null);
    if (read) this.sources.followText(read.document);
  }

  /** It uploads what the spec needs of a folder, unless that is more than `mostBytes`. */
  async #draft(mostBytes = Infinity) {
    if (this.#holder.hidden) await this.#followText();
    const [files, { folder }] = [await this.sources.uploads(), this.sources];
    const asked = { text: this.#editor.text, files, folder: folder.uploads() };
    const draft = await post("/dashboard/parse", JSON.stringify(asked));
    this.lines = draft.lines;
    if (draft.body) draft.problems.push(...this.sources.unused(draft.body));
    if (draft.problems.length || folder.bytesOf(draft.needs) > mostBytes) throw draft;
    if (!draft.needs.length) return draft;
    const onprogress = (sent) =>
      (this.#verdict.textContent = `Uploading the folder's files: ${Math.floor(100 * sent)}%`);
    await folder.send(draft.needs, onprogress).finally(() => (this.#verdict.textContent = ""));
    return this.#draft(mostBytes);
  }

  async #estimate(draft) {
    if (this.#estimated.body !== draft.body)
      this.#estimated = { body: draft.body, ...(await this.use.estimate?.(draft)) };
    return this.#estimated;
  }

  /** The draft and its estimate, once they hold all that the page shows, even what was changed meanwhile. */
  async #settled() {
    this.#endTyping();
    await this.sources.uploads();
    const applied = this.#queue.then(() => this.#apply());
    this.#queue = applied.catch(() => {});
    await applied;
    const before = JSON.stringify(this.#state());
    const draft = await this.#draft();
    const estimate = await this.#estimate(draft);
    this.#endTyping();
    const isSettled = !this.#waiting.length && before === JSON.stringify(this.#state());
    return isSettled ? [draft, estimate] : this.#settled();
  }

  async #submit() {
    if (this.button.disabled) return;
    this.button.disabled = true;
    try {
      // Else a press while the server is away would start a job at some later time.
      await request("/v1/session");
      const [draft, estimate] = await this.#settled();
      const problems = this.#holder.hidden ? [] : this.#form.resolve(estimate.resolved);
      if (problems.length) throw { problems };
      const address = await this.use.send(draft, estimate);
      if (!address) return;
      this.#opening = null;
      this.#kept.forget();
      if (!this.use.signal.aborted) location.hash = address;
    } catch (error) {
      this.#showError(error);
    } finally {
      clearTimeout(this.#timer);
      this.#timer = null;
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

function offer(text, label, onclick) {
  return notice([text, " ", h("button", { type: "button", class: "plain", onclick }, label)]);
}

async function readText(file) {
  const bytes = new Uint8Array(await file.arrayBuffer());
  return new TextDecoder({ 0xff: "utf-16le", 0xfe: "utf-16be" }[bytes[0]] ?? "utf-8").decode(bytes);
}
