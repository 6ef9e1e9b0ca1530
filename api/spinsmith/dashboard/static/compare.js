// Picking jobs, and the page that sets them side by side.

import { poll, query, request } from "./api.js";
import { Chart } from "./chart.js";
import { badge, card, fill, h, namesOf, notice, number, span } from "./dom.js";
import { figuresOf, historyOf } from "./job.js";

const MOST_COMPARED = 8;
// The picks outlast a page, so that jobs from several searches can be compared.
const picked = new Set(JSON.parse(sessionStorage.getItem("picked")));

function setPicks(ids) {
  picked.clear();
  for (const id of ids) picked.add(id);
  sessionStorage.setItem("picked", JSON.stringify(ids));
}

/** A table's column of check boxes, and the `node` that leads to the comparison. */
export class Picker {
  node = h("div", { class: "row picks" });

  constructor(redraw) {
    this.redraw = redraw;
    // A comparison uses the picks up. Only going back from it brings them again.
    if (history.state?.compared) (setPicks(history.state.compared), history.replaceState(null, ""));
    this.#draw();
  }

  column = {
    title: h("span", { class: "unseen" }, "Compare"),
    class: "pick",
    cell: ({ id, name, counts }) =>
      !counts &&
      h("input", {
        type: "checkbox",
        "aria-label": `Compare ${name || id}`,
        checked: picked.has(id),
        disabled: !picked.has(id) && picked.size >= MOST_COMPARED,
        onchange: () =>
          this.#change(picked.has(id) ? [...picked].filter((other) => other !== id) : [...picked, id]),
      }),
  };

  #change(ids) {
    setPicks(ids);
    this.#draw();
    this.redraw();
  }

  #draw() {
    const href = `#/compare?${query({ jobs: [...picked].join() })}`;
    const onclick = () => history.replaceState({ compared: [...picked] }, "");
    this.node.hidden = !picked.size;
    fill(
      this.node,
      picked.size > 1
        ? h("a", { class: "button primary", href, onclick }, `Compare ${picked.size} jobs`)
        : "Pick another job to compare.",
      h("button", { onclick: () => this.#change([]) }, "Clear"),
    );
  }
}

export function comparePage({ main, signal, title, options }) {
  title("Comparison");
  const ids = [...new Set((options.get("jobs") ?? "").split(",").filter(Boolean))];
  if (!ids.length) throw new Error("Tick the jobs to compare in a list.");
  setPicks([]);
  const comparison = new Comparison(ids);
  main.append(h("h1", {}, "Comparison"), ...comparison.nodes);
  let seen = "";
  return poll(signal, 1000, async () => {
    try {
      const asked = new URLSearchParams([...ids.map((id) => ["job", id]), ["seen", seen]]);
      const answer = await request(`/dashboard/compare?${asked}`);
      if (answer) (await comparison.show(answer), (seen = answer.version));
    } catch (error) {
      // A job that is deleted while it is read is among the missing next time.
      if (error.status !== 404) throw error;
    }
  });
}

class Comparison {
  #notes = h("div", { class: "stack" });
  #differences = new Sides("Differences", (text) => text ?? "–");
  #same = h("p", { class: "muted" }, "Nowhere.");
  #metrics = new Sides("Metrics", (value) => (value instanceof Node ? value : number(value)));
  #tables = h(
    "div",
    { class: "stack", hidden: true },
    card("Where the specs differ", this.#differences.node, this.#same),
    card("Metrics", this.#metrics.node),
  );
  #legend = h("div", { class: "row" });
  #plots = h("div", { class: "columns" });
  #curves = card("Curves", this.#legend, this.#plots);
  #figures = h("div", { class: "stack" });
  #charts = [];
  #histories = new Map();
  nodes = [this.#notes, this.#tables, this.#curves, this.#figures];

  /** A job has the colour of its place among the `ids`, whatever becomes of the others. */
  constructor(ids) {
    this.ids = ids;
    this.#curves.hidden = true;
  }

  async show({ jobs, missing, differences, metrics, panels }) {
    const names = namesOf(jobs);
    const link = ({ id }, n) =>
      h("a", { class: `series s${this.ids.indexOf(id)}`, href: `#/jobs/${id}` }, names[n]);
    const gone = (id) => notice(`There is no job ${id}. It may have been deleted, and is left out.`);
    const standing = [
      { label: "State", values: jobs.map(badge) },
      { label: "Time", values: jobs.map((job) => span(job.elapsed_s)) },
    ];
    fill(this.#notes, missing.map(gone));
    this.#differences.show(jobs.map(link), differences);
    this.#metrics.show(jobs.map(link), [...standing, ...metrics]);
    this.#same.hidden = differences.length > 0;
    this.#tables.hidden = !jobs.length;
    fill(this.#legend, jobs.map(link));
    await this.#showCurves(jobs, panels);

    const figures = await Promise.all(jobs.map(figuresOf));
    const side = (heading, job, n) => {
      const { src } = figures[n].find((figure) => figure.title === heading) ?? {};
      const image = h("img", { src, alt: `${heading} of ${names[n]}`, loading: "lazy" });
      const opener = h("a", { href: src, target: "_blank" }, image);
      return src && h("figure", {}, h("figcaption", {}, link(job, n)), opener);
    };
    const sides = (heading) =>
      h(
        "div",
        { class: "columns" },
        jobs.map((job, n) => side(heading, job, n)),
      );
    const headings = [...new Set(figures.flat().map((figure) => figure.title))];
    fill(
      this.#figures,
      headings.map((heading) => card(heading, sides(heading))),
    );
  }

  async #showCurves(jobs, panels) {
    const readOn = async (job) =>
      this.#histories.set(job.id, await historyOf(job, this.#histories.get(job.id)));
    await Promise.all(jobs.map(readOn));
    const byColour = (lines) => this.ids.map((id) => lines[jobs.findIndex((job) => job.id === id)] ?? []);
    const points = (curve) => curve?.x.map((x, n) => ({ x, y: curve.y[n] }));
    const plots = panels.map(({ x_label, y_label, curves }) => ({
      xLabel: x_label,
      yLabel: y_label,
      lines: byColour(curves.map(points)),
    }));
    for (const label of new Set(jobs.map((job) => job.best_label))) {
      const lines = byColour(
        jobs.map((job) => (job.best_label === label ? this.#histories.get(job.id).line : [])),
      );
      if (lines.some((line) => line.length > 2))
        plots.push({ xLabel: "time (s)", yLabel: `best ${label}`, lines, log: true });
    }
    if (plots.length !== this.#charts.length) {
      this.#charts = plots.map(() => new Chart(240));
      this.#plots.replaceChildren(...this.#charts.map((chart) => chart.node));
    }
    this.#curves.hidden = !plots.length;
    plots.forEach((plot, n) => this.#charts[n].show(plot));
  }
}

/** A table with a column for each job. Its frame outlasts an update, and so stays scrolled as it was. */
class Sides {
  constructor(label, text) {
    this.text = text;
    this.table = h("table", { class: "sides", "aria-label": label });
    this.node = h("div", { class: "scroll" }, this.table);
  }

  show(names, rows) {
    const row = ({ label, values }) =>
      h(
        "tr",
        {},
        h("th", { scope: "row", class: "label" }, label),
        values.map((value) => h("td", {}, this.text(value))),
      );
    const heads = names.map((name) => h("th", { scope: "col" }, name));
    const head = h("thead", {}, h("tr", {}, h("td", { class: "label" }), heads));
    fill(this.table, head, h("tbody", {}, rows.map(row)));
    this.node.hidden = !rows.length;
  }
}
