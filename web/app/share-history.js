// The private links that this browser has made: whether they were opened, and revoking them. Their keys are not kept.
import { announce, el, fill, refresh } from "./dom.js";
import { count, date } from "./format.js";
import { keep, recall } from "./memory.js";
import { onNews, tell } from "./news.js";
import { askJSON, ServerError } from "./server.js";
import { sleep, superseding } from "./wait.js";
import { button, card, confirmed, messageOf, problem } from "./widgets.js";

/** @typedef {import("./share-format.js").Status} Status */
/** @typedef {{ id: string, receipt: string, title: string }} Made */

const maxRemembered = 500;
const maxTimesShown = 5;
const pollSeconds = 3;
const badges = { open: "Open", used: "Used", expired: "Expired", revoked: "Revoked", locked: "Locked" };

/** @returns {Made[]} Newest first. */
function remembered() {
  try {
    return JSON.parse(recall("shares") ?? "[]").filter((/** @type {Made} */ made) => made.id && made.receipt);
  } catch {
    return [];
  }
}

/** @param {Made} made */
export function rememberShare(made) {
  keep("shares", JSON.stringify([made, ...remembered()].slice(0, maxRemembered)));
  tell("shared");
}

/**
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

class Row {
  element = el("li", { tabindex: -1 });
  /** Is false once the link is dead and its downloads are over, and so cannot change. */
  mayChange = true;
  #details = el("div", { class: "details" });
  #action = el("div");
  #fault = el("div", { class: "fault" });
  #made;

  /** @param {Made} made */
  constructor(made) {
    this.#made = made;
    fill(this.#action, button("Revoke", () => this.#revoke(), { "aria-label": `Revoke ${made.title}` }));
    fill(this.element, this.#details, this.#action, this.#fault);
    this.#draw("", "Asking…");
  }

  /**
   * @param {keyof typeof badges | ""} state
   * @param {string[]} lines
   */
  #draw(state, ...lines) {
    refresh(this.#details,
      el("span", { class: "name" }, this.#made.title, state && el("span", { class: `badge ${state === "open" ? "ok" : ""}` }, badges[state])),
      ...lines.map((line) => el("span", { class: "quiet" }, line)));
  }

  #end() {
    this.mayChange = false;
    fill(this.#action, button("Forget", () => {
      keep("shares", JSON.stringify(remembered().filter(({ id }) => id !== this.#made.id)));
      this.element.remove();
      document.querySelector("h1")?.focus({ preventScroll: true });
    }, { class: "subtle", "aria-label": `Forget ${this.#made.title}` }));
  }

  /** @param {AbortSignal} [signal] */
  async update(signal) {
    try {
      /** @type {Status} */
      const status = await askJSON(`s/${this.#made.id}/status`, { headers: { "Share-Receipt": this.#made.receipt }, signal });
      if (!this.mayChange) return; // a later answer came first
      this.#draw(status.state, ...describe(status));
      if (status.state !== "open" && !status.resumable) this.#end(); // a download under way can still be cut
    } catch (error) {
      this.#draw("", messageOf(error));
      if (error instanceof ServerError && error.status === 404) this.#end();
    }
  }

  async #revoke() {
    if (!(await confirmed("Revoke this link?", "No one will be able to open it, and the server deletes what it holds.", "Revoke"))) return;
    await askJSON(`s/${this.#made.id}`, { method: "DELETE", headers: { "Share-Receipt": this.#made.receipt } }).then(() => {
      fill(this.#fault);
      announce("Revoked");
    }, (error) => fill(this.#fault, problem(error)));
    await this.update();
    this.element.focus();
  }
}

/**
 * @param {AbortSignal} signal
 * @returns {HTMLElement}
 */
export function shareHistory(signal) {
  const list = el("ul", { class: "rows made-links" });
  const part = card("Links made in this browser", list);
  const nextList = superseding(signal);
  const watch = async () => {
    const until = nextList();
    let rows = remembered().map((made) => new Row(made));
    fill(list, ...rows.map((row) => row.element));
    part.hidden = rows.length === 0;
    while (rows.length > 0 && !until.aborted) {
      for (const row of rows) if (!document.hidden && !until.aborted) await row.update(until);
      rows = rows.filter((row) => row.mayChange);
      await sleep(Math.max(pollSeconds, rows.length), until).catch(() => {}); // so at most one request a second
    }
  };
  watch();
  onNews("shared", watch, signal);
  return part;
}
