// The lists of jobs and of campaigns, with their search. A campaign is one row.

import { keepCurrent, poll, query, request } from "./api.js";
import { Picker } from "./compare.js";
import { LiveTable, STATES, badge, bar, card, choice, fill, h, isFinished, moment, notice } from "./dom.js";
import { keepInAddress, number, share, span, tagLinks, timeLeft } from "./dom.js";

const PAGE = 50;
const TYPING_MS = 200;
const FILTERS = ["q", "kind", "state", "tag", "submitter", "since", "until"];

function progressText({ counts, progress, ...item }) {
  if (counts)
    return `${progress.done} of ${progress.total} jobs${counts.failed ? `, ${counts.failed} failed` : ""}`;
  return isFinished(item) ? span(item.elapsed_s) : `${Math.floor(100 * share({ progress, ...item }))}%`;
}

const COLUMNS = [
  {
    title: "Name",
    class: "name",
    cell: (item) => [
      h("a", { href: `#/${item.counts ? "campaigns" : "jobs"}/${item.id}` }, item.name || item.id),
      h("small", {}, item.kind, item.counts && " campaign", tagLinks(item)),
    ],
  },
  {
    title: "State",
    class: "state",
    cell: (item) => [badge(item), h("small", { class: "narrow" }, progressText(item))],
  },
  {
    title: "Progress",
    class: "bar wide",
    cell: (item) => [
      bar(item),
      h("small", {}, progressText(item)),
      timeLeft(item) && h("small", {}, `${timeLeft(item)} left`),
    ],
  },
  {
    title: "Best",
    class: "number wide",
    cell: (job) => job.best != null && [number(job.best), h("small", {}, job.best_label)],
  },
  {
    title: "Submitted",
    class: "wide muted",
    cell: (item) => [moment(item.created_at), item.submitter && h("small", {}, `by ${item.submitter}`)],
  },
];

export function jobsPage(page) {
  const empty = ["No jobs yet. ", h("a", { href: "#/new" }, "Start one.")];
  return listPage(page, { name: "Jobs", route: "search", field: "items", empty });
}

export function campaignsPage(page) {
  const create = h("a", { class: "button", href: "#/new?kind=campaign" }, "New campaign");
  const empty = "No campaigns yet. A campaign runs one spec over many settings, seeds or subjects.";
  return listPage(page, { name: "Campaigns", route: "campaigns", field: "campaigns", empty, create });
}

