// The status page's cards for upstream servers, relays and the web of trust.
import { gauge } from "./chart.js";
import { el, svg } from "./dom.js";
import { count, duration, plural } from "./format.js";
import { sentence, standingOf } from "./server.js";
import { infoNotice, questionForm } from "./widgets.js";

/** @typedef {import("./stats.js").Stats} Stats */
/** @typedef {{ url: string, state: string, requests: number, failures: number, latency_ms: number, last_error?: string }} Upstream */

/**
 * Returns a list of upstreams or relays, each with its figures, its state and, unless it is ok, its last error.
 * @template {{ url: string, state: string, last_error?: string }} Peer
 * @param {Peer[]} peers
 * @param {(peer: Peer) => string} figuresOf
 * @param {string} whenEmpty
 * @returns {HTMLElement}
 */
function peerList(peers, figuresOf, whenEmpty) {
  if (peers.length === 0) return el("p", { class: "quiet" }, whenEmpty);
  return el("ul", { class: "rows" }, ...peers.map((peer) => el("li", {},
    el("div", { class: "details" },
      el("p", { class: "name" }, peer.url),
      el("p", { class: "quiet" }, figuresOf(peer)),
      peer.state !== "ok" && peer.last_error && el("p", { class: "quiet" }, sentence(peer.last_error))),
    el("span", { class: `badge ${peer.state}` }, peer.state))));
}

/**
 * @param {Upstream[]} upstreams
 * @param {import("./server.js").Info} info
 * @returns {HTMLElement}
 */
export function upstreamList(upstreams, info) {
  const none = info.hints === "off" ? "None. This server asks no other for files that it lacks." : "None of its own. It asks the servers that each link names.";
  return peerList(upstreams, ({ requests, failures, latency_ms }) =>
    `${plural(requests, "request")} · ${count(failures)} failed${latency_ms ? ` · ${count(latency_ms)} ms` : ""}`, none);
}

/**
 * @param {Stats["relays"]} relays
 * @returns {HTMLElement}
 */
export function relayList(relays) {
  return peerList(relays, ({ events }) => plural(events, "event"), "None. No feature that needs relays is in use.");
}

/**
 * Draws each hop of the graph as a ring, with more dots for more keys.
 * @param {number[]} hops
 * @returns {SVGElement}
 */
function rings(hops) {
  const mostDots = [5, 20, 48];
  return svg("svg", { class: "rings", viewBox: "-50 -50 100 100", "aria-hidden": "true" }, ...hops.map((keys, hop) => {
    const radius = [keys > 1 ? 9 : 0, 28, 46][hop];
    const dots = Math.min(keys, mostDots[hop]);
    return svg("g", { class: `series-${hop}` }, svg("circle", { class: "orbit", r: radius }), ...Array.from({ length: dots }, (_, i) =>
      svg("circle", { r: [5, 3, 1.8][hop], cy: -radius, transform: `rotate(${(360 * i) / dots})` })));
  }));
}

/**
 * Returns the picture and the counts of the web of trust.
 * @param {Stats["trust"]} trust
 * @returns {HTMLElement}
 */
export function trustGraph(trust) {
  if (!trust) return el("p", { class: "quiet" }, "None. This server does not go by who follows whom.");
  const hops = [trust.listed, trust.followed, trust.followed_by_follows];
  const labels = ["On the allow list", "Followed by those", `Followed by at least ${count(trust.min_followers)} of those`];
  const age = trust.age_seconds === null ? "The first crawl has not finished." : `Crawled ${duration(trust.age_seconds)} ago.`;
  return el("div", { class: "trust" }, rings(hops), el("div", { class: "stack" },
    ...hops.map((keys, hop) => el("div", { class: `series-${hop}` }, gauge(labels[hop], count(keys), keys / Math.max(trust.trusted, 1)))),
    el("p", { class: "quiet" }, `${plural(trust.trusted, "key")} trusted, ${count(trust.muted)} muted. ${age}`)));
}

/**
 * Returns the form that asks the server whether a public key may upload.
 * @returns {HTMLFormElement}
 */
export function standingForm() {
  return questionForm({ label: "May this public key upload?", placeholder: "npub1…", verb: "Check" }, async (key, signal) => {
    const { may_upload, message } = await standingOf(key, signal);
    return infoNotice(el("strong", {}, may_upload ? "Yes. " : "No. "), sentence(message));
  });
}
