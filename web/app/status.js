// The Status view: live figures of what the server is doing.
import { gauge, lineChart } from "./chart.js";
import { el, fill, refresh } from "./dom.js";
import { count, duration, percent, plural, size } from "./format.js";
import { History } from "./history.js";
import { moderation } from "./moderation.js";
import { subscribe } from "./news.js";
import { relayList, standingForm, trustGraph, upstreamList } from "./peers.js";
import { fetchJSON, ServerError } from "./server.js";
import { watchStats } from "./stats.js";
import { button, card, errorNotice, figureList, messageOf, pageHeading } from "./widgets.js";

/** @typedef {import("./stats.js").Stats} Stats */

/**
 * Returns the row of totals at the top of the view.
 * @param {Stats} stats
 * @returns {HTMLElement}
 */
function summaryFigures({ stats, traffic, cache, uptime_seconds }) {
  const reads = cache.hits + cache.misses;
  return figureList([
    ["Sent", size(traffic.sent_bytes), plural(stats.files_downloaded, "download")],
    ["Received", size(traffic.received_bytes), plural(stats.files_uploaded, "upload")],
    ["Hits", reads ? percent(cache.hit_ratio) : "–", `of ${plural(reads, "read")}`],
    ["Up for", duration(uptime_seconds), plural(traffic.connections, "connection")],
  ]);
}

/**
 * Returns the gauges of what is stored, against the limits.
 * @param {Stats} stats
 * @returns {HTMLElement}
 */
function storage({ stats, cache, unfinished_uploads: unfinished, bucket }) {
  /** @type {(label: string, used: number, limit: number, format: (value: number) => string) => HTMLElement} */
  const usageGauge = (label, used, limit, format) => (limit ? gauge(label, `${format(used)} of ${format(limit)}`, used / limit) : gauge(label, `${format(used)}, no limit`));
  return el("div", { class: "stack" },
    bucket && (bucket.complete ? usageGauge("In the bucket", bucket.bytes, bucket.max_bytes, size) : gauge("In the bucket", "Counting…")),
    usageGauge(bucket ? "On this node" : "Size", stats.total_size_bytes, stats.max_total_size_mb * 2 ** 20, size),
    usageGauge("Files", stats.total_files, stats.max_total_files, count),
    gauge("Evicted or expired", `${plural(cache.evictions, "file")}, ${size(cache.evicted_bytes)}`),
    gauge("Unfinished", `${plural(unfinished.count, "upload")}, ${size(unfinished.bytes)}`));
}

/**
 * @param {import("./history.js").Point[]} points
 * @param {number} now
 * @returns {HTMLElement}
 */
function trafficChart(points, now) {
  const peak = Math.max(2048, ...points.flatMap(({ sent, received }) => [sent, received]));
  return lineChart({
    points, now, top: 2 ** Math.ceil(Math.log2(peak)), whenEmpty: "Measuring…",
    format: (rate) => (rate < 1024 ? `${Math.round(rate)} B/s` : `${size(rate)}/s`),
    series: [{ name: "Sent", valueOf: (point) => point.sent }, { name: "Received", valueOf: (point) => point.received }],
  });
}

/**
 * @param {import("./app.js").ViewContext} context
 * @returns {HTMLElement}
 */
export function statusView({ info, signal }) {
  const [errors, figures, traffic, ratio, stored, upstreams, relays, trust] = Array.from({ length: 8 }, () => el("div"));
  const trustCard = card("Web of trust", trust, ["allowlist", "wot"].includes(info.upload) && standingForm());
  const board = el("div", { class: "stack", hidden: true }, figures, el("div", { class: "board" },
    card("Traffic", traffic), card("Hit ratio", ratio), card("Storage", stored), trustCard, card("Upstreams", upstreams), card("Relays", relays)));
  const history = new History();

  /** @type {(stats: Stats, until: AbortSignal) => Promise<void>} */
  const draw = async (stats, until) => {
    const now = performance.now() / 1000;
    history.add(stats, now);
    const { points } = history;
    board.hidden = false;
    if (stats.bucket?.error) refresh(errors, errorNotice(`Uploads, and blobs that this node does not hold, have to wait: ${stats.bucket.error}.`));
    else fill(errors);
    refresh(figures, summaryFigures(stats));
    refresh(traffic, trafficChart(points, now));
    refresh(ratio, lineChart({ points, now, top: 1, format: percent, whenEmpty: "No reads lately.", series: [{ name: "Reads that were held", valueOf: (point) => point.hitRatio }] }));
    refresh(stored, storage(stats));
    refresh(relays, relayList(stats.relays));
    refresh(trust, trustGraph(stats.trust));
    const list = await fetchJSON("_upstream", { signal: until }).then(({ health }) => upstreamList(health, info), (error) => errorNotice(error));
    if (!until.aborted) refresh(upstreams, list);
  };
  /** @param {unknown} error */
  const showError = (error) => {
    const hidden = error instanceof ServerError && error.status >= 400 && error.status < 500;
    refresh(errors, errorNotice(hidden ? "A proxy before this server keeps its figures private." : `${messageOf(error)} This page keeps trying.`));
  };

  let live = new AbortController();
  const follow = () => {
    const until = AbortSignal.any([signal, (live = new AbortController()).signal]);
    watchStats(until, (stats) => draw(stats, until), showError);
  };
  const pause = button("Pause", () => {
    if (live.signal.aborted) follow();
    else live.abort();
    pause.textContent = live.signal.aborted ? "Resume" : "Pause";
  });
  follow();
  const forAdmins = el("div");
  const offerModeration = () => fill(forAdmins, info.has_admins && moderation(info, signal));
  offerModeration();
  subscribe("signer-found", offerModeration, signal);
  return el("div", {},
    el("div", { class: "toolbar" }, pageHeading("Status", "Live. The totals count from the server's last start."), pause),
    el("div", { class: "stack" }, errors, board, forAdmins));
}
