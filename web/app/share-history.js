// Lists the private links that this browser has made, shows whether they were opened, and revokes them. Their
// keys are not kept.
import { announce, el, fill, refresh } from "./dom.js";
import { count, date } from "./format.js";
import { readStorage, writeStorage } from "./memory.js";
import { publish, subscribe } from "./news.js";
import { fetchJSON, ServerError } from "./server.js";
import { latestOnly, sleep } from "./wait.js";
import { button, card, confirmed, errorNotice, messageOf } from "./widgets.js";

/** @typedef {import("./share-format.js").Status} Status */
/** @typedef {{ id: string, receipt: string, title: string }} SavedShare */

const maxSaved = 500;
const maxTimesShown = 5;
const pollSeconds = 3;
const badges = { open: "Open", used: "Used", expired: "Expired", revoked: "Revoked", locked: "Locked" };

/** @returns {SavedShare[]} Newest first. */
function savedShares() {
  try {
    return JSON.parse(readStorage("shares") ?? "[]").filter((/** @type {SavedShare} */ share) => share.id && share.receipt);
  } catch {
    return [];
  }
}

/**
 * Adds a link to those that the browser keeps, and publishes "shared".
 * @param {SavedShare} share
 */
export function saveShare(share) {
  writeStorage("shares", JSON.stringify([share, ...savedShares()].slice(0, maxSaved)));
  publish("shared");
}

/**
 * Returns two lines about a link: when it was opened, and when it expires or was made.
 * @param {Status} status
 * @returns {string[]}
 */
function describe({ state, opened = [], created, expires, downloads, downloads_left }) {
  const times = opened.slice(-maxTimesShown).map(date).join("; ");
  return [
    opened.length === 0 ? `${state === "open" ? "Not opened yet" : "Never opened"}` : `Opened ${opened.length > maxTimesShown ? `${count(opened.length)} times, last ` : ""}${times}`,
    state === "open" ? `${downloads > 1 ? `${count(downloads_left)} of ${count(downloads)} downloads left · ` : ""}Expires ${date(expires)}` : `Made ${date(created)}`,
  ];
}

/** One link in the list, with its status and its Revoke or Forget button. */
class Row {
  element = el("li", { tabindex: -1 });
  /** Is false once the link is closed and its downloads are over, so that polling can stop. */
  mayChange = true;
  #details = el("div", { class: "details" });
  #action = el("div");
  #error = el("div", { class: "fault" });
  #share;

  /** @param {SavedShare} share */
  constructor(share) {
    this.#share = share;
    fill(this.#action, button("Revoke", () => this.#revoke(), { "aria-label": `Revoke ${share.title}` }));
    fill(this.element, this.#details, this.#action, this.#error);
    this.#draw("", "Asking…");
  }

  /**
   * @param {keyof typeof badges | ""} state
   * @param {string[]} lines
   */
  #draw(state, ...lines) {
    refresh(this.#details,
      el("span", { class: "name" }, this.#share.title, state && el("span", { class: `badge ${state === "open" ? "ok" : ""}` }, badges[state])),
      ...lines.map((line) => el("span", { class: "quiet" }, line)));
  }

  /** Stops the polling of this link, and replaces Revoke with Forget. */
  #markFinal() {
    this.mayChange = false;
    fill(this.#action, button("Forget", () => {
      writeStorage("shares", JSON.stringify(savedShares().filter(({ id }) => id !== this.#share.id)));
      this.element.remove();
      document.querySelector("h1")?.focus({ preventScroll: true });
    }, { class: "subtle", "aria-label": `Forget ${this.#share.title}` }));
  }

  /**
   * Fetches the link's status, and shows it.
   * @param {AbortSignal} [signal]
   */
  async update(signal) {
    try {
      /** @type {Status} */
      const status = await fetchJSON(`s/${this.#share.id}/status`, { headers: { "Share-Receipt": this.#share.receipt }, signal });
      if (!this.mayChange) return; // a later answer came first
      this.#draw(status.state, ...describe(status));
      if (status.state !== "open" && !status.resumable) this.#markFinal(); // until then, Revoke can still stop a download
    } catch (error) {
      this.#draw("", messageOf(error));
      if (error instanceof ServerError && error.status === 404) this.#markFinal();
    }
  }

  async #revoke() {
    if (!(await confirmed("Revoke this link?", "No one will be able to open it, and the server deletes what it holds.", "Revoke"))) return;
    await fetchJSON(`s/${this.#share.id}`, { method: "DELETE", headers: { "Share-Receipt": this.#share.receipt } }).then(() => {
      fill(this.#error);
      announce("Revoked");
    }, (error) => fill(this.#error, errorNotice(error)));
    await this.update();
    this.element.focus();
  }
}

/**
 * Returns the card of this browser's links, and polls their status until the signal aborts.
 * @param {AbortSignal} signal
 * @returns {HTMLElement}
 */
export function shareHistory(signal) {
  const list = el("ul", { class: "rows made-links" });
  const part = card("Links made in this browser", list);
  const nextList = latestOnly(signal);
  const watch = async () => {
    const until = nextList();
    let rows = savedShares().map((share) => new Row(share));
    fill(list, ...rows.map((row) => row.element));
    part.hidden = rows.length === 0;
    while (rows.length > 0 && !until.aborted) {
      for (const row of rows) if (!document.hidden && !until.aborted) await row.update(until);
      rows = rows.filter((row) => row.mayChange);
      await sleep(Math.max(pollSeconds, rows.length), until).catch(() => {}); // so at most one request a second
    }
  };
  watch();
  subscribe("shared", watch, signal);
  return part;
}
