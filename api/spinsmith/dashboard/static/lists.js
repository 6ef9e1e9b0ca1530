// The lists of jobs, of campaigns and of the cluster's nodes.

import { poll, query, request } from "./api.js";
import { LiveTable, badge, bar, card, choice, fill, h, isFinished, moment, notice } from "./dom.js";
import { number, share, span, tiles, timeLeft } from "./dom.js";

const PAGE = 50;
const STATES = ["queued", "running", "succeeded", "failed", "cancelled"];

const nameColumn = (resource) => ({
  title: "Name",
  class: "name",
  cell: (item) => [
    h("a", { href: `#/${resource}/${item.id}` }, item.name || item.id),
    h("small", {}, item.kind, item.campaign && ", in a campaign"),
  ],
});
const stateColumn = { title: "State", cell: (item) => badge(item.state) };
const progressColumn = (text) => ({
  title: "Progress",
  class: "bar",
  cell: (item) => [
    bar(item),
    h("small", {}, text(item)),
    timeLeft(item) && h("small", {}, `${timeLeft(item)} left`),
  ],
});
const createdColumn = { title: "Submitted", class: "wide muted", cell: (item) => moment(item.created_at) };

const JOB_COLUMNS = [
  nameColumn("jobs"),
  stateColumn,
  progressColumn((job) => (isFinished(job) ? span(job.elapsed_s) : `${Math.floor(100 * share(job))}%`)),
  {
    title: "Best",
    class: "number wide",
    cell: (job) => job.best != null && [number(job.best), h("small", {}, job.best_label)],
  },
  createdColumn,
];
const CAMPAIGN_COLUMNS = [
  nameColumn("campaigns"),
  stateColumn,
  progressColumn(({ progress }) => `${progress.done} of ${progress.total} jobs`),
  { title: "Failed", class: "number wide", cell: (campaign) => campaign.counts.failed || "" },
  createdColumn,
];

/** Draw a list's frame. Its function takes the items and whether there are more, and `onmore` gets them. */
function listFrame({ main, title }, name, columns, empty, controls, onmore) {
  title(name);
  const table = new LiveTable(name, empty);
  const more = h("button", { hidden: true, onclick: () => onmore().catch(console.warn) }, "Show more");
  main.append(h("div", { class: "row spread" }, h("h1", {}, name), controls), card(null, table.node, more));
  return (items, hasMore) => {
    table.show(columns, items);
    more.hidden = !hasMore;
  };
}

export function jobsPage(page) {
  const state = page.options.get("state") ?? "";
  const filter = choice("State", [["", "all"], ...STATES], state, (chosen) => {
    location.hash = `#/jobs?${query({ state: chosen })}`;
  });
  const empty = state
    ? `No ${state} jobs.`
    : ["No jobs yet. ", h("a", { href: "#/new" }, "Start from an example.")];
  let jobs = new Map();
  let [revision, cursor, room] = [null, null, PAGE];
  const show = listFrame(page, "Jobs", JOB_COLUMNS, empty, filter, () => load((room += PAGE)));

  function draw() {
    const newest = [...jobs.values()].sort((a, b) => Date.parse(b.created_at) - Date.parse(a.created_at));
    jobs = new Map(newest.slice(0, room).map((job) => [job.id, job]));
    cursor ||= newest.length > room;
    show([...jobs.values()], cursor && room < 1000);
  }

  async function load() {
    const list = await request(`/v1/jobs?${query({ state, limit: room })}`);
    jobs = new Map(list.jobs.map((job) => [job.id, job]));
    [revision, cursor] = [list.revision, list.next_cursor];
    draw();
  }

  return poll(page.signal, 1000, async () => {
    if (revision == null) return load();
    const changes = await request(`/v1/changes?after=${revision}`);
    // After a flood of changes, or a restore from a backup, one list is cheaper than catching up.
    if (changes.more || changes.revision < revision) return load();
    revision = changes.revision;
    for (const job of changes.jobs)
      state && job.state !== state ? jobs.delete(job.id) : jobs.set(job.id, job);
    for (const id of changes.deleted) jobs.delete(id);
    return cursor && jobs.size < room ? load() : draw();
  });
}

export function campaignsPage(page) {
  const create = h("a", { class: "button", href: "#/new?kind=campaign" }, "New campaign");
  const empty = "No campaigns yet. A campaign runs one spec over many settings, seeds or subjects.";
  let limit = PAGE;
  const show = listFrame(page, "Campaigns", CAMPAIGN_COLUMNS, empty, create, () => load((limit += PAGE)));

  async function load() {
    const list = await request(`/v1/campaigns?limit=${limit}`);
    show(list.campaigns, list.next_cursor && limit < 1000);
  }

  return poll(page.signal, 1500, load);
}

const NODE_COLUMNS = [
  { title: "Address", cell: (node) => node.address },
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
