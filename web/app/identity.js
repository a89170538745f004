// Signs requests, with the browser's NIP-07 signer or by asking the server to sign for a guest.
import { randomBytes, toHex } from "./bytes.js";
import { hour } from "./format.js";
import { readStorage, writeStorage } from "./memory.js";
import { publish } from "./news.js";
import { fetchJSON, now } from "./server.js";
import { semaphore } from "./wait.js";

/** @typedef {import("./server.js").Info} Info */
/** @typedef {{ authorization: string, expiration: number }} Token */
/** @typedef {{ kind: number, created_at: number, content: string, tags: string[][] }} Draft */
/** @typedef {{ getPublicKey(): Promise<string>, signEvent(event: Draft): Promise<any> }} Signer */

/**
 * @typedef {object} Identity A signer or a guest, which gives its public key and makes tokens.
 * @property {boolean} isGuest
 * @property {(signal: AbortSignal) => Promise<string>} pubkey
 * @property {(verb: "upload" | "delete", sha256: string, signal: AbortSignal) => Promise<Token>} token
 */

const hexKey = /^[0-9a-f]{64}$/;
/** Lets one request at a time reach the signer. Some signers lose a request that comes while they show another. */
const withPermit = semaphore(1);

/**
 * Returns the browser's NIP-07 signer, if it has one.
 * @returns {Signer | undefined}
 */
export function findSigner() {
  const signer = /** @type {any} */ (window).nostr;
  return typeof signer?.signEvent === "function" ? signer : undefined;
}

/** Polls for a signer, and publishes "signer-found" when one appears. Extensions add theirs at no fixed time. */
export function watchForSigner() {
  if (findSigner()) return;
  const looking = setInterval(() => {
    if (!findSigner()) return;
    clearInterval(looking);
    publish("signer-found");
  }, 250);
}

/**
 * Calls the signer once it is free, and returns its answer. It throws an error for the user to read if there is
 * no signer, or the signer declines.
 * @template T
 * @param {(signer: Signer) => Promise<T>} question
 * @param {(answer: T) => unknown} isGood Some signers refuse by answering with nothing.
 * @param {AbortSignal} signal
 * @returns {Promise<T>}
 */
function askSigner(question, isGood, signal) {
  return withPermit(async () => {
    const signer = findSigner();
    if (!signer) throw new Error("This needs a Nostr signer (NIP-07) in the browser. Add one, and reload the page.");
    let cause;
    try {
      const answer = await question(signer);
      if (isGood(answer)) return answer;
    } catch (error) {
      cause = /** @type {any} */ (error)?.message ?? error;
    }
    throw new Error(`Your signer declined${typeof cause === "string" && cause ? ` (${cause})` : ""}. Unlock it, and allow this site.`);
  }, signal);
}

/**
 * Has the signer sign an event.
 * @param {number} kind
 * @param {string} content
 * @param {() => string[][]} tags Called just before signing, since the tags may hold a time.
 * @param {AbortSignal} signal
 * @returns {Promise<string>} An Authorization value.
 */
async function sign(kind, content, tags, signal) {
  const event = await askSigner((signer) => signer.signEvent({ kind, content, tags: tags(), created_at: now() }), (signed) => signed?.sig, signal);
  writeStorage("signer", "used");
  return `Nostr ${btoa(String.fromCharCode(...new TextEncoder().encode(JSON.stringify(event))))}`;
}

/**
 * Returns the identity of the browser's signer, or nothing if there is no signer.
 * @param {Info} info
 * @returns {Identity | undefined}
 */
export function signerIdentity(info) {
  const host = new URL(info.url).hostname;
  return findSigner() && {
    isGuest: false,
    async pubkey(signal) {
      const pubkey = await askSigner((signer) => signer.getPublicKey(), (key) => hexKey.test(key), signal);
      writeStorage("signer", "used");
      return pubkey;
    },
    async token(verb, sha256, signal) {
      let expiration = 0;
      const tags = () => {
        expiration = now() + hour;
        return [["t", verb], ["x", sha256], ["server", host], ["expiration", String(expiration)]];
      };
      const action = hexKey.test(sha256) ? { upload: "Upload a file to", delete: "Delete a file from" }[verb] : "Make a private link on";
      const authorization = await sign(24242, `${action} ${host}`, tags, signal);
      return { authorization, expiration };
    },
  };
}

/** @returns {boolean} Whether the signer has answered this site before, so that a prompt from it is no surprise. */
export function hasUsedSigner() {
  return Boolean(readStorage("signer"));
}

/**
 * Reports whether this browser has a guest secret.
 * @returns {boolean}
 */
export function hasBeenGuest() {
  return hexKey.test(readStorage("guest-secret") ?? "");
}

/**
 * Returns the identity for which the server signs, or nothing if the server takes no guests. Its first request
 * makes the guest secret, and stores it in the browser.
 * @param {Info} info
 * @returns {Identity | undefined}
 */
export function guestIdentity(info) {
  /** @type {(query: string, signal: AbortSignal) => Promise<Token & { pubkey: string }>} */
  const fetchAsGuest = (query, signal) => {
    if (!hasBeenGuest()) {
      writeStorage("guest-secret", toHex(randomBytes(32)));
    }
    return fetchJSON(`_guest${query}`, { method: "POST", headers: { Authorization: `Guest ${readStorage("guest-secret")}` }, signal });
  };
  if (!info.guests) return undefined;
  return {
    isGuest: true,
    pubkey: async (signal) => (await fetchAsGuest("", signal)).pubkey,
    token: (verb, sha256, signal) => fetchAsGuest(`?t=${verb}&x=${sha256}`, signal),
  };
}

/**
 * Returns the identity that signs uploads: the signer, or else the guest, or else nothing.
 * @param {Info} info
 * @returns {Identity | undefined}
 */
export function currentIdentity(info) {
  return signerIdentity(info) ?? guestIdentity(info);
}

/**
 * @param {Info} info
 * @returns {Identity | undefined} Who makes private links. Its tokens name a share's id in place of a hash.
 */
export function sharingIdentity(info) {
  return signerIdentity(info) ?? guestIdentity({ ...info, guests: info.share_guests });
}

/**
 * Makes a request that the signer has signed (NIP-98), and returns its JSON.
 * @param {Info} info
 * @param {string} method
 * @param {string} path
 * @param {AbortSignal} signal
 * @returns {Promise<any>}
 */
export async function fetchSigned(info, method, path, signal) {
  const authorization = await sign(27235, "", () => [["u", `${info.url}/${path}`], ["method", method]], signal);
  return fetchJSON(path, { method, headers: { Authorization: authorization }, signal });
}
