// The files that a spec can use, attached or another job's: what each holds, and which field takes it.

import { keepCurrent, query, request, untilAnswered } from "./api.js";
import { READING, at, referenceOf } from "./controls.js";
import { card, filePicker, h, namesOf } from "./dom.js";
import { Folder } from "./folder.js";
import { SourceList, identity, isReadWhole, shapeOf } from "./source-list.js";
import { upload } from "./upload.js";

const UPLOAD = /^[0-9a-f]{64}\//;
const NO_DATA = /\.(png|html)$|^result\.json$/;
const JOBS_OFFERED = 100;

const digestOf = ({ upload }) => upload?.slice(0, 64);

export class Sources {
  #entries = new Map();
  #list = new SourceList(this);
  #jobs = h("select", {
    "aria-label": "Take a job's files",
    onchange: () => (this.#taking = this.#addJob().catch(this.onerror)),
  });
  #folderPicker = filePicker("Attach a folder", { webkitdirectory: true }, (files) =>
    this.folder.choose(files),
  );
  #taking = null;
  #readings = new Map();
  #spec = {};
  #form = null;

  /** `onassign` gets the changes to the spec that a choice here makes. */
  constructor({ signal, onchange, onerror, onassign }) {
    Object.assign(this, { signal, onchange, onerror, onassign });
    this.folder = new Folder(signal, () => this.#followFolder());
    const picker = filePicker("Attach files", { multiple: true }, (files) =>
      files.forEach((file) => this.#attach(file)),
    );
    const about = h("small", {}, "Drop them here: maps, tables, raw data or Pulseq files.");
    this.node = card(
      "Files",
      this.#list.node,
      h("div", { class: "drop" }, picker, about),
      this.#folderPicker,
      this.#jobs,
    );
    this.#jobs.hidden = true;
    keepCurrent(signal, () => this.#offerJobs());
    this.#acceptDrops(document.body);
  }

  #acceptDrops(zone) {
    const holdsFiles = (event) => event.dataTransfer.types.includes("Files");
    const on = (type, listener) => zone.addEventListener(type, listener, { signal: this.signal });
    on("dragover", (event) => holdsFiles(event) && (event.preventDefault(), zone.classList.add("dropping")));
    on("dragleave", () => zone.classList.remove("dropping"));
    on("drop", (event) => {
      if (!holdsFiles(event)) return;
      event.preventDefault();
      zone.classList.remove("dropping");
      const items = [...event.dataTransfer.items].filter(({ kind }) => kind === "file");
      const folders = this.#spec.base ? items.filter((item) => item.webkitGetAsEntry()?.isDirectory) : [];
      if (folders.length)
        this.#taking = this.folder.drop(folders.map((item) => item.webkitGetAsEntry())).catch(this.onerror);
      for (const item of items) if (!folders.includes(item)) this.#attach(item.getAsFile());
    });
  }

  /** The files that the user has brought, as plain values for `restore`. */
  get brought() {
    return [...this.#entries.values()]
      .filter((entry) => entry.isAttached || entry.isTaken)
      .map(({ arrays, fault, sending, sent, ...entry }) => entry);
  }

  restore(brought) {
    for (const entry of brought) {
      const isLost = entry.isAttached && !entry.upload;
      this.#add({ ...entry, loss: isLost && (entry.loss || "The page was left before it had arrived.") });
    }
  }

  get isEmpty() {
    return !this.#entries.size;
  }

  get bytes() {
    return [...this.#entries.values()].reduce((sum, entry) => sum + (entry.bytes ?? 0), this.folder.bytes);
  }

  /** The uploads of the attached files, by their own names, once all have arrived. */
  async uploads() {
    await Promise.all([this.#taking, ...this.#attached().map((entry) => entry.sending)]);
    const attached = this.#attached();
    const lost = attached.find((entry) => entry.loss);
    if (lost) throw new Error(`${lost.file} was not uploaded. ${lost.loss} Attach it again, or remove it.`);
    return Object.fromEntries(attached.map(({ file, upload }) => [file, upload]));
  }

  /** A problem for each job whose files were taken, if the `body` uses none; and for idle files of the folder. */
  unused(body) {
    const idle = [...this.#entries.values()].filter(({ isTaken, job }) => isTaken && !body.includes(job));
    const owners = [...new Map(idle.map(({ job, owner }) => [job, owner || job])).values()];
    const listed = [...this.#entries.values()].filter((entry) => entry.sample && this.isRemovable(entry));
    return [
      ...owners.map(
        (owner) =>
          `the files of "${owner}" were taken, but no field uses any; say what one is, or remove them`,
      ),
      ...listed.map(({ file }) => `${file} is listed, but no field uses it; say what it is, or remove it`),
    ].map((message) => ({ field: "", message }));
  }

  /** The changes that give an array to a field, which keeps the factor and the like that it had. */
  arrayChanges(path, reference, keep = 0) {
    if (!reference) return [{ path, keep }];
    if (!referenceOf(at(this.#spec, path)))
      return [{ path, keep, value: { ...reference, ...this.#readings.get(path.join(".")) } }];
    return ["file", "job", "key", "header", "sidecar"].map((key) => ({
      path: [...path, key],
      value: reference[key],
      keep,
    }));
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

  /** Two files that would have one text are told apart by where they come from. */
  describe({ job, file, key }) {
    const text = ({ job, file }) => {
      const owner = job && ` of ${this.#entries.get(identity({ job, file }))?.owner || job}`;
      return `${file.replace(UPLOAD, "")}${owner ?? ""}`;
    };
    const isTwin = (other) =>
      identity(other) !== identity({ job, file }) && text(other) === text({ job, file });
    const origin = job ?? (UPLOAD.test(file) && `stored, ${file.slice(0, 6)}`);
    const mark = origin && [...this.#entries.values()].some(isTwin) ? ` (${origin})` : "";
    return `${key == null ? "" : `${key} in `}${text({ job, file })}${mark}`;
  }

  forgetReadings() {
    this.#readings.clear();
  }

  /** Remember how the fields of a spec read their files, for the next files that they are given. */
  noteReadings(spec) {
    for (const [, node, path] of references(spec)) {
      const reading = Object.entries(node).filter(([key]) => Object.hasOwn(READING, key));
      this.#readings.set(path.join("."), Object.fromEntries(reading));
    }
  }

  /** Show which fields use what, and list the files on the service that the spec names. */
  follow(spec, form) {
    [this.#spec, this.#form] = [spec, form];
    this.noteReadings(spec);
    // Those of a campaign's subjects are too many to read, and its form lists them.
    for (const [{ job, file }] of references({ ...spec, subjects: null }))
      if ((job || UPLOAD.test(file)) && !this.#entries.has(identity({ job, file }))) this.#add({ job, file });
    this.followText(spec);
  }

  /** The same for a text that may be half typed, whose files are therefore not looked for. */
  followText(spec) {
    this.#spec = spec;
    this.#folderPicker.hidden = !spec.base;
    this.#tellFolder();
    this.#draw();
  }

  isUsed(entry) {
    return references(this.#spec).some(([used]) => identity(used) === identity(entry));
  }

  /** The file by which the subjects are found stays listed. */
  isRemovable(entry) {
    return !this.isUsed(entry) && entry.file !== this.#spec.subjects_from?.pattern;
  }

  remove(entry) {
    if (entry.sample) return this.folder.list(entry.file, false);
    this.#entries.delete(identity(entry));
    this.#changed();
  }

  #attached() {
    return [...this.#entries.values()].filter((entry) => entry.isAttached);
  }

  #tellFolder() {
    const named = references(this.#spec).flatMap(([{ job, file }]) => (job ? [] : [file]));
    this.folder.follow(
      this.#spec,
      named,
      this.#attached().map(({ file }) => file),
    );
  }

  /** A path of the folder, such as {subject}/scan.npz, is listed as one file, with the arrays of its first `sample`. */
  #followFolder() {
    const { survey, version } = this.folder;
    for (const [key, entry] of this.#entries)
      if (entry.sample && (survey.samples[entry.file] !== entry.sample || entry.version !== version))
        this.#entries.delete(key);
    const paths = this.folder.uploads();
    for (const [file, sample] of Object.entries(survey.samples)) {
      const loose = this.#entries.get(identity({ file: sample }));
      if (this.#entries.has(identity({ file })) || !(loose || Object.hasOwn(paths, sample))) continue;
      const entry = { file, sample, version };
      const onprogress = (sent) => ((entry.sent = sent), this.#draw());
      const sent = loose
        ? Promise.resolve(loose.sending).then(() => loose.upload)
        : this.folder.send([sample], onprogress);
      entry.sending = sent.then(
        (upload) => (entry.upload = upload),
        (error) => (entry.loss = error.message),
      );
      this.#add(entry);
    }
    this.#changed();
  }

  /** A second file of one name is kept beside the first, with a number, unless it turns out to be the same. */
  #attach(content) {
    const holder = (file) => this.#entries.get(identity({ file }));
    const namesakes = [];
    let file = content.name;
    while (holder(file) && !holder(file).loss)
      file = content.name.replace(/(?=\.|$)/, ` (${namesakes.push(holder(file)) + 1})`);
    const entry = { file, bytes: content.size, isAttached: true };
    const onprogress = (sent) => ((entry.sent = sent), this.#draw());
    entry.sending = content
      .slice(0, 1)
      .arrayBuffer() // A folder fails here, where its upload would fail as if the server were away.
      .then(() => upload(content, file, this.signal, onprogress))
      .then(async (answer) => {
        Object.assign(entry, { upload: answer.file, sent: undefined });
        // BART's header is needed as long as its own data are.
        const data = file.endsWith(".hdr") && holder(file.replace(/hdr$/, "cfl"));
        await Promise.all([data, ...namesakes].map((other) => other?.sending));
        const same = namesakes.find((other) => holder(other.file) && digestOf(other) === digestOf(entry));
        if (same && !(data && holder(data.file))) (this.#entries.delete(identity(entry)), this.#add(same));
      })
      .catch((error) => (entry.loss = error.message));
    return this.#add(entry);
  }

  async #add(entry) {
    this.#entries.set(identity(entry), entry);
    this.#changed();
    await entry.sending;
    this.#changed();
    if (entry.loss) return;
    const ask = (path) => untilAnswered(this.signal, () => request(path, { signal: null }));
    try {
      if (entry.job)
        entry.owner ??= await ask(`/v1/jobs/${encodeURIComponent(entry.job)}`).then(
          (job) => job.name,
          () => null,
        );
      // BART keeps an array's shape in a second file, which goes along by itself.
      const other =
        entry.file.endsWith(".cfl") &&
        this.#entries.get(identity({ file: entry.file.replace(/cfl$/, "hdr") }));
      await other?.sending;
      const file = entry.upload ?? entry.file;
      const path = `/dashboard/contents?${query({ file, job: entry.job, header: other?.upload })}`;
      Object.assign(entry, { fault: null }, file.endsWith(".hdr") ? { arrays: [] } : await ask(path));
    } catch (error) {
      Object.assign(entry, { arrays: [], fault: error.message });
    }
    this.#changed();
  }

  async #offerJobs() {
    const { items } = await request(`/v1/search?state=succeeded&limit=${JOBS_OFFERED}`);
    const jobs = items.filter((item) => !item.counts);
    const options = namesOf(jobs).map((name, n) => new Option(`${name} (${jobs[n].kind})`, jobs[n].id));
    this.#jobs.replaceChildren(new Option("Take a job's files…", ""), ...options);
    this.#jobs.hidden = !jobs.length;
  }

  async #addJob() {
    const id = this.#jobs.value;
    if (!id) return;
    const { name, artifacts } = await untilAnswered(this.signal, () => request(`/v1/jobs/${id}`)).finally(
      () => (this.#jobs.value = ""),
    );
    const isCopy = (file) =>
      file.endsWith(".mat") && ["npz", "csv"].some((end) => artifacts.includes(file.replace(/mat$/, end)));
    const files = artifacts.filter((file) => !NO_DATA.test(file) && !isCopy(file));
    if (!files.length) throw new Error(`"${name || id}" has no files that a job could take.`);
    for (const file of files) this.#add({ job: id, file, owner: name, isTaken: true });
  }

  #changed() {
    this.#tellFolder();
    this.#draw();
    this.onchange();
  }

  #draw() {
    this.#list.show([...this.#entries.values()], this.#spec, this.#form);
  }
}

/** Each file that a spec names: its reference, all that the spec says there, and the path. */
function references(node, path = []) {
  if (node == null || typeof node !== "object") return [];
  const inner = Object.entries(node).flatMap(([key, child]) => references(child, [...path, key]));
  return referenceOf(node) ? [[referenceOf(node), node, path], ...inner] : inner;
}
