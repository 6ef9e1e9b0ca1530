// The report on all of a campaign's subjects. It takes seconds to make, so it is read only at the end or on request.

import { request, untilAnswered } from "./api.js";
import { card, fill, h, isFinished, notice, number } from "./dom.js";
import { downloadsCard, figureCard } from "./job.js";

// A longer table, as of each scan's values, opens on request.
const MOST_OPEN_ROWS = 24;

export class StudyReport {
  #status = h("div", { class: "stack" });
  #report = h("div", { class: "stack" });
  node = h("div", { class: "stack", hidden: true }, this.#status, this.#report);
  #campaign = null;
  /** The campaign as it was when the report was last asked for. */
  #asked = null;
  #isReading = false;
  #fault = null;

  constructor(path, signal) {
    Object.assign(this, { path, signal });
  }

  follow(campaign) {
    this.#campaign = campaign;
    this.node.hidden = false;
    if (isFinished(campaign) && this.#isBehind() && !this.#isReading) this.#read();
    this.#drawStatus();
  }

  #isBehind() {
    const ended = (campaign) => String([campaign?.progress.done, campaign?.counts.succeeded]);
    return ended(this.#asked) !== ended(this.#campaign);
  }

  async #read() {
    [this.#asked, this.#isReading, this.#fault] = [this.#campaign, true, null];
    this.#drawStatus();
    try {
      this.#show(
        await untilAnswered(this.signal, () => request(`${this.path}/study`, { signal: this.signal })),
      );
    } catch (error) {
      this.#fault = `The study has no report. ${error.message}`;
      fill(this.#report);
    }
    this.#isReading = false;
    this.#drawStatus();
  }

  #drawStatus() {
    const { done, total } = this.#asked?.progress ?? {};
    const button = (label) => h("div", {}, h("button", { onclick: () => this.#read() }, label));
    const say = (text) => h("p", { class: "muted" }, text);
    const canAsk = this.#isBehind() && this.#campaign.counts.succeeded > 0;
    const parts = this.#isReading
      ? [say("The report is being made.")]
      : this.#fault
        ? [notice(this.#fault, true), button("Try again")]
        : (!isFinished(this.#campaign) || this.#isBehind()) && [
            say(
              this.#asked
                ? `The report below is from when ${done} of ${total} jobs had finished.`
                : "The report comes when all jobs have finished.",
            ),
            canAsk && button("Report on the scans so far"),
          ];
    fill(this.#status, parts && card("Study", parts));
  }

  #show({ tables, warnings, remarks, figures, artifacts }) {
    // A figure keeps its name while it gains scans, and a browser would show the one that it has.
    const src = (file) => `${this.path}/artifacts/${encodeURIComponent(file)}?_=${Date.now()}`;
    const said = remarks.map((text) => h("p", { class: "muted" }, text));
    fill(
      this.#report,
      warnings.map((text) => notice(text)),
      tables.length + said.length > 0 && card("The study's values", tables.map(table), said),
      downloadsCard(artifacts, this.path),
      figures.map((figure) => figureCard({ ...figure, src: src(figure.file) })),
    );
  }
}

function table({ title, header, rows }, place) {
  const isNumeric = header.map((_, n) => rows.some((row) => typeof row[n] === "number"));
  const style = (n) => (n === 0 ? "label" : isNumeric[n] && "number");
  // A missing value is blank, as in the report's own page.
  const cell = (value, n) =>
    h(n ? "td" : "th", { scope: !n && "row", class: style(n) }, value == null ? "" : number(value));
  const head = h(
    "tr",
    {},
    header.map((name, n) => h("th", { scope: "col", class: style(n) }, name)),
  );
  const body = h(
    "tbody",
    {},
    rows.map((row) => h("tr", {}, row.map(cell))),
  );
  return h(
    "details",
    { class: "section metric", open: place === 0 || rows.length <= MOST_OPEN_ROWS },
    h("summary", {}, title),
    h("div", { class: "scroll" }, h("table", { "aria-label": title }, h("thead", {}, head), body)),
  );
}
