// Turns the server's running totals into the rates of the last few minutes. The server keeps no history.

/** @typedef {{ time: number, sent: number, received: number, hitRatio?: number, afterGap: boolean }} Point */
/** @typedef {{ time: number, sent: number, received: number, hits: number, misses: number, uptime: number }} Totals */

/** How far back the charts reach. */
export const windowSeconds = 120;
/** Polls that are further apart than this leave a gap in the charts. */
const maxGapSeconds = 10;
/**
 * The hit ratio is taken over this long, since that of the few reads between two polls would jump between 0 and
 * 1.
 */
const ratioSeconds = 15;

/** The points of the status page's charts. */
export class History {
  /** @type {Point[]} */
  points = [];
  /** @type {Totals[]} The recent totals, with no gap or restart among them. */
  #recent = [];

  /**
   * Records one poll, and adds a point with the rates since the last one. The first poll, and the first after a
   * gap or a restart of the server, adds no point.
   * @param {import("./stats.js").Stats} stats
   * @param {number} time In seconds.
   */
  add({ traffic, cache, uptime_seconds: uptime }, time) {
    const totals = { time, uptime, sent: traffic.sent_bytes, received: traffic.received_bytes, hits: cache.hits, misses: cache.misses };
    const last = this.#recent.at(-1);
    const wasReset = last && /** @type {const} */ (["uptime", "sent", "received", "hits", "misses"]).some((name) => totals[name] < last[name]);
    this.points = this.points.filter((point) => point.time >= time - windowSeconds);
    if (!last || wasReset || time - last.time > maxGapSeconds) {
      this.#recent = [totals];
      return;
    }
    const afterGap = this.#recent.length === 1;
    this.#recent = [...this.#recent.filter((earlier) => earlier.time >= time - ratioSeconds), totals];
    const hits = totals.hits - this.#recent[0].hits;
    const reads = hits + totals.misses - this.#recent[0].misses;
    const seconds = time - last.time;
    this.points.push({
      time,
      afterGap,
      sent: (totals.sent - last.sent) / seconds,
      received: (totals.received - last.received) / seconds,
      hitRatio: reads > 0 ? hits / reads : undefined,
    });
  }
}
