// A campaign's page: its progress, its study's report or else the Pareto plot of two metrics, and the table of its jobs.

import { poll, query, request } from "./api.js";
import { bar, card, coreTime, fill, h, isFinished, tiles, timeLeft } from "./dom.js";
import { Heading } from "./heading.js";
import { Members } from "./members.js";
import { Pareto } from "./pareto.js";
import { StudyReport } from "./study.js";

export function campaignPage(page) {
  const path = `/v1/campaigns/${page.id}`;
  const heading = new Heading(page, "campaigns", (campaign) => heading.show(campaign));
  const standing = h("div", { class: "stack" });
  const pareto = new Pareto(page.options, () => load().catch(console.warn));
  const members = new Members(path, page.options);
  const study = new StudyReport(path, page.signal);
  page.main.append(heading.node, standing, study.node, pareto.node, members.node);

  // The summary of a large campaign is long, so it is read only when a job's state or an axis has changed.
  let [campaign, isStudy, drawn, latest] = [null, false, null, null];
  const wanted = () => JSON.stringify([campaign.counts, pareto.axes]);

  async function load() {
    const [asked, { axes }, turn] = [wanted(), pareto, (latest = {})];
    // An axis is refused once the last job that had its number is deleted.
    const anew = (error) =>
      axes && error.status === 422 ? request(`${path}/summary`) : Promise.reject(error);
    const summary = await request(`${path}/summary?${query({ pareto: axes })}`).catch(anew);
    if (turn !== latest) return;
    isStudy = summary.is_study;
    // The subjects of a study are no rivals, unless its user has asked for a ranking.
    const isRanked = !isStudy || campaign.rank_by != null;
    if (isRanked) pareto.offer(summary);
    if (axes !== pareto.axes) return load();
    pareto.show(summary);
    members.show(summary, axes, isRanked);
    drawn = asked;
  }

  return poll(page.signal, 1500, async () => {
    campaign = await request(path);
    heading.show(campaign);
    fill(standing, progressCard(campaign));
    if (drawn !== wanted()) await load();
    if (isStudy) study.follow(campaign);
  });
}

function progressCard(campaign) {
  const { progress, counts } = campaign;
  const facts = [
    ["jobs finished", `${progress.done} of ${progress.total}`],
    ...Object.entries(counts).filter(([, count]) => count),
    campaign.reused > 0 && ["reused", campaign.reused],
    campaign.with_warnings > 0 && ["with warnings", campaign.with_warnings],
    !isFinished(campaign) && ["time left", timeLeft(campaign)],
    !isFinished(campaign) &&
      campaign.estimated_core_hours != null && ["estimate", coreTime(campaign.estimated_core_hours)],
  ];
  return card("Progress", bar(campaign), tiles(facts));
}
