// A campaign's plot of two numbers against each other, with the jobs that no other beats in both.

import { Chart } from "./chart.js";
import { card, choice, h, keepInAddress } from "./dom.js";

export const bare = (metric) => metric.replace(/^-/, "");
const valueOf = (row, name) => (name in row.metrics ? row.metrics[name] : row.parameters[name]);

export class Pareto {
  /** The two that are shown, as the summary's `pareto` takes them; or none. */
  axes = "";
  #chosen;
  #offered = "";
  #choices = h("div", { class: "row" });
  #chart = new Chart(340);

  constructor(options, onchange) {
    this.onchange = onchange;
    this.#chosen = ["across", "up"].map((axis) => options.get(axis) ?? "");
    const note =
      "Blue jobs are the front: no other job beats one of them on both axes. Click a job to open it.";
    this.node = card(null, h("div", { class: "row spread" }, h("h2", {}, "Pareto front"), this.#choices));
    this.node.append(this.#chart.node, h("p", { class: "muted" }, note));
    this.node.hidden = true;
  }

  /** Offer the summary's numbers as axes. Until the user chooses, they follow from this summary alone. */
  offer({ rows, parameters, labels, rank_by }) {
    const done = rows.filter((row) => row.state === "succeeded");
    const values = (name) => new Set(done.map((row) => valueOf(row, name)).filter(Number.isFinite));
    // A comma parts the two names in a request.
    const isAxis = (name) => name !== "seed" && !name.includes(",") && values(name).size > 0;
    const names = [...new Set([...Object.keys(labels), ...parameters])].filter(isAxis);
    if (names.length < 2) return void (this.axes = "");
    const isVaried = (name) => values(name).size > 1;
    const y = names.includes(bare(rank_by)) ? rank_by : (names.find(isVaried) ?? names[0]);
    const others = names.filter((name) => name !== bare(y));
    const varied = others.filter(isVaried);
    const usual = [varied.find((name) => /duration|power/.test(name)) ?? varied[0] ?? others[0], y];
    const axes = this.#chosen.map((name, n) => (names.includes(bare(name)) ? name : usual[n]));
    this.axes = axes.join();
    if (this.#offered !== (this.#offered = String(names))) this.#drawMenus(names, labels);
    this.#menus().forEach((menu, n) => (menu.value = axes[n]));
  }

  #menus() {
    return [...this.#choices.querySelectorAll("select")];
  }

  #drawMenus(names, labels) {
    const options = [
      ...names.map((name) => [name, `low: ${labels[name] ?? name}`]),
      ...names.map((name) => [`-${name}`, `high: ${labels[name] ?? name}`]),
    ];
    const choose = () => {
      this.#chosen = this.#menus().map((menu) => menu.value);
      keepInAddress({ across: this.#chosen[0], up: this.#chosen[1] });
      this.axes = this.#chosen.join();
      this.onchange();
    };
    this.#choices.replaceChildren(...["Across", "Up"].map((label) => choice(label, options, "", choose)));
  }

  show({ rows, labels }) {
    this.node.hidden = !this.axes;
    if (this.node.hidden) return;
    const [across, up] = this.axes.split(",").map(bare);
    const dots = rows
      .filter((row) => row.state === "succeeded")
      .map((row) => ({
        x: valueOf(row, across),
        y: valueOf(row, up),
        marked: row.pareto,
        href: `#/jobs/${row.id}`,
        title: row.name ?? row.id,
      }))
      .sort((a, b) => a.marked - b.marked);
    this.#chart.show({
      xLabel: labels[across] ?? across,
      yLabel: labels[up] ?? up,
      dots,
      lines: [dots.filter((dot) => dot.marked).sort((a, b) => a.x - b.x)],
    });
  }
}
