// Chooses the page for the address, and keeps the bar above it current.

import { keepCurrent, poll, request, untilAnswered } from "./api.js";
import { campaignPage } from "./campaign.js";
import { comparePage } from "./compare.js";
import { composePage, scannerPage } from "./compose.js";
import { h, notice } from "./dom.js";
import { jobPage } from "./job.js";
import { forgetDrafts } from "./kept.js";
import { clusterPage, scannersPage } from "./lists.js";
import { campaignsPage, jobsPage } from "./search.js";

const LISTS = {
  jobs: jobsPage,
  campaigns: campaignsPage,
  scanners: scannersPage,
  cluster: clusterPage,
  compare: comparePage,
  new: composePage,
};
const DETAILS = { jobs: jobPage, campaigns: campaignPage, scanners: scannerPage };
// So that a picture which is itself broken is not asked for without end.
const MOST_TRIES_OF_A_PICTURE = 5;
let visit = new AbortController();

async function navigate(event) {
  visit.abort();
  visit = new AbortController();
  const [path, search] = location.hash.replace(/^#\/?/, "").split("?");
  const [first, id] = path.split("/");
  const section = Object.hasOwn(LISTS, first) ? first : "jobs";
  for (const tab of document.querySelectorAll(".tabs a")) {
    tab.ariaCurrent = tab.hash === `#/${section}` ? "page" : null;
  }
  // Each visit has an element of its own, so that a late answer cannot draw over the next page.
  const main = h("main", { tabindex: -1 });
  document.querySelector("main").replaceWith(main);
  if (event) main.focus({ preventScroll: true });
  scrollTo(0, 0);
  const { signal } = visit;
  const title = (text) => signal.aborted || (document.title = `${text} · Spinsmith`);
  const page = (id && DETAILS[section]) || LISTS[section];
  try {
    await page({ main, signal, title, id: encodeURIComponent(id), options: new URLSearchParams(search) });
  } catch (error) {
    main.replaceChildren(
      notice(error.message, true),
      h("p", {}, h("a", { href: "#/jobs" }, "Go to the jobs")),
    );
  }
}

const signOut = document.querySelector("#signout");
signOut.addEventListener("click", async () => {
  try {
    await request("/v1/session", { method: "DELETE" });
  } catch (error) {
    return document.querySelector("main").prepend(notice(`You are still signed in. ${error.message}`, true));
  }
  visit.abort();
  forgetDrafts();
  location.replace("/signin");
});
addEventListener("hashchange", navigate);
navigate();

// A browser does not ask again for a picture that failed to come.
const tries = new WeakMap();
async function reloadPicture({ target }) {
  if (!(target instanceof HTMLImageElement)) return;
  tries.set(target, (tries.get(target) ?? 0) + 1);
  if (tries.get(target) > MOST_TRIES_OF_A_PICTURE) return;
  await untilAnswered(visit.signal, () => request(target.src, { as: "blob" }));
  target.setAttribute("src", target.getAttribute("src"));
}
document.addEventListener("error", (event) => reloadPicture(event).catch(console.warn), { capture: true });

const always = new AbortController().signal;
keepCurrent(always, async () => (signOut.hidden = !(await request("/v1/session")).tokens_required));
poll(always, 2000, async () => {
  const { ready, busy, workers } = await request("/v1/cluster");
  document.querySelector("#load").textContent = ready
    ? `${busy} of ${workers} workers busy`
    : "No workers yet";
}).catch(console.warn);
