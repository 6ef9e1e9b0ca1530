// A job's page: live while it runs, and then its results.

import { poll, request } from "./api.js";
import { Chart } from "./chart.js";
import { bar, card, fill, h, isFinished, notice, number, share, span, tiles, timeLeft } from "./dom.js";
import { exportableKinds, Heading } from "./heading.js";

export function jobPage(page) {
  const path = `/v1/jobs/${page.id}`;
  const heading = new Heading(page, "jobs", (job) => heading.show(job));
  const [standing, results, figures] = [1, 2, 3].map(() => h("div", { class: "stack" }));
  const [convergence, design] = [new Convergence(path), new BestDesign(path)];
  const live = h("div", { class: "columns", hidden: true }, convergence.node, design.node);
  page.main.append(heading.node, standing, results, figures, live);

  let drawn = null;
  return poll(page.signal, 500, async () => {
    const job = await request(path);
    heading.show(job);
    fill(
      standing,
      progressCard(job),
      job.error && notice(job.error, true),
      job.warnings.map((text) => notice(text)),
    );
    if (job.revision === drawn) return;
    fill(results, metricsCard(job), downloadsCard(job, path));
    await Promise.all([convergence.update(job), design.update(job)]);
    live.hidden = convergence.node.hidden && design.node.hidden;
    fill(figures, await figureCards(job, path));
    if (job.state === "succeeded") heading.exportable = await exportableKinds();
    heading.show(job);
    drawn = job.revision;
  });
}

function progressCard(job) {
  const swept = Object.entries(job.parameters);
  if (job.state === "succeeded") return swept.length > 0 && card("Settings in its campaign", tiles(swept));
  const facts = [
    ["done", `${Math.floor(100 * share(job))}%`],
    job.best != null && [`best ${job.best_label}`, job.best],
    ["elapsed", span(job.elapsed_s)],
    !isFinished(job) && ["time left", timeLeft(job)],
  ];
  return card("Progress", bar(job), tiles([...facts, ...swept]));
}

function metricsCard(job) {
  const scalars = Object.entries(job.metrics).filter(([, value]) => typeof value !== "object" || !value);
  const note = h("p", { class: "muted" }, `By the exact model. The job took ${span(job.elapsed_s)}.`);
  return scalars.length > 0 && card("Metrics", tiles(scalars), note);
}

function downloadsCard(job, path) {
  const link = (name, attributes, text) =>
    h("a", { href: `${path}/artifacts/${encodeURIComponent(name)}`, ...attributes }, text);
  const files = job.artifacts.filter((name) => !name.endsWith(".png"));
  if (!files.length) return null;
  const report = link("report.html", { class: "button primary", target: "_blank" }, "Open the report");
  const links = files.map((name) => link(name, { class: "button", download: name }, name));
  return card("Downloads", h("div", { class: "row" }, files.includes("report.html") && report, links));
}

async function figureCards(job, path) {
  if (!job.artifacts.includes("result.json")) return [];
  const { figures = [] } = await request(`${path}/artifacts/result.json`);
  return figures.map(({ file, title, caption }) => {
    const src = `${path}/artifacts/${encodeURIComponent(file)}`;
    const image = h("a", { href: src, target: "_blank" }, h("img", { src, alt: title }));
    return card(title, h("figure", {}, h("figcaption", { class: "muted" }, caption), image));
  });
}

class Convergence {
  #points = [];
  #after = 0;
  #chart = new Chart(300);

  constructor(path) {
    this.path = path;
    this.node = card("Convergence", this.#chart.node);
  }

  async update(job) {
    const page = await request(`${this.path}/history?after=${this.#after}`);
    this.#after = page.next;
    this.#points.push(...page.points.filter((point) => point.best != null));
    if (page.points.length >= 1000) return this.update(job);
    const line = this.#points.map((point) => ({ x: point.elapsed_s, y: point.best }));
    this.node.hidden = line.length < (isFinished(job) ? 3 : 1);
    const dots = line.slice(-1).map((point) => ({ ...point, marked: true, title: number(point.y) }));
    this.#chart.show({ xLabel: "time (s)", yLabel: `best ${job.best_label}`, line, dots, log: true });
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
      this.#charts[n].show({ xLabel: x_label, yLabel: y_label, line });
    });
  }
}
