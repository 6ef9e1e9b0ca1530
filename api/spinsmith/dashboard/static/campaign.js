// A campaign's page: its progress, the Pareto plot of two metrics, and a table that sorts by any column.

import { poll, query, request } from "./api.js";
import { Chart } from "./chart.js";
import { Picker } from "./compare.js";
import { LiveTable, badge, bar, card, choice, coreTime, fill, h, isFinished } from "./dom.js";
import { number, tiles, timeLeft } from "./dom.js";
import { Heading } from "./heading.js";

const PAGE = 100;
const bare = (metric) => metric.replace(/^-/, "");
const valueOf = (row, name) => (name in row.metrics ? row.metrics[name] : row.parameters[name]);

export function campaignPage(page) {
  const path = `/v1/campaigns/${page.id}`;
  const heading = new Heading(page, "campaigns", (campaign) => heading.show(campaign));
  const standing = h("div", { class: "stack" });
  const [pareto, ranking] = [new Pareto(() => load().catch(console.warn)), new Ranking(path)];
  page.main.append(heading.node, standing, pareto.node, ranking.node);

  async function load() {
    const axes = pareto.axes.join(",");
    const summary = await request(`${path}/summary?${query({ pareto: axes })}`);
    if (axes !== pareto.axes.join(",")) return;
    ranking.show(summary);
    if (pareto.offer(summary)) return load();
    pareto.show(summary);
  }

  let drawn = null;
  return poll(page.signal, 1500, async () => {
    const campaign = await request(path);
    const { progress, counts } = campaign;
    heading.show(campaign);
    const facts = [
      ["jobs finished", `${progress.done} of ${progress.total}`],
      ...Object.entries(counts).filter(([, count]) => count),
      campaign.with_warnings > 0 && ["with warnings", campaign.with_warnings],
      !isFinished(campaign) && ["time left", timeLeft(campaign)],
      !isFinished(campaign) &&
        campaign.estimated_core_hours != null && ["estimate", coreTime(campaign.estimated_core_hours)],
    ];
    fill(standing, card("Progress", bar(campaign), tiles(facts)));
    // The summary of a large campaign is long, so it is read only when a job's state has changed.
    if (drawn !== JSON.stringify(counts)) await load();
    drawn = JSON.stringify(counts);
  });
}

class Pareto {
  axes = [];
  #offered = "";
  #choices = h("div", { class: "row" });
  #chart = new Chart(340);

  constructor(onchange) {
    this.onchange = onchange;
    const note =
      "Blue jobs are the front: no other job beats one of them on both axes. Click a job to open it.";
    this.node = card(null, h("div", { class: "row spread" }, h("h2", {}, "Pareto front"), this.#choices));
    this.node.append(this.#chart.node, h("p", { class: "muted" }, note));
    this.node.hidden = true;
  }

  /** Offer the summary's numbers as axes. Gives true if it chose the first two, whose front is yet to be read. */
  offer({ rows, metrics, parameters, labels, rank_by }) {
    const values = (name) => new Set(rows.map((row) => valueOf(row, name)).filter(Number.isFinite));
    const names = [...new Set([...metrics, ...parameters])].filter(
      (name) => name !== "seed" && values(name).size,
    );
    if (!metrics.length || names.length < 2 || this.#offered === String(names)) return false;
    this.#offered = String(names);
    const isFirst = !this.axes.length;
    if (isFirst) {
      const y = names.includes(bare(rank_by ?? "")) ? rank_by : names[0];
      const others = names.filter((name) => name !== bare(y));
      const varied = others.filter((name) => values(name).size > 1);
      this.axes = [varied.find((name) => /duration|power/.test(name)) ?? varied[0] ?? others[0], y];
    }
    const options = [
      ...names.map((name) => [name, `low: ${labels[name] ?? name}`]),
      ...names.map((name) => [`-${name}`, `high: ${labels[name] ?? name}`]),
    ];
    const select = (label, n) =>
      choice(label, options, this.axes[n], (name) => this.onchange((this.axes[n] = name)));
    this.#choices.replaceChildren(select("Across", 0), select("Up", 1));
    return isFirst;
  }

  show({ rows, labels }) {
    this.node.hidden = !this.axes.length;
    if (this.node.hidden) return;
    const [across, up] = this.axes.map(bare);
    const dots = rows
      .filter((row) => row.state === "succeeded")
      .map((row) => ({
        x: valueOf(row, across),
        y: valueOf(row, up),
        marked: row.pareto,
        href: `#/jobs/${row.id}`,
        title: Object.entries(row.parameters)
          .map(([name, value]) => `${name} ${number(value)}`)
          .join(", "),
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

class Ranking {
  #table = new LiveTable("Results", "No jobs.");
  #more = h(
    "button",
    { hidden: true, onclick: () => this.show(this.#summary, (this.#room += PAGE)) },
    "Show more",
  );
  #picker = new Picker(() => this.show(this.#summary));
  #summary = null;
  #room = PAGE;
  #order = { place: 0, sign: 1 };

  constructor(path) {
    const csv = h(
      "a",
      { class: "button", href: `${path}/summary.csv`, download: "summary.csv" },
      "Download CSV",
    );
    this.node = card(
      null,
      h("div", { class: "row spread" }, h("h2", {}, "Results"), csv),
      this.#table.node,
      this.#more,
      this.#picker.node,
    );
  }

  show(summary) {
    this.#summary = summary;
    const numeric = (name, value) => ({ name, value, class: "number", cell: (row) => number(value(row)) });
    const first = bare(summary.rank_by ?? "");
    const metrics = Object.keys(summary.labels).toSorted((a, b) => (b === first) - (a === first));
    const columns = [
      numeric("Rank", (row) => row.rank),
      {
        name: "Job",
        value: (row) => row.id,
        cell: (row) => h("a", { href: `#/jobs/${row.id}` }, h("code", {}, row.id)),
      },
      {
        name: "State",
        value: (row) => row.state,
        cell: (row) => h("span", { title: row.error ?? row.warnings.join("\n") }, badge(row)),
      },
      { name: "Front", value: (row) => !row.pareto, cell: (row) => row.pareto && "yes" },
      ...summary.parameters.map((name) => numeric(name, (row) => row.parameters[name])),
      ...metrics.map((name) => numeric(summary.labels[name], (row) => row.metrics[name])),
    ];
    const { place, sign } = this.#order;
    columns.forEach((column, n) => {
      column.title = h("button", { class: "plain", onclick: () => this.#sort(n) }, column.name);
      column.sort = n === place && (sign > 0 ? "ascending" : "descending");
    });
    const { value } = columns[place] ?? columns[0];
    const rows = summary.rows.toSorted((a, b) => compare(value(a), value(b), sign));
    this.#table.show([this.#picker.column, ...columns], rows.slice(0, this.#room));
    this.#more.hidden = rows.length <= this.#room;
  }

  #sort(place) {
    this.#order = { place, sign: place === this.#order.place ? -this.#order.sign : 1 };
    this.show(this.#summary);
  }
}

/** Missing values come last in either direction. */
function compare(a, b, sign) {
  if (a == null || b == null) return (a == null) - (b == null);
  if (typeof a === "number" && typeof b === "number") return sign * (a - b);
  return sign * number(a).localeCompare(number(b), undefined, { numeric: true });
}
