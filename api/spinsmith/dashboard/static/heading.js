// The top of a job's or a campaign's page: what it is, and what can be done with it.

import { post, request } from "./api.js";
import { badge, fill, h, isFinished, moment, notice, tagLinks } from "./dom.js";

// Longer than a double tap takes, so that its second half cannot hit a button that has only just come.
const SETTLING_MS = 1000;

export class Heading {
  #wasFinished = null;
  #wasCancelledHere = false;
  #settling = null;
  #title = h("div");
  #actions = h("div", { class: "row" });
  #fault = h("div", { class: "stack" });

  /** `refresh` is called after an action has changed the item. */
  constructor({ id, title }, resource, refresh) {
    Object.assign(this, { id, title, resource, refresh });
    const row = h("div", { class: "row spread" }, this.#title, this.#actions);
    const ignore = (event) =>
      event.target.closest("[aria-disabled=true]") && (event.preventDefault(), event.stopPropagation());
    this.#actions.addEventListener("click", ignore, { capture: true });
    this.node = h("div", { class: "stack" }, row, this.#fault);
  }

  show(item) {
    const name = item.name || item.kind;
    this.title(name);
    const campaign = item.campaign && [
      " · ",
      h("a", { href: `#/campaigns/${item.campaign}` }, "its campaign"),
      item.step && `, as the step "${item.step}"`,
    ];
    fill(
      this.#title,
      h("div", { class: "row" }, h("h1", {}, name), h("span", { role: "status" }, badge(item))),
      h(
        "p",
        { class: "muted" },
        `${item.kind} · `,
        h("code", {}, item.id),
        ` · ${moment(item.created_at)}`,
        item.submitter && ` · by ${item.submitter}`,
        campaign,
      ),
      item.tags.length > 0 && h("div", { class: "row" }, tagLinks(item)),
    );
    const path = `/v1/${this.resource}/${this.id}`;
    const finished = isFinished(item);
    const retry = item.counts ? "Retry unfinished jobs" : item.state === "cancelled" ? "Resume" : "Retry";
    if (this.#wasFinished === !finished) this.#settle();
    this.#wasFinished = finished;
    const cancel = () => ((this.#wasCancelledHere = true), post(`${path}/cancel`).then(this.refresh));
    // The button keeps its place and the keyboard's focus, which would else go to Resume.
    const isSpent = this.#wasCancelledHere && item.state === "cancelled";
    fill(
      this.#actions,
      !finished && this.#button("Cancel", "danger", cancel),
      isSpent && h("button", { "aria-disabled": "true" }, "Cancelled"),
      finished &&
        item.state !== "succeeded" &&
        this.#button(retry, null, () => post(`${path}/retry`).then(this.refresh)),
      h("a", { class: "button", href: `#/new?${this.resource}=${this.id}` }, "Run again with changes"),
      finished && this.#button("Delete", "danger", () => this.#delete(path, name)),
    );
  }

  #settle() {
    this.#actions.ariaDisabled = "true";
    clearTimeout(this.#settling);
    this.#settling = setTimeout(() => (this.#actions.ariaDisabled = null), SETTLING_MS);
  }

  async #delete(path, name) {
    if (!confirm(`Delete "${name}" and its files? This cannot be undone.`)) return;
    await request(path, { method: "DELETE" });
    location.hash = `#/${this.resource}`;
  }

  #button(label, style, act) {
    const onclick = () => {
      fill(this.#fault);
      act().catch((error) => fill(this.#fault, notice(error.message, true)));
    };
    return h("button", { class: style, onclick }, label);
  }
}
