// The files that a spec can use, attached or another job's: what each holds, and which field takes it.

import { post, query, request } from "./api.js";
import { at, fileChanges, isObject, referenceOf } from "./controls.js";
import { card, filePicker, h, number } from "./dom.js";

const UPLOAD = /^[0-9a-f]{64}\//;
const NO_DATA = /\.(png|html)$|^result\.json$/;
const JOBS_OFFERED = 100;

const identity = ({ job, file }) => `${job ?? ""}/${file}`;
// Some fields take a scanner's own file as it is, such as a Pulseq file or one with several arrays.
const isReadWhole = (arrays) => arrays.length !== 1 && arrays.every(({ key }) => key != null);
const shapeOf = ({ shape }) =>
  shape && (shape.length === 1 ? `${shape} values` : shape.join(" × ") || "one number");

export class Sources {
  #entries = new Map();
  #list = h("div", { class: "stack" });
  #jobs = h("select", {
    "aria-label": "Take a job's files",
    onchange: () => this.#addJob().catch(this.onerror),
  });
  #spec = {};
  #form = null;

  /** `onassign` gets the changes to the spec that a choice here makes. */
  constructor({ onchange, onerror, onassign }) {
    Object.assign(this, { onchange, onerror, onassign });
    const picker = filePicker("Attach files", { multiple: true }, (files) =>
      files.forEach((file) => this.#attach(file)),
    );
    const about = h("small", {}, "Drop them here: maps, tables, raw data or Pulseq files.");
    this.node = card("Files", this.#list, h("div", { class: "drop" }, picker, about), this.#jobs);
    this.#offerJobs().catch(console.warn);
  }

  acceptDrops(zone) {
    const holdsFiles = (event) => event.dataTransfer.types.includes("Files");
    zone.addEventListener(
      "dragover",
      (event) => holdsFiles(event) && (event.preventDefault(), zone.classList.add("dropping")),
    );
    zone.addEventListener("dragleave", () => zone.classList.remove("dropping"));
    zone.addEventListener("drop", (event) => {
      if (!holdsFiles(event)) return;
      event.preventDefault();
      zone.classList.remove("dropping");
      for (const file of event.dataTransfer.files) this.#attach(file);
    });
  }

  get isEmpty() {
    return !this.#entries.size;
  }

  get bytes() {
    return [...this.#entries.values()].reduce((sum, entry) => sum + (entry.bytes ?? 0), 0);
  }

  /** The uploads of the attached files, by their own names, once all have arrived. */
  async uploads() {
    const attached = [...this.#entries.values()].filter((entry) => entry.upload);
    return Object.fromEntries(
      await Promise.all(attached.map(async ({ file, upload }) => [file, (await upload).file])),
    );
  }

  /** For a menu: each file, and each array, as what a spec says and a text. */
  files() {
    return [...this.#entries.values()].map(({ job, file }) => [{ job, file }, this.describe({ job, file })]);
  }

  arrays() {
    return [...this.#entries.values()].flatMap(({ job, file, arrays }) => [
      ...(arrays ?? []).map((array) => {
        const reference = { job, file, key: array.key ?? undefined };
        return [reference, [this.describe(reference), shapeOf(array)].filter(Boolean).join(", ")];
      }),
      ...(arrays && isReadWhole(arrays) ? [[{ job, file }, `all of ${this.describe({ job, file })}`]] : []),
    ]);
  }

  /** With no key, a field takes the file's array of its own name. */
  withKey(reference, field) {
    const arrays = reference && reference.key == null && this.#entries.get(identity(reference))?.arrays;
    return arrays && arrays.some(({ key }) => key === field) ? { ...reference, key: field } : reference;
  }

  describe({ job, file, key }) {
    const owner = job && ` of ${this.#entries.get(identity({ job, file }))?.owner ?? job}`;
    return `${key == null ? "" : `${key} in `}${file.replace(UPLOAD, "")}${owner ?? ""}`;
  }

  /** Show which fields use what, and list the files on the service that the spec names. */
  follow(spec, form) {
    [this.#spec, this.#form] = [spec, form];
    for (const { job, file } of references(spec))
      if ((job || UPLOAD.test(file)) && !this.#entries.has(identity({ job, file }))) this.#add({ job, file });
    this.#draw();
  }

  #attach(file) {
    const upload = post(`/v1/files?${query({ name: file.name })}`, file, {
      "Content-Type": "application/octet-stream",
    });
    return this.#add({ file: file.name, bytes: file.size, upload });
  }

  async #add(entry) {
    this.#entries.set(identity(entry), entry);
    this.#changed();
    try {
      const file = entry.upload ? (await entry.upload).file : entry.file;
      entry.hasArrived = true;
      if (entry.job)
        entry.owner ??= await request(`/v1/jobs/${encodeURIComponent(entry.job)}`).then(
          (job) => job.name,
          () => null,
        );
      // BART keeps an array's shape in a second file, which goes along by itself.
      const other =
        entry.file.endsWith(".cfl") &&
        this.#entries.get(identity({ file: entry.file.replace(/cfl$/, "hdr") }));
      const header = (await other?.upload)?.file;
      const path = `/dashboard/contents?${query({ file, job: entry.job, header })}`;
      Object.assign(entry, file.endsWith(".hdr") ? { arrays: [] } : await request(path, { signal: null }));
    } catch (error) {
      Object.assign(entry, { arrays: [], fault: error.message });
      if (!entry.hasArrived) {
        this.#entries.delete(identity(entry));
        this.onerror(new Error(`${entry.file} was not uploaded. ${error.message}`));
      }
    }
    this.#changed();
  }

  async #offerJobs() {
    this.#jobs.hidden = true;
    const { items } = await request(`/v1/search?state=succeeded&limit=${JOBS_OFFERED}`);
    const jobs = items
      .filter((item) => !item.counts)
      .map((job) => new Option(`${job.name || job.id} (${job.kind})`, job.id));
    this.#jobs.replaceChildren(new Option("Take a job's files…", ""), ...jobs);
    this.#jobs.hidden = !jobs.length;
  }

  async #addJob() {
    const { id, name, artifacts } = await request(`/v1/jobs/${this.#jobs.value}`);
    this.#jobs.value = "";
    const isCopy = (file) =>
      file.endsWith(".mat") && ["npz", "csv"].some((end) => artifacts.includes(file.replace(/mat$/, end)));
    for (const file of artifacts)
      if (!NO_DATA.test(file) && !isCopy(file)) this.#add({ job: id, file, owner: name });
  }

  #changed() {
    this.#draw();
    this.onchange();
  }

  #draw() {
    const focused = this.#list.contains(document.activeElement) && document.activeElement.ariaLabel;
    this.#list.replaceChildren(...[...this.#entries.values()].map((entry) => this.#fileNode(entry)));
    [...this.#list.querySelectorAll("select")]
      .find((menu) => menu.ariaLabel === focused)
      ?.focus({ preventScroll: true });
  }

  #fileNode(entry) {
    const { job, file, bytes, arrays, fault } = entry;
    const name = this.describe(entry);
    const isUsed = references(this.#spec).some((used) => identity(used) === identity(entry));
    const remove = () => (this.#entries.delete(identity(entry)), this.#changed());
    const size =
      bytes != null && (bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`);
    const whole =
      arrays && isReadWhole(arrays) && !file.endsWith(".hdr") && this.#useMenu({ job, file }, true);
    return h(
      "div",
      { class: "source" },
      h(
        "div",
        { class: "row spread" },
        h("span", {}, h("strong", {}, name), h("small", {}, arrays ? size : "reading…")),
        !isUsed &&
          h(
            "button",
            { type: "button", class: "plain danger", "aria-label": `Remove ${name}`, onclick: remove },
            "Remove",
          ),
      ),
      (arrays ?? []).map((array) => this.#arrayNode(entry, array)),
      whole,
      // A file that a field reads whole need hold no arrays.
      fault &&
        !isUsed &&
        h("details", { class: "muted" }, h("summary", {}, "It shows no arrays"), h("small", {}, fault)),
    );
  }

  #arrayNode({ job, file, arrays }, array) {
    const reference = { job, file, key: array.key ?? undefined };
    const [low, high] = array.extremes.map(number);
    const range = low && (low === high ? low : `${low} to ${high}`);
    const facts =
      array.fault ?? [shapeOf(array), array.is_complex && "complex", range].filter(Boolean).join(", ");
    const menu = this.#useMenu(reference, false, arrays.length === 1);
    const text = h(
      "div",
      {},
      array.key != null ? h("code", {}, array.key) : arrays.length > 1 && "all columns",
      h("small", {}, facts),
      menu,
    );
    return h("div", { class: "array" }, picture(array, this.describe(reference)), text);
  }

  /** A menu that gives an array, or a whole file, to one of the fields that can take it. */
  #useMenu(reference, isWhole, isOnlyArray = false) {
    const takesFile = ({ field }) => field.control === "file";
    const fields = this.#form?.fileFields().filter((entry) => isWhole || !takesFile(entry)) ?? [];
    if (!fields.length) return null;
    const old = fields.find((entry) => {
      const used = referenceOf(at(this.#spec, takesFile(entry) ? entry.path.slice(0, -1) : entry.path));
      return (
        used &&
        identity(used) === identity(reference) &&
        (isOnlyArray || this.withKey(used, entry.field.key).key === reference.key)
      );
    });
    const changes = (entry, value) =>
      takesFile(entry) ? fileChanges(entry.path, value) : [{ path: entry.path, value }];
    const onchange = () => {
      const chosen = fields.find(({ id }) => id === menu.value);
      this.onassign([...(old ? changes(old) : []), ...(chosen ? changes(chosen, reference) : [])]);
    };
    const menu = h("select", {
      "aria-label": `Use ${this.describe(reference)} as`,
      class: old && "used",
      onchange,
    });
    const unused = isWhole ? "Use the whole file as…" : "Use as…";
    menu.append(
      new Option(old ? "not used" : unused, ""),
      ...fields.map(({ id, title }) => new Option(title, id, false, id === old?.id)),
    );
    return menu;
  }
}

function references(node) {
  if (Array.isArray(node)) return node.filter((item) => typeof item === "object").flatMap(references);
  return isObject(node) ? [referenceOf(node) ?? [], Object.values(node).flatMap(references)].flat() : [];
}

function picture({ picture: rows }, name) {
  const about = { class: "thumbnail", role: "img", "aria-label": `Preview of ${name}` };
  if (!rows.length) return h("span");
  if (rows.length === 1) {
    const d = rows[0]
      .map((y, x) => `${x ? "L" : "M"}${(255 * x) / (rows[0].length - 1)},${255 - y}`)
      .join("");
    return h("svg", { ...about, viewBox: "-10 -10 275 275" }, h("path", { d }));
  }
  const canvas = h("canvas", { ...about, width: rows[0].length, height: rows.length });
  const pixels = Uint8ClampedArray.from(rows.flat().flatMap((grey) => [grey, grey, grey, 255]));
  canvas.getContext("2d").putImageData(new ImageData(pixels, rows[0].length), 0, 0);
  return canvas;
}