function listPage({ main, signal, title, options }, { name, route, field, empty, create }) {
  title(name);
  const filters = Object.fromEntries(FILTERS.map((filter) => [filter, options.get(filter) ?? ""]));
  const [table, fault] = [new LiveTable(name, empty), h("div", { class: "stack" })];
  const picker = new Picker(() => draw());
  const more = h("button", { hidden: true, onclick: () => inTurn(readOn) }, "Show more");
  let [items, cursor, revision, queue, typing] = [[], null, null, Promise.resolve(), null];

  const isSearch = () => Object.values(filters).some(Boolean);
  const read = (from) => request(`/v1/${route}?${query({ ...inUtc(filters), limit: PAGE, cursor: from })}`);

  /** Answers are taken one after another, so that a late one cannot undo a later search. */
  function inTurn(step) {
    const shown = (error) => fill(fault, error && !error.away && notice(error.message, true));
    return (queue = queue.then(step).then(() => shown(null), shown));
  }

  function draw() {
    table.empty.replaceChildren(...[isSearch() ? "Nothing matches." : empty].flat());
    table.show(
      create ? COLUMNS.filter((column) => column.title !== "Best") : [picker.column, ...COLUMNS],
      items,
    );
    more.hidden = !cursor;
  }

  /** The first page anew. Rows that were shown beyond it stay, if it reaches them. */
  async function readFirst() {
    const page = await read();
    const seam = items.findIndex((item) => item.id === page[field].at(-1)?.id);
    const below = page.next_cursor && seam >= 0 && items.length > PAGE ? items.slice(seam + 1) : [];
    [items, revision] = [[...page[field], ...below], revision ?? page.revision];
    if (!below.length) cursor = page.next_cursor;
    draw();
  }

  async function readOn() {
    if (!cursor) return;
    const page = await read(cursor);
    [items, cursor] = [[...items, ...page[field]], page.next_cursor];
    draw();
  }

  async function refresh() {
    if (revision == null) return readFirst();
    const changes = await request(`/v1/changes?after=${revision}`);
    const [changed, shown] = [
      new Map(changes.jobs.map((job) => [job.id, job])),
      new Set(items.map((item) => item.id)),
    ];
    // After a flood of changes, one list is cheaper than catching up.
    if (changes.more) revision = null;
    items = items
      .filter((item) => !changes.deleted.includes(item.id))
      .map((item) => changed.get(item.id) ?? item);
    items = items.filter((item) => item.counts || !filters.state || item.state === filters.state);
    const campaigns = new Set(changes.jobs.map((job) => job.campaign));
    const fresh = (item) =>
      request(`/v1/campaigns/${item.id}`).catch((error) => (error.away ? Promise.reject(error) : item));
    items = await Promise.all(items.map((item) => (campaigns.has(item.id) ? fresh(item) : item)));
    const mayBeNew = changes.jobs.some(
      (job) => !shown.has(job.campaign ?? job.id) || (job.campaign && filters.state),
    );
    await (changes.more || mayBeNew || changes.deleted.some((id) => !shown.has(id)) ? readFirst() : draw());
    // Only now, so that changes which an outage kept from the page are asked for again.
    if (!changes.more) revision = changes.revision;
  }

  function search(filter, value) {
    filters[filter] = value;
    keepInAddress(filters);
    clearTimeout(typing);
    typing = setTimeout(() => inTurn(() => (([items, revision] = [[], null]), readFirst())), TYPING_MS);
  }

  main.append(
    h("div", { class: "row spread" }, h("h1", {}, name), create),
    searchBar(signal, filters, search),
    fault,
    card(null, table.node, more, !create && picker.node),
  );
  return poll(signal, 1000, () => inTurn(refresh));
}

/** The days of the date boxes are the user's own. */
function inUtc({ since, until, ...others }) {
  const instant = (day, time) =>
    day && !isNaN(new Date(`${day}T${time}`)) ? new Date(`${day}T${time}`).toISOString() : day;
  return { ...others, since: instant(since, "00:00"), until: instant(until, "23:59:59.999") };
}

function searchBar(signal, filters, search) {
  const input = (filter, attributes) =>
    h("input", {
      value: filters[filter],
      oninput: ({ target }) => search(filter, target.value.trim()),
      ...attributes,
    });
  const box = (label, filter, type = "text") => h("label", {}, label, input(filter, { type }));
  const menu = (label, filter, options) =>
    choice(label, [["", "all"], ...options], filters[filter], (value) => search(filter, value));
  const kinds = menu("Kind", "kind", [filters.kind].filter(Boolean));
  keepCurrent(signal, async () => {
    const select = kinds.querySelector("select");
    const known = (await request("/v1/kinds")).kinds.map(({ kind }) => kind);
    const offered = [...select.options].map((option) => option.value);
    select.append(...known.filter((kind) => !offered.includes(kind)).map((kind) => new Option(kind)));
  });
  const rarer = [
    box("Tag", "tag"),
    box("Submitter", "submitter"),
    box("From", "since", "date"),
    box("To", "until", "date"),
  ];
  const open = FILTERS.slice(1).some((filter) => filters[filter]) || innerWidth > 760;
  return h(
    "div",
    { class: "search", role: "search" },
    input("q", { type: "search", placeholder: "Search by name or id", "aria-label": "Search by name or id" }),
    h(
      "details",
      { open },
      h("summary", {}, "Filters"),
      h("div", {}, kinds, menu("State", "state", STATES), rarer),
    ),
  );
}
