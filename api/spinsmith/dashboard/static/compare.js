// Picking jobs, and the page that sets them side by side.

import { query, request, untilAnswered } from "./api.js";
import { Chart } from "./chart.js";
import { badge, card, fill, h, number, span } from "./dom.js";
import { figuresOf, historyOf } from "./job.js";

const MOST_COMPARED = 8;
// The picks outlast a page, so that jobs from several searches can be compared.
const picked = new Set();

/** A table's column of check boxes, and the `node` that leads to the comparison. */
export class Picker {
  node = h("div", { class: "row picks" });

  constructor(redraw) {
    this.redraw = redraw;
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
        onchange: () => this.#change(() => picked.delete(id) || picked.add(id)),
      }),
  };

  #change(act) {
    act();
    this.#draw();
    this.redraw();
  }

  #draw() {
    const href = `#/compare?${query({ jobs: [...picked].join() })}`;
    this.node.hidden = !picked.size;
    fill(
      this.node,
      picked.size > 1
        ? h("a", { class: "button primary", href }, `Compare ${picked.size} jobs`)
        : "Pick another job to compare.",
      h("button", { onclick: () => this.#change(() => picked.clear()) }, "Clear"),
    );
  }
}

export async function comparePage({ main, signal, title, options }) {
  title("Comparison");
  const ids = new URLSearchParams((options.get("jobs") ?? "").split(",").map((id) => ["job", id]));
  picked.clear();
  const { jobs, differences, metrics, panels } = await untilAnswered(signal, () =>
    request(`/dashboard/compare?${ids}`),
  );
  const name = (job, n) => h("a", { class: `series s${n}`, href: `#/jobs/${job.id}` }, job.name || job.id);
  const table = (label, rows, text) => {
    const row = ({ label, values }) =>
      h(
        "tr",
        {},
        h("th", { scope: "row" }, label),
        values.map((value) => h("td", {}, text(value))),
      );
    const head = h(
      "tr",
      {},
      h("td"),
      jobs.map((job, n) => h("th", { scope: "col" }, name(job, n))),
    );
    return h(
      "div",
      { class: "scroll" },
      h(
        "table",
        { class: "sides", "aria-label": label },
        h("thead", {}, head),
        h("tbody", {}, rows.map(row)),
      ),
    );
  };
  const standing = [
    { label: "State", values: jobs.map(badge) },
    { label: "Time", values: jobs.map((job) => span(job.elapsed_s)) },
  ];
  main.append(
    h("h1", {}, "Comparison"),
    card(
      "Where the specs differ",
      differences.length
        ? table("Differences", differences, (text) => text ?? "–")
        : h("p", { class: "muted" }, "Nowhere."),
    ),
    card(
      "Metrics",
      table("Metrics", [...standing, ...metrics], (value) => (value instanceof Node ? value : number(value))),
    ),
  );

  const [histories, figures] = await Promise.all(
    [historyOf, figuresOf].map((read) => Promise.all(jobs.map((job) => read(job)))),
  );
  const points = (curve) => curve?.x.map((x, n) => ({ x, y: curve.y[n] })) ?? [];
  const plots = panels.map(({ x_label, y_label, curves }) => ({
    xLabel: x_label,
    yLabel: y_label,
    lines: curves.map(points),
  }));
  for (const label of new Set(jobs.map((job) => job.best_label))) {
    const lines = histories.map(({ line }, n) => (jobs[n].best_label === label ? line : []));
    if (lines.some((line) => line.length > 2))
      plots.push({ xLabel: "time (s)", yLabel: `best ${label}`, lines, log: true });
  }
  const charts = plots.map((plot) => new Chart(240).show(plot).node);
  if (charts.length)
    main.append(
      card("Curves", h("div", { class: "row" }, jobs.map(name)), h("div", { class: "columns" }, charts)),
    );

  for (const heading of new Set(figures.flat().map((figure) => figure.title))) {
    const sides = jobs.map((job, n) => {
      const { src } = figures[n].find((figure) => figure.title === heading) ?? {};
      const image = h("img", { src, alt: `${heading} of ${job.name || job.id}`, loading: "lazy" });
      return (
        src &&
        h("figure", {}, h("figcaption", {}, name(job, n)), h("a", { href: src, target: "_blank" }, image))
      );
    });
    main.append(card(heading, h("div", { class: "columns" }, sides)));
  }
}
