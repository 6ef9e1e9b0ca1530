// Draws the files that a spec can use, each with its arrays and a menu that gives one to a field.
import { at, fileChanges, referenceOf } from "./controls.js";
import { h, number } from "./dom.js";
import { picture } from "./thumbnail.js";

export const identity = ({ job, file }) => `${job ?? ""}/${file}`;
// Some fields take a scanner's own file as it is, such as a Pulseq file or one with several arrays.
export const isReadWhole = (arrays) => arrays.length !== 1 && arrays.every(({ key }) => key != null);
export const shapeOf = ({ shape }) =>
  shape && (shape.length === 1 ? `${shape} values` : shape.join(" × ") || "one number");

export class SourceList {
  node = h("div", { class: "stack" });
  #sources;
  #spec = {};
  #form = null;

  constructor(sources) {
    this.#sources = sources;
  }

  show(entries, spec, form) {
    [this.#spec, this.#form] = [spec, form];
    const focused = this.node.contains(document.activeElement) && document.activeElement.ariaLabel;
    const sorted = entries.toSorted((a, b) => !a.sample - !b.sample);
    this.node.replaceChildren(...sorted.map((entry) => this.#fileNode(entry)));
    [...this.node.querySelectorAll("select")]
      .find((menu) => menu.ariaLabel === focused)
      ?.focus({ preventScroll: true });
  }

  #fileNode(entry) {
    const { job, file, bytes, arrays, fault, loss, sent, sample } = entry;
    const name = this.#sources.describe(entry);
    const remove = () => this.#sources.remove(entry);
    const size = sample
      ? sample !== file && `The first is ${sample}`
      : bytes != null && (bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${(bytes / 1e6).toFixed(1)} MB`);
    const waiting = sent == null ? "reading…" : `${Math.floor(100 * sent)}% sent`;
    const whole =
      arrays && isReadWhole(arrays) && !file.endsWith(".hdr") && this.#useMenu({ job, file }, true);
    return h(
      "div",
      { class: "source" },
      h(
        "div",
        { class: "row spread" },
        h("span", {}, h("strong", {}, name), h("small", {}, arrays || loss ? size : waiting)),
        this.#sources.isRemovable(entry) &&
          h(
            "button",
            { type: "button", class: "plain danger", "aria-label": `Remove ${name}`, onclick: remove },
            "Remove",
          ),
      ),
      loss && h("p", { class: "fault" }, `It was not uploaded. ${loss}`),
      (arrays ?? []).map((array) => this.#arrayNode(entry, array)),
      whole,
      // A file that a field reads whole need hold no arrays.
      fault &&
        !this.#sources.isUsed(entry) &&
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
    return h("div", { class: "array" }, picture(array, this.#sources.describe(reference)), text);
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
        (isOnlyArray || this.#sources.withKey(used, entry.field.key).key === reference.key)
      );
    });
    const changes = (entry, value) =>
      takesFile(entry) ? fileChanges(entry.path, value) : this.#sources.arrayChanges(entry.path, value);
    const onchange = () => {
      const chosen = fields.find(({ id }) => id === menu.value);
      this.#sources.onassign([...(old ? changes(old) : []), ...(chosen ? changes(chosen, reference) : [])]);
    };
    const menu = h("select", {
      "aria-label": `Use ${this.#sources.describe(reference)} as`,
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
