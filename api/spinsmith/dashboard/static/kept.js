// What was filled in and not yet submitted, kept in the browser by the page's address.

const PREFIX = "draft ";
// A form that was abandoned long ago would only surprise, and the browser's room is a few megabytes.
const KEPT_MS = 7 * 86_400_000;
// Each tab finds its own first, so that two tabs on one address do not overwrite each other.
const STORES = [sessionStorage, localStorage];

export class KeptDraft {
  #key = PREFIX + location.hash;

  read() {
    forgetDrafts(Date.now() - KEPT_MS);
    return JSON.parse(STORES.map((store) => store.getItem(this.#key)).find(Boolean) ?? null);
  }

  /** Gives false if the browser has no room for it. */
  write(draft) {
    try {
      for (const store of STORES) store.setItem(this.#key, JSON.stringify({ ...draft, at: Date.now() }));
      return true;
    } catch {
      this.forget();
      return false;
    }
  }

  forget() {
    for (const store of STORES) store.removeItem(this.#key);
  }
}

export function forgetDrafts(before = Infinity) {
  for (const store of STORES)
    for (const [key, text] of Object.entries(store))
      if (key.startsWith(PREFIX) && JSON.parse(text).at < before) store.removeItem(key);
}
