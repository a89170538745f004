// The requests of a private link's reader: checking the link, claiming a download, and fetching it with retries.
import { randomBytes } from "./bytes.js";
import { minute } from "./format.js";
import { fetchJSON, fetchOK, localURL, ServerError } from "./server.js";
import { accessOf, open, toText } from "./share-format.js";
import { sleep } from "./wait.js";

/** @typedef {import("./share-format.js").Status} Status */

const resumeSeconds = 5 * minute;
const stallSeconds = 30;
const maxBackoffSeconds = 8;
const neverAborted = new AbortController().signal;

/**
 * Returns the ticket that this tab saved for a link, or null. It lets a reader who has claimed a download reload
 * the page and still get it.
 * @param {string} id
 * @returns {string | null}
 */
function savedTicket(id) {
  try {
    return sessionStorage.getItem(`drupe.ticket.${id}`);
  } catch {
    return null;
  }
}

/**
 * Reports whether an error may be temporary.
 * @type {(error: unknown) => boolean}
 */
const isRetryable = (error) => error instanceof ServerError && (error.status === 0 || error.status === 408 || error.status === 429 || error.status >= 500);

/** One reader's access to one private link. */
export class Reveal {
  #path;
  #id;
  #key;
  #ticket;
  #failures = 0;
  #lastProgress = 0;
  /** @type {(step: string, fraction?: number) => void} */
  onProgress = () => {};

  /**
   * @param {string} id
   * @param {import("./records.js").Bytes} key
   */
  constructor(id, key) {
    this.#id = id;
    this.#path = `s/${id}`;
    this.#key = key;
    this.#ticket = savedTicket(id) ?? toText(randomBytes(32));
  }

  /** Is true if this tab has asked for a download, and not finished it. */
  get hasPendingClaim() {
    return Boolean(savedTicket(this.#id));
  }

  /** The secret that identifies this reader's claim. With it, the drupe command can take over the download. */
  get ticket() {
    return this.#ticket;
  }

  async #headers() {
    return { "Share-Access": await accessOf(this.#key), "Share-Ticket": this.#ticket };
  }

  /**
   * Saves the ticket for this tab, or removes it.
   * @param {boolean} isSaved
   */
  #saveTicket(isSaved) {
    try {
      if (isSaved) sessionStorage.setItem(`drupe.ticket.${this.#id}`, this.#ticket);
      else sessionStorage.removeItem(`drupe.ticket.${this.#id}`);
    } catch {
      // Without sessionStorage, the ticket lasts as long as the page.
    }
  }

  /**
   * Fetches the link's status, which uses no download.
   * @returns {Promise<Status>}
   */
  async peek() {
    const status = await fetchJSON(`${this.#path}/status`, { headers: await this.#headers() });
    if (!status.resumable) this.#ticket = toText(randomBytes(32)); // an expired ticket cannot claim again
    return status;
  }

  /**
   * Claims a download, and then fetches and decrypts the content.
   * @param {import("./share-format.js").Unlocked} keys
   * @returns {ReturnType<typeof open>}
   */
  async claimAndOpen(keys) {
    const headers = { ...(await this.#headers()), "Share-Proof": keys.proof };
    this.#saveTicket(true);
    this.#resetRetries();
    /** @type {Status | undefined} */
    let status;
    while (!status) status = await fetchJSON(`${this.#path}/claim`, { method: "POST", headers }).catch((error) => this.#backOff(error));
    return open(keys, this.#download(status.size));
  }

  /** Gives up the right to resume, so that the server can delete the content. */
  finish() {
    this.#saveTicket(false);
    fetchOK(`${this.#path}/claim`, { method: "DELETE", headers: { "Share-Ticket": this.#ticket }, keepalive: true }).catch(() => {}); // if this fails, the claim soon expires anyway
  }

  #resetRetries() {
    [this.#failures, this.#lastProgress] = [0, performance.now()];
  }

  /**
   * Waits before the next attempt, longer after each failure.
   * @param {unknown} error It is thrown if it is not retryable, or if there has been no progress for resumeSeconds.
   */
  async #backOff(error) {
    if (!isRetryable(error) || performance.now() - this.#lastProgress > 1000 * resumeSeconds) throw error;
    this.onProgress("The connection broke. Trying again");
    await sleep(Math.min(2 ** this.#failures++ / 2, maxBackoffSeconds), neverAborted);
  }

  /**
   * Yields the encrypted content, and resumes after each break.
   * @param {number} size
   * @returns {AsyncGenerator<Uint8Array>}
   */
  async *#download(size) {
    for (let done = 0; done < size; ) {
      try {
        for await (const bytes of this.#bytesFrom(done)) {
          this.#resetRetries();
          this.onProgress("Downloading", (done += bytes.length) / size);
          yield bytes;
          if (done >= size) return;
        }
        throw new ServerError(0);
      } catch (error) {
        await this.#backOff(error instanceof ServerError ? error : new ServerError(0));
      }
    }
  }

  /**
   * Yields the content from an offset, in one request that is aborted if it stalls. It does not use fetchOK, whose
   * timeout would cover the whole body.
   * @param {number} start
   * @returns {AsyncGenerator<Uint8Array>}
   */
  async *#bytesFrom(start) {
    const stall = new AbortController();
    /** @type {<T>(work: Promise<T>) => Promise<T>} */
    const withStallTimeout = (work) => {
      const watchdog = setTimeout(() => stall.abort(), 1000 * stallSeconds);
      return work.finally(() => clearTimeout(watchdog));
    };
    const headers = { "Share-Ticket": this.#ticket, Range: `bytes=${start}-` };
    const response = await withStallTimeout(fetch(localURL(`${this.#path}/content`), { cache: "no-store", headers, signal: stall.signal }));
    if (!response.ok || !response.body) throw new ServerError(response.status, (name) => response.headers.get(name));
    const reader = response.body.getReader();
    let unwanted = response.status === 206 ? 0 : start; // a proxy may have dropped the Range
    for (let chunk; !(chunk = await withStallTimeout(reader.read())).done; unwanted = Math.max(unwanted - chunk.value.length, 0)) {
      yield chunk.value.subarray(unwanted);
    }
  }
}
