// The text of a spec, with line numbers and with errors marked at their lines.

import { h } from "./dom.js";

export class Editor {
  #numbers = h("pre", { "aria-hidden": "true" });
  #marks = h("div", { "aria-hidden": "true" });
  #area = h("textarea", { "aria-label": "Spec", spellcheck: "false", autocapitalize: "off", wrap: "off" });

  constructor(oninput) {
    this.node = h("div", { class: "editor" }, this.#numbers, this.#area, this.#marks);
    this.#area.addEventListener("input", () => oninput(this.#changed()));
  }

  get text() {
    return this.#area.value;
  }

  set text(text) {
    this.#area.value = text.trimEnd();
    this.#changed();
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

  #changed() {
    const lines = this.text.split("\n");
    this.#area.rows = lines.length;
    this.#numbers.textContent = lines.map((_, n) => n + 1).join("\n");
    this.mark([]);
  }
}

/** The line of a problem's field, or else of the nearest section around it. */
export function lineOf({ field, message }, lines) {
  for (const parts = field.split("."); parts.length; parts.pop()) {
    if (Object.hasOwn(lines, parts.join("."))) return lines[parts.join(".")];
  }
  return Number(message.match(/^line (\d+)/)?.[1]) || null;
}
