// The admins' lists of reports, blocks and bans. Every request needs a signature, so a list is fetched only when
// it is opened.
import { announce, el, fill } from "./dom.js";
import { abbreviate, count, date } from "./format.js";
import { fetchSigned, findSigner } from "./identity.js";
import { npub } from "./npub.js";
import { parseReference } from "./reference.js";
import { keyInPath, localURL } from "./server.js";
import { latestOnly } from "./wait.js";
import { button, card, confirmed, errorNotice, keyLabel, questionForm } from "./widgets.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {{ by?: string, at?: number, reason?: string }} Decision */
/** @typedef {{ sha256: string, by: string, at: number, type: string, content: string, held: boolean }} Report */

/**
 * @typedef {object} ListControls What the rows and the form of a list act through.
 * @property {(method: string, path: string, done: string) => Promise<void>} act Sends an admin request, announces done and reloads the list. It throws if the request fails.
 * @property {(label: string, subject: string, action: () => Promise<unknown>) => HTMLElement} button Makes a button that runs an action, and shows any error in its row.
 */

const rowsAtOnce = 50;

/**
 * Returns the query string that carries a reason, or "" for a blank one.
 * @param {string} reason
 * @returns {string}
 */
const reasonQuery = (reason) => (reason.trim() ? `?${new URLSearchParams({ reason: reason.trim() })}` : "");

/**
 * Returns a row of a list: its title, who decided when and why, and its buttons.
 * @param {Child[]} title
 * @param {Decision} decision
 * @param {Child[]} actions
 * @returns {HTMLElement}
 */
function row(title, { by, at, reason }, ...actions) {
  return el("li", {},
    el("div", { class: "details" },
      el("p", { class: "name" }, ...title),
      reason && el("p", { class: "quote" }, reason),
      el("p", { class: "quiet" }, by && "By ", by && keyLabel(by), at ? ` on ${date(at)}` : "")),
    el("div", { class: "actions" }, ...actions));
}

/**
 * Returns the row of one report. The blob is linked to and never previewed, since it may be what no one should
 * have to see.
 * @param {Report} report
 * @param {ListControls} controls
 * @returns {HTMLElement}
 */
function reportRow({ sha256, by, at, type, content, held }, controls) {
  const name = abbreviate(sha256);
  const block = async () => (await confirmed(`Block ${name}?`, "It is taken down, and cannot be uploaded or fetched until it is unblocked.", "Block")) &&
    controls.act("PUT", `blocks/${sha256}${reasonQuery(`reported${type ? ` as ${type.slice(0, 100)}` : ""}`)}`, "Blocked");
  const ban = async () => (await confirmed(`Ban ${abbreviate(npub(by))}?`, "This key can then no longer upload or report, and its reports are dismissed.", "Ban")) &&
    controls.act("PUT", `bans/${by}${reasonQuery("for its reports")}`, "Banned");
  return row(
    [held ? el("a", { href: localURL(sha256), target: "_blank" }, name) : `${name} (not held)`, type && el("span", { class: "badge" }, type)],
    { by, at, reason: content },
    controls.button("Block", name, block),
    controls.button("Dismiss", name, () => controls.act("DELETE", `reports/${sha256}`, "Dismissed")),
    controls.button("Ban reporter", name, ban));
}

/**
 * Returns the form that adds a block or a ban, with an optional reason.
 * @param {{ label: string, placeholder: string, verb: string }} words
 * @param {(text: string, query: string) => Promise<void>} add
 * @returns {HTMLElement}
 */
function addForm(words, add) {
  const reason = el("input", { type: "text", maxlength: 200, autocomplete: "off" });
  return questionForm(words, (text) => add(text, reasonQuery(reason.value)).then(() => null), el("label", {}, "Reason (optional)", reason));
}

