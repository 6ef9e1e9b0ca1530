// The pages that submit a job or a campaign, and that save a scanner.

import { post, query, request, untilAnswered, whenBack } from "./api.js";
import { Composer } from "./composer.js";
import { choice, coreTime, h, notice } from "./dom.js";

const CONFIRM_CORE_HOURS = 1;

export async function composePage({ main, signal, title, options }) {
  const ask = (path) => untilAnswered(signal, () => request(path));
  const [examples, saved, { broken_plugins: broken }] = await Promise.all(
    ["/dashboard/examples", "/v1/scanners", "/v1/kinds"].map(ask),
  );
  const earlier = await untilAnswered(signal, () => earlierSpec(options));
  const titles = Object.entries(examples).map(([kind, { title }]) => [kind, title]);
  let jobKind = titles[0][0];
  const blank = (kind) => (kind === "campaign" ? `base:\n  kind: ${jobKind}` : `kind: ${kind}`);
  const kinds = choice("Kind", titles, "", (kind) => composer.replace(blank(kind)));
  const select = kinds.querySelector("select");
  const then = earlier?.then?.[options.get("then")];

  const composer = new Composer({
    signal,
    action: then ? "Submit and go on" : "Submit",
    scanners: () => Object.keys(saved.scanners),
    asks: earlier?.asks ?? [],
    offers: earlier?.offers ?? {},
    replaced: earlier?.replaced,
    tools: [
      kinds,
      h(
        "button",
        { type: "button", onclick: () => composer.replace(examples[select.value]?.text) },
        "Example",
      ),
      h(
        "button",
        { type: "button", onclick: () => composer.replace(select.value && blank(select.value)) },
        "Clear",
      ),
    ],
    kinds: () =>
      Object.entries(examples).flatMap(([kind, { title }]) => (kind === "campaign" ? [] : [[kind, title]])),
    formFor({ kind, base }) {
      if (kind) return `/dashboard/forms/kinds/${encodeURIComponent(kind)}`;
      return base?.kind && `/dashboard/forms/campaigns/${encodeURIComponent(base.kind)}`;
    },
    onspec({ kind, base }) {
      select.value = kind ?? (base ? "campaign" : "");
      if (Object.hasOwn(examples, kind ?? base?.kind)) jobKind = kind ?? base.kind;
    },
    estimate: (draft) => post("/dashboard/check", draft.body),
    async send(draft, { core_hours: hours, jobs }) {
      const what = jobs > 1 ? `These ${jobs} jobs take` : "This job takes";
      if (hours > CONFIRM_CORE_HOURS && !confirm(`${what} about ${coreTime(hours)}. Submit?`)) return;
      const { id } = await post(`/v1/${draft.resource}`, draft.body, {
        "Idempotency-Key": composer.keyOf(draft.body),
      });
      return then ? `#/new?${query({ after: id, step: options.get("then") })}` : `#/${draft.resource}/${id}`;
    },
  });
  // The user may have saved a scanner in another tab.
  const refresh = async () => (Object.assign(saved, await request("/v1/scanners")), composer.sync());
  addEventListener("focus", () => refresh().catch(console.warn), { signal });
  whenBack(signal, refresh);
  // A service that was started again may have more plug-ins.
  whenBack(signal, async () => {
    const now = await request("/dashboard/examples");
    const added = Object.keys(now).filter((kind) => !Object.hasOwn(examples, kind));
    select.append(...added.map((kind) => new Option(now[kind].title, kind)));
    Object.assign(examples, now);
  });
  const kind = Object.hasOwn(examples, options.get("kind")) ? options.get("kind") : titles[0][0];
  await composer.open(earlier?.text ?? blank(kind));
  const heading = earlier?.heading ?? "New job or campaign";
  title(heading);
  const note = then && h("p", { class: "muted" }, `"${then}" needs the scanner's file, so this comes first.`);
  main.append(
    h("div", {}, h("h1", {}, heading), note),
    ...Object.values(broken).map((fault) => notice(fault)),
    composer.node,
  );
}

export async function scannerPage({ main, signal, title, options }) {
  const given = options.get("name") ?? "";
  const path = (name) => `/v1/scanners/${encodeURIComponent(name)}`;
  const name = h("input", { value: given, required: true, maxlength: 60 });
  const composer = new Composer({
    signal,
    name,
    action: "Save",
    tools: [h("label", {}, "Name ", name)],
    formFor: () => "/dashboard/forms/scanner",
    async send({ body }) {
      const chosen = name.value.trim();
      if (/^\.*$|\/$/.test(chosen))
        throw new Error("Give a name that has a letter, and no slash at its end.");
      const { scanners } = await request("/v1/scanners");
      if (chosen !== given && Object.hasOwn(scanners, chosen) && !confirm(`Replace "${chosen}"?`)) return;
      await request(path(chosen), { method: "PUT", body });
      return "#/scanners";
    },
  });
  await composer.open(given ? (await untilAnswered(signal, () => storedText(path(given)))).text : "{}");
  title(given || "New scanner");
  main.append(h("h1", {}, given || "New scanner"), composer.node);
}

const storedText = async (path) =>
  post("/dashboard/yaml", JSON.stringify({ text: await request(path, { as: "text" }) }));

/** The spec that the address derives from an earlier job or campaign, if it names one. */
async function earlierSpec(options) {
  const part = (name) => encodeURIComponent(options.get(name));
  if (options.has("export")) return request(`/dashboard/jobs/${part("export")}/export`);
  if (options.has("after")) return request(`/dashboard/jobs/${part("after")}/steps/${part("step")}`);
  const resource = ["jobs", "campaigns"].find((each) => options.has(each));
  return resource ? request(`/dashboard/${resource}/${part(resource)}/again`) : null;
}
