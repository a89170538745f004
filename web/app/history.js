// Turns the server's running totals into the rates of the last few minutes. The server keeps no history.

/** @typedef {{ time: number, sent: number, received: number, hitRatio?: number, afterGap: boolean }} Point */
/** @typedef {{ time: number, sent: number, received: number, hits: number, misses: number, uptime: number }} Totals */

export const windowSeconds = 120;
const longestStep = 10;
// A ratio of the few reads between two polls would jump between 0 and 1.
const ratioSeconds = 15;

export class History {
  /** @type {Point[]} */
  points = [];
  /** @type {Totals[]} The recent ones, with no gap or restart among them. */
  #run = [];

  /**
   * @param {import("./stats.js").Stats} stats
   * @param {number} time In seconds.
   */
  add({ traffic, cache, uptime_seconds: uptime }, time) {
    const totals = { time, uptime, sent: traffic.sent_bytes, received: traffic.received_bytes, hits: cache.hits, misses: cache.misses };
    const last = this.#run.at(-1);
    const fell = last && /** @type {const} */ (["uptime", "sent", "received", "hits", "misses"]).some((name) => totals[name] < last[name]);
    this.points = this.points.filter((point) => point.time >= time - windowSeconds);
    if (!last || fell || time - last.time > longestStep) {
      this.#run = [totals];
      return;
    }
    const afterGap = this.#run.length === 1;
    this.#run = [...this.#run.filter((earlier) => earlier.time >= time - ratioSeconds), totals];
    const hits = totals.hits - this.#run[0].hits;
    const reads = hits + totals.misses - this.#run[0].misses;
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