/** @type {Record<string, { none: string, row: (entry: any, controls: ListControls) => HTMLElement, form?: (controls: ListControls) => HTMLElement }>} */
const lists = {
  Reports: { none: "No reports are waiting.", row: reportRow },
  Blocks: {
    none: "Nothing is blocked.",
    row: (/** @type {Decision & { sha256: string, quarantined: boolean }} */ block, controls) => row(
      [el("code", { title: block.sha256 }, abbreviate(block.sha256)), block.quarantined && el("span", { class: "badge" }, "in quarantine")], block,
      controls.button("Unblock", abbreviate(block.sha256), () => controls.act("DELETE", `blocks/${block.sha256}`, "Unblocked"))),
    form: (controls) => addForm({ label: "File to block", placeholder: "Its hash or link", verb: "Block" }, async (text, query) => {
      const sha256 = parseReference(text)?.sha256;
      if (!sha256) throw new Error("That names no file. Give its SHA-256 in 64 hex digits, or a link that ends in one.");
      await controls.act("PUT", `blocks/${sha256}${query}`, "Blocked");
    }),
  },
  Bans: {
    none: "No one is banned.",
    row: (/** @type {Decision & { pubkey: string }} */ ban, controls) => row([keyLabel(ban.pubkey)], ban,
      controls.button("Lift ban", abbreviate(npub(ban.pubkey)), () => controls.act("DELETE", `bans/${ban.pubkey}`, "The ban is lifted"))),
    form: (controls) => addForm({ label: "Public key to ban", placeholder: "npub1…", verb: "Ban" }, (text, query) =>
      controls.act("PUT", `bans/${keyInPath(text)}${query}`, "Banned")),
  },
};

/**
 * Returns a list that shows its first rows, with a button that adds more.
 * @param {any[]} entries
 * @param {(entry: any) => HTMLElement} rowOf
 * @returns {HTMLElement}
 */
function longList(entries, rowOf) {
  const rows = el("ul", { class: "rows" });
  const showMore = () => {
    rows.append(...entries.slice(rows.children.length, rows.children.length + rowsAtOnce).map(rowOf));
    more.textContent = `Show more (${count(entries.length - rows.children.length)} left)`;
    more.hidden = rows.children.length === entries.length;
  };
  const more = button("", showMore);
  showMore();
  return el("div", {}, rows, more);
}

/**
 * Returns the moderation card, with a tab for each list.
 * @param {import("./server.js").Info} info
 * @param {AbortSignal} signal
 * @returns {HTMLElement}
 */
export function moderation(info, signal) {
  if (!findSigner()) return card("Moderation", el("p", { class: "quiet" }, "Admins see reports, blocks and bans here, once the browser has a Nostr signer (NIP-07)."));
  const panel = el("div", { class: "stack", tabindex: -1 }, el("p", { class: "quiet" }, "For this server's admins. Your signer is asked to sign each request."));
  const nextList = latestOnly(signal);

  /** @param {string} name */
  const open = async (name) => {
    const until = nextList();
    const list = lists[name];
    /** @type {ListControls} */
    const controls = {
      async act(method, path, done) {
        await fetchSigned(info, method, `_admin/${path}`, signal);
        announce(done);
        if (!until.aborted) await open(name);
      },
      button: (label, subject, action) => button(label, ({ currentTarget }) => {
        const details = /** @type {Element} */ (currentTarget).closest("li")?.firstElementChild;
        details?.querySelector(".notice")?.remove();
        action().catch((error) => details?.append(errorNotice(error)));
      }, { "aria-label": `${label} ${subject}` }),
    };
    for (const tab of tabs) tab.setAttribute("aria-pressed", String(tab.textContent === name));
    if (panel.contains(document.activeElement)) panel.focus();
    fill(panel, el("p", { class: "quiet" }, "Waiting for your signer…"));
    try {
      const entries = await fetchSigned(info, "GET", `_admin/${name.toLowerCase()}`, until);
      fill(panel, list.form?.(controls), entries.length > 0 ? longList(entries, (entry) => list.row(entry, controls)) : el("p", { class: "quiet" }, list.none));
    } catch (error) {
      if (!until.aborted) fill(panel, errorNotice(error, () => open(name)));
    }
  };
  const tabs = Object.keys(lists).map((name) => button(name, () => open(name), { "aria-pressed": "false" }));
  return card("Moderation", el("div", { class: "actions", role: "group", "aria-label": "Lists" }, ...tabs), panel);
}
