// The folder that a campaign's subjects are in. Only the files that the campaign uses are ever uploaded.

import { post, untilAnswered } from "./api.js";
import { upload } from "./upload.js";

const UNSURVEYED = { found: [], lacking: {}, samples: {}, others: [], patterns: [] };

export class Folder {
  /** What the server makes of the files and the campaign's pattern. */
  survey = UNSURVEYED;
  /** Grows with each change of the files. */
  version = 0;
  #files = new Map();
  #uploads = new Map();
  #sending = new Map();
  #spec = {};
  #loose = [];
  #listed = new Set();
  #asked = null;

  constructor(signal, onchange) {
    Object.assign(this, { signal, onchange });
  }

  /** The names of the folders that were chosen or dropped. */
  get tops() {
    return [...new Set([...this.#files.keys()].map((path) => path.split("/")[0]))];
  }

  get size() {
    return this.#files.size;
  }

  /** Of the files that have been uploaded. */
  get bytes() {
    return [...this.#uploads.keys()].reduce((sum, file) => sum + file.size, 0);
  }

  /** Take the files of a folder picker in place of the present ones. */
  choose(files) {
    this.#files = new Map(files.map((file) => [file.webkitRelativePath.normalize(), file]));
    [this.#uploads, this.#sending, this.#listed] = [new Map(), new Map(), new Set()];
    this.#changed();
  }

  /** Add dropped folders. One of a name that is here already takes its place. */
  async drop(entries) {
    const found = (await Promise.all(entries.map(filesIn))).flat();
    const isReplaced = ([path]) => entries.some(({ name }) => path.startsWith(`${name.normalize()}/`));
    this.#files = new Map([...[...this.#files].filter((each) => !isReplaced(each)), ...found]);
    this.#changed();
  }

  /** List a path, which may have parts such as {subject}, among the files that a field can take; or no longer. */
  list(template, isListed = true) {
    this.#listed[isListed ? "add" : "delete"](template);
    this.#survey();
  }

  /** The campaign as it is now, the paths that it names, and the names of the files that were attached singly. */
  follow(spec, named, loose) {
    [this.#spec, this.#loose] = [spec, loose];
    for (const path of named) if (path.includes("{") || this.#byPath().has(path)) this.#listed.add(path);
    this.#survey();
  }

  /** For each path, its upload, or null if it has none yet. */
  uploads() {
    return Object.fromEntries(
      [...this.#byPath()].map(([path, file]) => [path, this.#uploads.get(file) ?? null]),
    );
  }

  bytesOf(paths) {
    const files = this.#byPath();
    return paths.reduce((sum, path) => sum + (files.get(path)?.size ?? 0), 0);
  }

  /** Upload some files, one after another, and give the last one's upload. `onprogress` gets the share that has arrived. */
  async send(paths, onprogress) {
    const [files, total] = [this.#byPath(), this.bytesOf(paths) || 1];
    let [sent, last] = [0, null];
    for (const path of paths) {
      const file = files.get(path);
      onprogress(sent / total);
      if (!this.#sending.has(file))
        this.#sending.set(
          file,
          this.#upload(path, file, (share) => onprogress((sent + share * file.size) / total)),
        );
      last = await this.#sending.get(file);
      sent += file.size;
    }
    return last;
  }

  async #upload(path, file, onprogress) {
    try {
      // A file that has changed or gone fails here, where its upload would fail as if the server were away.
      await file.slice(0, 1).arrayBuffer();
      const answer = await upload(file, file.name, this.signal, onprogress);
      this.#uploads.set(file, answer.file);
      return answer.file;
    } catch (error) {
      this.#sending.delete(file);
      throw new Error(`${path} was not uploaded. ${error.message} Choose the folder again.`);
    }
  }

  /** Paths start inside a lone folder, unless the pattern starts with its name. */
  #byPath() {
    const [top, another] = this.tops;
    const { pattern, bids } = this.#spec.subjects_from ?? {};
    const start =
      another || `${pattern ?? bids}/`.replace(/^\.\//, "").startsWith(`${top}/`) ? 0 : top?.length + 1;
    return new Map([...this.#files].map(([path, file]) => [path.slice(start), file]));
  }

  #changed() {
    this.version++;
    this.#survey();
    this.onchange();
  }

  async #survey() {
    const templates = [...this.#listed];
    const asked = JSON.stringify([this.#spec, this.#loose, templates, this.version]);
    if (!this.#spec.base || this.#asked === (this.#asked = asked)) return;
    const paths = [...this.#byPath().keys(), ...this.#loose];
    const ask = () => post("/dashboard/subjects", JSON.stringify({ campaign: this.#spec, paths, templates }));
    const failed = (error) => ({ ...UNSURVEYED, fault: error.message });
    const survey = paths.length ? await untilAnswered(this.signal, ask).catch(failed) : UNSURVEYED;
    if (this.#asked !== asked) return;
    this.survey = survey;
    this.onchange();
  }
}

/** Pairs of a path and a file. */
async function filesIn(entry) {
  if (entry.isFile)
    return [[entry.fullPath.slice(1).normalize(), await new Promise((...ends) => entry.file(...ends))]];
  const [reader, inside] = [entry.createReader(), []];
  // A reader gives a hundred names at a time.
  for (let some; (some = await new Promise((...ends) => reader.readEntries(...ends))).length;)
    inside.push(...some);
  return (await Promise.all(inside.map(filesIn))).flat();
}
