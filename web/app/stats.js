// Polls the server's statistics.
import { fetchJSON } from "./server.js";
import { sleep } from "./wait.js";

/**
 * @typedef {object} Stats The answer of /_stats.
 * @property {{ total_files: number, total_size_bytes: number, max_total_files: number, max_total_size_mb: number, files_uploaded: number, files_downloaded: number }} stats
 * @property {number} uptime_seconds
 * @property {{ received_bytes: number, sent_bytes: number, connections: number, rate_limited: number }} traffic
 * @property {{ hits: number, misses: number, hit_ratio: number, hit_bytes: number, evictions: number, evicted_bytes: number }} cache
 * @property {{ count: number, bytes: number }} unfinished_uploads
 * @property {{ error?: string, bytes: number, max_bytes: number, complete: boolean }} [bucket]
 * @property {Trust | null} trust
 * @property {{ url: string, state: string, events: number, last_error?: string }[]} relays
 */

/** @typedef {{ trusted: number, listed: number, followed: number, followed_by_follows: number, muted: number, min_followers: number, age_seconds: number | null }} Trust */

const pollSeconds = 2;

/**
 * Fetches /_stats every few seconds while the tab is visible, until the signal aborts.
 * @param {AbortSignal} signal
 * @param {(stats: Stats) => unknown} onStats
 * @param {(error: unknown) => void} onError Polling goes on after an error.
 */
export async function watchStats(signal, onStats, onError) {
  while (!signal.aborted) {
    try {
      if (!document.hidden) await onStats(await fetchJSON("_stats", { signal }));
    } catch (error) {
      if (!signal.aborted) onError(error);
    }
    await sleep(pollSeconds, signal).catch(() => {});
  }
}
