// The table of a campaign's jobs, which sorts by any column.

import { query } from "./api.js";
import { Picker } from "./compare.js";
import { LiveTable, badge, card, h, keepInAddress, number } from "./dom.js";
import { bare } from "./pareto.js";
import { inFull, telling } from "./swept.js";

const PAGE = 100;
const stepOf = (row) => row.step ?? "base";

export class Members {
  #table = new LiveTable("Results", "No jobs.");
  #more = h(
    "button",
    { hidden: true, onclick: () => this.#set({ rows: this.#view.rows + PAGE }) },
    "Show more",
  );
  #csv = h("a", { class: "button", download: "summary.csv" }, "Download CSV");
  #picker = new Picker(() => this.#draw());
  #rows = [];
  #columns = [];
  /** `sort` is a column's key, with a minus sign for largest first. */
  #view;

  constructor(path, options) {
    this.path = path;
    this.#view = { sort: options.get("sort") ?? "", rows: Math.max(Number(options.get("rows")) || 0, PAGE) };
    this.node = card(
      null,
      h("div", { class: "row spread" }, h("h2", {}, "Results"), this.#csv),
      this.#table.node,
      this.#more,
      this.#picker.node,
    );
    this.node.hidden = true;
  }

  /** The summary has the front of the `axes`, if there are any. */
  show(summary, axes, isRanked) {
    [this.#rows, this.#columns] = [summary.rows, columnsOf(summary, axes, isRanked)];
    this.#csv.href = `${this.path}/summary.csv?${query({ pareto: axes })}`;
    this.node.hidden = false;
    this.#draw();
  }

  #set(view) {
    const { sort, rows } = Object.assign(this.#view, view);
    keepInAddress({ sort, rows: rows > PAGE && rows });
    this.#draw();
  }

  #draw() {
    const { sort, rows: room } = this.#view;
    const asked = this.#columns.find(({ key }) => key === bare(sort));
    const sorted = asked ?? this.#columns[0];
    const sign = asked && sort.startsWith("-") ? -1 : 1;
    const columns = this.#columns.map((column) => {
      const onclick = () =>
        this.#set({ sort: column === sorted && sign > 0 ? `-${column.key}` : column.key });
      const title = h("button", { class: "plain", onclick }, column.name);
      return { ...column, title, sort: column === sorted && (sign > 0 ? "ascending" : "descending") };
    });
    const rows = this.#rows.toSorted((a, b) => compare(sorted.value(a), sorted.value(b), sign));
    this.#table.show([this.#picker.column, ...columns], rows.slice(0, room));
    this.#more.hidden = rows.length <= room;
  }
}

function columnsOf({ rows, parameters, labels, rank_by }, axes, isRanked) {
  const numeric = (key, name, value) => ({
    key,
    name,
    value,
    class: "number",
    cell: (row) => number(value(row)),
  });
  const swept = (name) => {
    const given = (row) => row.parameters[name];
    const text = telling(rows.map(given));
    const isObject = (row) => typeof given(row) === "object";
    const cell = (row) => h("span", { title: isObject(row) && inFull(given(row)) }, text(given(row)));
    const value = (row) => (isObject(row) ? text(given(row)) : given(row));
    return { key: `spec.${name}`, name, value, class: "swept", cell };
  };
  const first = bare(rank_by);
  const metrics = Object.keys(labels).toSorted((a, b) => (b === first) - (a === first));
  return [
    isRanked && numeric("rank", "Rank", (row) => row.rank),
    {
      key: "job",
      name: "Job",
      class: "label",
      value: (row) => row.name ?? row.id,
      cell: (row) => h("a", { href: `#/jobs/${row.id}` }, row.name || row.id),
    },
    {
      key: "state",
      name: "State",
      value: (row) => row.state,
      cell: (row) =>
        h(
          "span",
          { title: row.error ?? row.warnings.join("\n") },
          badge(row),
          row.reused && h("small", {}, "reused"),
        ),
    },
    rows.some((row) => row.step) && { key: "step", name: "Step", value: stepOf, cell: stepOf },
    axes && { key: "front", name: "Front", value: (row) => !row.pareto, cell: (row) => row.pareto && "yes" },
    ...parameters.map(swept),
    ...metrics.map((name) => numeric(`metrics.${name}`, labels[name], (row) => row.metrics[name])),
  ].filter(Boolean);
}

/** Missing values come last in either direction. */
function compare(a, b, sign) {
  if (a == null || b == null) return (a == null) - (b == null);
  if (typeof a === "number" && typeof b === "number") return sign * (a - b);
  return sign * number(a).localeCompare(number(b), undefined, { numeric: true });
}
