// Requests to the service, and polling that outlasts its absence.

const AWAY = [502, 503, 504];
const READ_TIMEOUT_MS = 30_000;
const server = new EventTarget();

export class ApiError extends Error {
  constructor(status, { detail, problems = [] }) {
    super(detail ?? `The server answers ${status}.`);
    Object.assign(this, { status, problems });
    this.away = !status || AWAY.includes(status);
  }
}

/** The answer's JSON, or its content `as` text or a blob. */
export async function request(path, { as, ...options } = {}) {
  let response, content;
  try {
    const signal = options.method ? undefined : AbortSignal.timeout(READ_TIMEOUT_MS);
    response = await fetch(path, { signal, ...options });
    content = await response[(response.ok && as) || "text"]();
  } catch {
    response = null;
  }
  const banner = document.querySelector("#away");
  const wasAway = !banner.hidden;
  banner.hidden = Boolean(response) && !AWAY.includes(response.status);
  if (wasAway && banner.hidden) server.dispatchEvent(new Event("back"));
  if (!response) throw new ApiError(0, { detail: "The server does not answer. Try again." });
  if (response.status === 401) location.replace(`/signin${location.hash}`);
  if (response.ok) return as ? content : JSON.parse(content || "null");
  const isJson = response.headers.get("Content-Type")?.includes("json");
  throw new ApiError(response.status, isJson ? JSON.parse(content) : {});
}

export function post(path, body, headers = {}) {
  return request(path, { method: "POST", body, headers: { "Content-Type": "application/json", ...headers } });
}

export function query(values) {
  return new URLSearchParams(Object.entries(values).filter(([, value]) => value || value === 0));
}

/** Call `step` again and again until `signal` aborts. A hidden tab rests. Rejects on any error but absence. */
export async function poll(signal, intervalMs, step) {
  for (let first = true; !signal.aborted; first = false) {
    try {
      if (first || !document.hidden) await step();
    } catch (error) {
      if (!error.away) throw error;
    }
    await new Promise((resolve) => setTimeout(resolve, intervalMs));
  }
}

/** What `ask` gives, once the server is there. */
export function untilAnswered(signal, ask) {
  const answered = new AbortController();
  return new Promise((resolve, reject) => {
    const step = async () => answered.abort(resolve(await ask()));
    poll(AbortSignal.any([signal, answered.signal]), 1000, step).catch(reject);
  });
}

/** Call `act` whenever the server is back from an absence, in which anything may have changed. */
export function whenBack(signal, act) {
  let isActing = false;
  const onback = async () => {
    if (isActing) return;
    isActing = true;
    await untilAnswered(signal, act).catch(console.warn);
    isActing = false;
  };
  server.addEventListener("back", onback, { signal });
}

/** Call `read` until it has its answer, and again after each absence of the server. */
export function keepCurrent(signal, read) {
  untilAnswered(signal, read).catch(console.warn);
  whenBack(signal, read);
}
