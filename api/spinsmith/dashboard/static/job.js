// A job's page: live while it runs, and then its results.

import { poll, request } from "./api.js";
import { Chart } from "./chart.js";
import { badge, bar, card, coreTime, fill, h, isFinished, notice } from "./dom.js";
import { namesOf, number, share, span, tiles, timeLeft } from "./dom.js";
import { Heading } from "./heading.js";
import { inFull } from "./swept.js";
import { volumeCard } from "./volume.js";

// A longer table, as of each slice's metrics, opens on request.
const MOST_OPEN_ROWS = 8;
const REUSED =
  "This result was reused: an earlier job had the same spec, files and code, so nothing was computed.";

export function jobPage(page) {
  const path = `/v1/jobs/${page.id}`;
  const heading = new Heading(page, "jobs", (job) => heading.show(job));
  const [standing, results, chain, volume, figures] = [1, 2, 3, 4, 5].map(() => h("div", { class: "stack" }));
  const [convergence, design] = [new Convergence(), new BestDesign(path)];
  const live = h("div", { class: "columns", hidden: true }, convergence.node, design.node);
  page.main.append(heading.node, standing, results, chain, volume, figures, live);

  let [drawn, chained] = [null, null];
  return poll(page.signal, 500, async () => {
    const job = await request(path);
    heading.show(job);
    fill(
      standing,
      job.reused && h("p", { class: "muted" }, REUSED),
      progressCard(job),
      job.error && notice(job.error, true),
      job.warnings.map((text) => notice(text)),
    );
    // While it waits, its parents may change and it does not.
    if (chained !== job.state || (job.state === "queued" && job.parents.length)) {
      fill(chain, chainCard(job, await request(`/dashboard/jobs/${page.id}/chain`)));
      chained = job.state;
    }
    if (job.revision === drawn) return;
    fill(results, await metricsCard(job), downloadsCard(job.artifacts, path));
    await Promise.all([convergence.update(job), design.update(job)]);
    live.hidden = convergence.node.hidden && design.node.hidden;
    fill(figures, (await figuresOf(job)).map(figureCard));
    if (!volume.childElementCount) volume.append(volumeCard(job, path, page.signal) ?? "");
    drawn = job.revision;
  });
}

function progressCard(job) {
  const swept = Object.entries(job.parameters).map(([name, value]) => [name, inFull(value)]);
  if (job.state === "succeeded") return swept.length > 0 && card("Settings in its campaign", tiles(swept));
  const facts = [
    ["done", `${Math.floor(100 * share(job))}%`],
    job.best != null && [`best ${job.best_label}`, job.best],
    ["elapsed", span(job.elapsed_s)],
    !isFinished(job) && ["time left", timeLeft(job)],
    !isFinished(job) && job.estimated_core_hours != null && ["estimate", coreTime(job.estimated_core_hours)],
  ];
  return card("Progress", bar(job), tiles([...facts, ...swept]));
}

async function metricsCard(job) {
  if (!Object.keys(job.metrics).length) return null;
  const { metrics, tables } = await request(`/dashboard/jobs/${job.id}/metrics`);
  const note = h(
    "p",
    { class: "muted" },
    !job.reused && `The job took ${span(job.elapsed_s)}. `,
    "Its report lists the inputs and the method.",
  );
  const singles = tiles(metrics.map(({ name, value, unit, key }) => [name, value, unit, key]));
  return card("Metrics", singles, tables.map(metricTable), note);
}

function metricTable({ title, columns, rows }) {
  const heads = columns.map((column) => h("th", { scope: "col", class: "number" }, column));
  const row = ([label, values]) =>
    h(
      "tr",
      {},
      h("th", { scope: "row", class: "label" }, label),
      values.map((value) => h("td", { class: "number" }, number(value))),
    );
  const table = h(
    "table",
    { "aria-label": title },
    columns.some(Boolean) && h("thead", {}, h("tr", {}, h("td", { class: "label" }), heads)),
    h("tbody", {}, rows.map(row)),
  );
  return h(
    "details",
    { class: "section metric", open: rows.length <= MOST_OPEN_ROWS },
    h("summary", {}, title),
    h("div", { class: "scroll" }, table),
  );
}

