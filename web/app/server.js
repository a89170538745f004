// Makes requests to the server that sent this page.

/**
 * @typedef {object} Info The answer of /_info.
 * @property {string} url
 * @property {number} time
 * @property {"off" | "allowlist" | "wot" | "public" | "open"} upload
 * @property {"off" | "wot" | "public"} hints
 * @property {Info["upload"]} share
 * @property {boolean} guests
 * @property {boolean} share_guests
 * @property {boolean} list
 * @property {boolean} ownership
 * @property {boolean} has_admins
 * @property {boolean} local_cache
 * @property {{ upload_bytes: number, user_bytes: number, chunk_bytes: number, total_bytes: number, age_seconds: number, share_seconds: number }} limits
 */

/** @typedef {{ url: string, sha256: string, size: number, type: string, uploaded?: number, expiration?: number }} Descriptor */

const timeoutMilliseconds = 30_000;
const root = new URL("..", import.meta.url);
/** How many seconds the server's clock is ahead of the browser's. */
let clockOffset = 0;

/** A request that failed. Its status is 0 if there was no answer. */
export class ServerError extends Error {
  /**
   * @param {number} status
   * @param {(name: string) => string | null} [header]
   */
  constructor(status, header = () => null) {
    const unexplained = status === 413 ? "a proxy before the server refused so large a request (413)" : `the server answered with status ${status}`;
    super(sentence(status ? header("X-Reason") || unexplained : "the server cannot be reached"));
    this.status = status;
    this.header = header;
  }
}

/**
 * Turns a phrase into a sentence, with a capital and a full stop.
 * @param {string} phrase As the server words its reasons.
 * @returns {string}
 */
export function sentence(phrase) {
  return `${phrase.charAt(0).toUpperCase()}${phrase.slice(1)}.`;
}

/**
 * Returns the URL of a path on the server. It is built on the page's own address, which may not be the public
 * one.
 * @param {string} path With no leading slash.
 * @returns {string}
 */
export function localURL(path) {
  return root.href + path;
}

/**
 * Fetches a path with a timeout, and throws a ServerError if there is no answer or its status is a failure.
 * @param {string} path
 * @param {RequestInit} [options]
 * @returns {Promise<Response>} A success, or a redirect if options ask for those.
 */
export async function fetchOK(path, options = {}) {
  const signal = AbortSignal.any([AbortSignal.timeout(timeoutMilliseconds), ...(options.signal ? [options.signal] : [])]);
  const response = await fetch(localURL(path), { cache: "no-store", ...options, signal }).catch(() => {
    options.signal?.throwIfAborted();
    throw new ServerError(0);
  });
  if (!response.ok && response.type !== "opaqueredirect") throw new ServerError(response.status, (name) => response.headers.get(name));
  return response;
}

/**
 * Fetches a path as fetchOK does, and parses the body as JSON.
 * @param {string} path
 * @param {RequestInit} [options]
 * @returns {Promise<any>}
 */
export async function fetchJSON(path, options) {
  return (await fetchOK(path, options)).json().catch(() => {
    throw new ServerError(0);
  });
}

/**
 * Fetches the server's description, and notes the offset of its clock.
 * @returns {Promise<Info>}
 */
export async function loadInfo() {
  /** @type {Info} */
  const info = await fetchJSON("_info");
  clockOffset = info.time - Date.now() / 1000;
  return info;
}

/** @returns {number} The server's time in Unix seconds, so that a wrong clock here spoils no token or expiry. */
export function now() {
  return Math.floor(Date.now() / 1000 + clockOffset);
}

/**
 * Escapes a public key for use in a URL's path.
 * @param {string} text A public key as it was typed.
 * @returns {string}
 */
export function keyInPath(text) {
  return encodeURIComponent(text.replace(/^nostr:/i, "")); // the server would not know that prefix once it is escaped
}

/**
 * Asks the server whether a public key may upload, and why.
 * @param {string} pubkey
 * @param {AbortSignal} [signal]
 * @returns {Promise<{ may_upload: boolean, reason: string, message: string }>}
 */
export function standingOf(pubkey, signal) {
  return fetchJSON(`_trust/${keyInPath(pubkey)}`, { signal });
}
