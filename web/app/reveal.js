// A reader's requests: looking at a private link, claiming a download, and fetching it through breaks.
import { randomBytes } from "./bytes.js";
import { minute } from "./format.js";
import { ask, askJSON, localURL, ServerError } from "./server.js";
import { accessOf, open, toText } from "./share-format.js";
import { sleep } from "./wait.js";

/** @typedef {import("./share-format.js").Status} Status */

const resumeSeconds = 5 * minute;
const stallSeconds = 30;
const longestPause = 8;
const forEver = new AbortController().signal;

/**
 * The tab keeps its ticket, so that a winner who reloads is still the winner.
 * @param {string} id
 * @returns {string | null}
 */
function keptTicket(id) {
  try {
    return sessionStorage.getItem(`drupe.ticket.${id}`);
  } catch {
    return null;
  }
}

/** @type {(error: unknown) => boolean} */
const mayPass = (error) => error instanceof ServerError && (error.status === 0 || error.status === 408 || error.status === 429 || error.status >= 500);

export class Reveal {
  #path;
  #id;
  #key;
  #ticket;
  #failures = 0;
  #moved = 0;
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
    this.#ticket = keptTicket(id) ?? toText(randomBytes(32));
  }

  /** Is true if this tab has asked for a download, and not finished it. */
  get mayHaveWon() {
    return Boolean(keptTicket(this.#id));
  }

  /** Lets the drupe command take over a download that was won here. */
  get ticket() {
    return this.#ticket;
  }

  async #headers() {
    return { "Share-Access": await accessOf(this.#key), "Share-Ticket": this.#ticket };
  }

  /** @param {boolean} isKept */
  #keepTicket(isKept) {
    try {
      if (isKept) sessionStorage.setItem(`drupe.ticket.${this.#id}`, this.#ticket);
      else sessionStorage.removeItem(`drupe.ticket.${this.#id}`);
    } catch {
      // Then it lasts as long as the page.
    }
  }

  /** @returns {Promise<Status>} It uses nothing up. */
  async peek() {
    const status = await askJSON(`${this.#path}/status`, { headers: await this.#headers() });
    if (!status.resumable) this.#ticket = toText(randomBytes(32)); // one that has lapsed can win nothing more
    return status;
  }

  /**
   * @param {import("./share-format.js").Unlocked} keys
   * @returns {ReturnType<typeof open>}
   */
  async claimAndOpen(keys) {
    const headers = { ...(await this.#headers()), "Share-Proof": keys.proof };
    this.#keepTicket(true);
    this.#progressed();
    /** @type {Status | undefined} */
    let status;
    while (!status) status = await askJSON(`${this.#path}/claim`, { method: "POST", headers }).catch((error) => this.#waitAfter(error));
    return open(keys, this.#download(status.size));
  }

  /** Gives up the right to resume, so that the server can delete the content. */
  finish() {
    this.#keepTicket(false);
    ask(`${this.#path}/claim`, { method: "DELETE", headers: { "Share-Ticket": this.#ticket }, keepalive: true }).catch(() => {}); // else the hold soon ends by itself
  }

  #progressed() {
    [this.#failures, this.#moved] = [0, performance.now()];
  }

  /** @param {unknown} error It is thrown, unless another try is worth it. */
  async #waitAfter(error) {
    if (!mayPass(error) || performance.now() - this.#moved > 1000 * resumeSeconds) throw error;
    this.onProgress("The connection broke. Trying again");
    await sleep(Math.min(2 ** this.#failures++ / 2, longestPause), forEver);
  }

  /**
   * @param {number} size
   * @returns {AsyncGenerator<Uint8Array>}
   */
  async *#download(size) {
    for (let done = 0; done < size; ) {
      try {
        for await (const bytes of this.#bytesFrom(done)) {
          this.#progressed();
          this.onProgress("Downloading", (done += bytes.length) / size);
          yield bytes;
          if (done >= size) return;
        }
        throw new ServerError(0);
      } catch (error) {
        await this.#waitAfter(error instanceof ServerError ? error : new ServerError(0));
      }
    }
  }

  /**
   * Does without ask, whose time limit would cover the whole body.
   * @param {number} start
   * @returns {AsyncGenerator<Uint8Array>}
   */
  async *#bytesFrom(start) {
    const stall = new AbortController();
    /** @type {<T>(work: Promise<T>) => Promise<T>} */
    const watched = (work) => {
      const watchdog = setTimeout(() => stall.abort(), 1000 * stallSeconds);
      return work.finally(() => clearTimeout(watchdog));
    };
    const headers = { "Share-Ticket": this.#ticket, Range: `bytes=${start}-` };
    const response = await watched(fetch(localURL(`${this.#path}/content`), { cache: "no-store", headers, signal: stall.signal }));
    if (!response.ok || !response.body) throw new ServerError(response.status, (name) => response.headers.get(name));
    const reader = response.body.getReader();
    let unwanted = response.status === 206 ? 0 : start; // a proxy may have dropped the Range
    for (let chunk; !(chunk = await watched(reader.read())).done; unwanted = Math.max(unwanted - chunk.value.length, 0)) {
      yield chunk.value.subarray(unwanted);
    }
  }
}