function chainCard(job, { parents, children, steps }) {
  const links = (others) =>
    namesOf(others.map((other) => ({ ...other, name: other.name || other.kind }))).map((name, n) => [
      h("a", { href: `#/jobs/${others[n].id}` }, name),
      badge(others[n]),
    ]);
  const line = (label, others) =>
    others.length > 0 && h("div", { class: "row" }, h("span", { class: "muted" }, label), links(others));
  const buttons = steps.map(({ label, query }) => h("a", { class: "button", href: `#/new?${query}` }, label));
  const waits = job.state === "queued" && !parents.every(isFinished);
  const parts = [
    steps.length > 0 && h("div", { class: "row" }, buttons),
    line(waits ? "Waits for" : "Takes files from", parents),
    line("Gives files to", children),
  ];
  return parts.some(Boolean) && card(steps.length ? "Next steps" : "Chain", parts);
}

export function downloadsCard(artifacts, path) {
  const link = (name, attributes, text) =>
    h("a", { href: `${path}/artifacts/${encodeURIComponent(name)}`, ...attributes }, text);
  const files = artifacts.filter((name) => !name.endsWith(".png"));
  if (!files.length) return null;
  const report = link("report.html", { class: "button primary", target: "_blank" }, "Open the report");
  const links = files.map((name) => link(name, { class: "button", download: name }, name));
  return card("Downloads", h("div", { class: "row" }, files.includes("report.html") && report, links));
}

export async function figuresOf(job) {
  if (!job.artifacts.includes("result.json")) return [];
  const path = `/v1/jobs/${job.id}/artifacts`;
  const { figures = [] } = await request(`${path}/result.json`);
  return figures.map((figure) => ({ ...figure, src: `${path}/${encodeURIComponent(figure.file)}` }));
}

export function figureCard({ src, title, caption }) {
  const image = h("a", { href: src, target: "_blank" }, h("img", { src, alt: title }));
  return card(title, h("figure", {}, h("figcaption", { class: "muted" }, caption), image));
}

/** The convergence curve, read on from what is known of it. */
export async function historyOf(job, known = { line: [], after: 0 }) {
  const { points, next } = await request(`/v1/jobs/${job.id}/history?after=${known.after}`);
  const more = points
    .filter((point) => point.best != null)
    .map((point) => ({ x: point.elapsed_s, y: point.best }));
  const history = { line: [...known.line, ...more], after: next };
  return points.length >= 1000 ? historyOf(job, history) : history;
}

class Convergence {
  #history = undefined;
  #chart = new Chart(300);
  node = card("Convergence", this.#chart.node);

  async update(job) {
    const { line } = (this.#history = await historyOf(job, this.#history));
    this.node.hidden = line.length < (isFinished(job) ? 3 : 1);
    const dots = line.slice(-1).map((point) => ({ ...point, marked: true, title: number(point.y) }));
    this.#chart.show({
      xLabel: "time (s)",
      yLabel: `best ${job.best_label}`,
      lines: [line],
      dots,
      log: true,
    });
  }
}

class BestDesign {
  #charts = [];
  #title = h("h2");

  constructor(path) {
    this.path = path;
    this.node = card(null, this.#title);
  }

  async update(job) {
    const { curves } = await request(`${this.path}/preview`);
    this.node.hidden = !curves.length;
    this.#title.textContent = job.state === "succeeded" ? "Best design of the search" : "Best design so far";
    if (curves.length !== this.#charts.length) {
      this.#charts = curves.map(() => new Chart(Math.max(150, 300 / curves.length)));
      this.node.replaceChildren(this.#title, ...this.#charts.map((chart) => chart.node));
    }
    curves.forEach(({ x_label, y_label, x, y }, n) => {
      const line = x.map((value, place) => ({ x: value, y: y[place] }));
      this.#charts[n].show({ xLabel: x_label, yLabel: y_label, lines: [line] });
    });
  }
}
