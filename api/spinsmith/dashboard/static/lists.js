// The lists of saved scanners and of the cluster's nodes.

import { poll, query, request } from "./api.js";
import { LiveTable, STATES, card, fill, h, notice, tiles } from "./dom.js";
import { inFull } from "./swept.js";

export function scannersPage({ main, signal, title }) {
  title("Scanners");
  const table = new LiveTable("Scanners", "No scanners yet. Describe yours once, and every job can name it.");
  const fault = h("div", { class: "stack" });
  const failed = (error) => fill(fault, notice(error.message, true));
  const create = h("a", { class: "button", href: "#/scanners/edit" }, "New scanner");
  main.append(
    h("div", { class: "row spread" }, h("h1", {}, "Scanners"), create),
    fault,
    card(null, table.node),
  );

  async function forget(name) {
    if (!confirm(`Forget "${name}"? Its jobs keep their copies.`)) return;
    await request(`/v1/scanners/${encodeURIComponent(name)}`, { method: "DELETE" });
    fill(fault);
    await load();
  }

  const columns = [
    {
      title: "Name",
      class: "name",
      cell: ({ id, fields }) => [
        h("a", { href: `#/scanners/edit?${query({ name: id })}` }, id),
        h("small", {}, Object.keys(fields).length ? inFull(fields) : "the defaults"),
      ],
    },
    {
      title: "",
      class: "number",
      cell: ({ id }) => h("button", { class: "danger", onclick: () => forget(id).catch(failed) }, "Forget"),
    },
  ];

  async function load() {
    const { scanners } = await request("/v1/scanners");
    table.show(
      columns,
      Object.entries(scanners).map(([id, fields]) => ({ id, fields })),
    );
  }

  return poll(signal, 5000, load);
}

const NODE_COLUMNS = [
  { title: "Address", class: "label", cell: (node) => node.address },
  { title: "Node", class: "wide", cell: (node) => h("code", {}, node.id.slice(0, 12)) },
  {
    title: "State",
    cell: ({ alive }) =>
      h("span", { class: `badge ${alive ? "succeeded" : "failed"}` }, alive ? "alive" : "gone"),
  },
  { title: "Workers", class: "number", cell: (node) => node.workers },
  { title: "Memory", class: "number", cell: (node) => `${(node.memory_bytes / 2 ** 30).toFixed(1)} GiB` },
];

export function clusterPage({ main, signal, title }) {
  title("Cluster");
  const [load, nodes] = [h("div", { class: "stack" }), new LiveTable("Nodes", "No nodes.")];
  main.append(h("h1", {}, "Cluster"), load, card("Nodes", nodes.node));
  return poll(signal, 1000, async () => {
    const { pool, ready, workers, busy, jobs, ...cluster } = await request("/v1/cluster");
    const meter = h("progress", { value: busy, max: workers || 1, "aria-label": "Load" });
    fill(
      load,
      !ready && notice("No worker is ready. Jobs are accepted, and start when one is."),
      card(
        "Load",
        meter,
        tiles([
          ["workers busy", `${busy} of ${workers}`],
          ["pool", pool],
        ]),
      ),
      card("Jobs", tiles(STATES.map((state) => [state, jobs[state] ?? 0]))),
    );
    nodes.show(NODE_COLUMNS, cluster.nodes);
  });
}
