// For admins: reports, blocks and bans. Every request is signed, so a list is asked for only when it is opened.
import { announce, el, fill } from "./dom.js";
import { abridge, count, date } from "./format.js";
import { askSigned, findSigner } from "./identity.js";
import { npub } from "./npub.js";
import { parseReference } from "./reference.js";
import { keyInPath, localURL } from "./server.js";
import { superseding } from "./wait.js";
import { button, card, confirmed, keyLabel, problem, questionForm } from "./widgets.js";

/** @typedef {import("./dom.js").Child} Child */
/** @typedef {{ by?: string, at?: number, reason?: string }} Decision */
/** @typedef {{ sha256: string, by: string, at: number, type: string, content: string, held: boolean }} Report */

/**
 * @typedef {object} Desk
 * @property {(method: string, path: string, done: string) => Promise<void>} act Shows the list afresh, or throws.
 * @property {(label: string, subject: string, action: () => Promise<unknown>) => HTMLElement} button Shows its action's error.
 */

const rowsAtOnce = 50;

/**
 * @param {string} reason
 * @returns {string}
 */
const reasonQuery = (reason) => (reason.trim() ? `?${new URLSearchParams({ reason: reason.trim() })}` : "");

/**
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
 * A reported blob is linked to and never shown: it may be what no one should have to see.
 * @param {Report} report
 * @param {Desk} desk
 * @returns {HTMLElement}
 */
function reportRow({ sha256, by, at, type, content, held }, desk) {
  const name = abridge(sha256);
  const block = async () => (await confirmed(`Block ${name}?`, "It is taken down, and cannot be uploaded or fetched until it is unblocked.", "Block")) &&
    desk.act("PUT", `blocks/${sha256}${reasonQuery(`reported${type ? ` as ${type.slice(0, 100)}` : ""}`)}`, "Blocked");
  const ban = async () => (await confirmed(`Ban ${abridge(npub(by))}?`, "This key can then no longer upload or report, and its reports are dismissed.", "Ban")) &&
    desk.act("PUT", `bans/${by}${reasonQuery("for its reports")}`, "Banned");
  return row(
    [held ? el("a", { href: localURL(sha256), target: "_blank" }, name) : `${name} (not held)`, type && el("span", { class: "badge" }, type)],
    { by, at, reason: content },
    desk.button("Block", name, block),
    desk.button("Dismiss", name, () => desk.act("DELETE", `reports/${sha256}`, "Dismissed")),
    desk.button("Ban reporter", name, ban));
}

/**
 * @param {{ label: string, placeholder: string, verb: string }} words
 * @param {(text: string, query: string) => Promise<void>} add
 * @returns {HTMLElement}
 */
function addForm(words, add) {
  const reason = el("input", { type: "text", maxlength: 200, autocomplete: "off" });
  return questionForm(words, (text) => add(text, reasonQuery(reason.value)).then(() => null), el("label", {}, "Reason (optional)", reason));
}

/** @type {Record<string, { none: string, row: (entry: any, desk: Desk) => HTMLElement, form?: (desk: Desk) => HTMLElement }>} */
const lists = {
  Reports: { none: "No reports are waiting.", row: reportRow },
  Blocks: {
    none: "Nothing is blocked.",
    row: (/** @type {Decision & { sha256: string, quarantined: boolean }} */ block, desk) => row(
      [el("code", { title: block.sha256 }, abridge(block.sha256)), block.quarantined && el("span", { class: "badge" }, "in quarantine")], block,
      desk.button("Unblock", abridge(block.sha256), () => desk.act("DELETE", `blocks/${block.sha256}`, "Unblocked"))),
    form: (desk) => addForm({ label: "File to block", placeholder: "Its hash or link", verb: "Block" }, async (text, query) => {
      const sha256 = parseReference(text)?.sha256;
      if (!sha256) throw new Error("That names no file. Give its SHA-256 in 64 hex digits, or a link that ends in one.");
      await desk.act("PUT", `blocks/${sha256}${query}`, "Blocked");
    }),
  },
  Bans: {
    none: "No one is banned.",
    row: (/** @type {Decision & { pubkey: string }} */ ban, desk) => row([keyLabel(ban.pubkey)], ban,
      desk.button("Lift ban", abridge(npub(ban.pubkey)), () => desk.act("DELETE", `bans/${ban.pubkey}`, "The ban is lifted"))),
    form: (desk) => addForm({ label: "Public key to ban", placeholder: "npub1…", verb: "Ban" }, (text, query) =>
      desk.act("PUT", `bans/${keyInPath(text)}${query}`, "Banned")),
  },
};

/**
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
 * @param {import("./server.js").Info} info
 * @param {AbortSignal} signal
 * @returns {HTMLElement}
 */
export function moderation(info, signal) {
  if (!findSigner()) return card("Moderation", el("p", { class: "quiet" }, "Admins see reports, blocks and bans here, once the browser has a Nostr signer (NIP-07)."));
  const panel = el("div", { class: "stack", tabindex: -1 }, el("p", { class: "quiet" }, "For this server's admins. Your signer is asked to sign each request."));
  const nextList = superseding(signal);

  /** @param {string} name */
  const open = async (name) => {
    const until = nextList();
    const list = lists[name];
    /** @type {Desk} */
    const desk = {
      async act(method, path, done) {
        await askSigned(info, method, `_admin/${path}`, signal);
        announce(done);
        if (!until.aborted) await open(name);
      },
      button: (label, subject, action) => button(label, ({ currentTarget }) => {
        const details = /** @type {Element} */ (currentTarget).closest("li")?.firstElementChild;
        details?.querySelector(".notice")?.remove();
        action().catch((error) => details?.append(problem(error)));
      }, { "aria-label": `${label} ${subject}` }),
    };
    for (const tab of tabs) tab.setAttribute("aria-pressed", String(tab.textContent === name));
    if (panel.contains(document.activeElement)) panel.focus();
    fill(panel, el("p", { class: "quiet" }, "Waiting for your signer…"));
    try {
      const entries = await askSigned(info, "GET", `_admin/${name.toLowerCase()}`, until);
      fill(panel, list.form?.(desk), entries.length > 0 ? longList(entries, (entry) => list.row(entry, desk)) : el("p", { class: "quiet" }, list.none));
    } catch (error) {
      if (!until.aborted) fill(panel, problem(error, () => open(name)));
    }
  };
  const tabs = Object.keys(lists).map((name) => button(name, () => open(name), { "aria-pressed": "false" }));
  return card("Moderation", el("div", { class: "actions", role: "group", "aria-label": "Lists" }, ...tabs), panel);
}
