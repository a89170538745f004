// Who signs: the browser's NIP-07 signer, or the server on behalf of a guest.
import { randomBytes, toHex } from "./bytes.js";
import { hour } from "./format.js";
import { keep, recall } from "./memory.js";
import { tell } from "./news.js";
import { askJSON, now } from "./server.js";
import { takingTurns } from "./wait.js";

/** @typedef {import("./server.js").Info} Info */
/** @typedef {{ authorization: string, expiration: number }} Token */
/** @typedef {{ kind: number, created_at: number, content: string, tags: string[][] }} Draft */
/** @typedef {{ getPublicKey(): Promise<string>, signEvent(event: Draft): Promise<any> }} Signer */

/**
 * @typedef {object} Identity
 * @property {boolean} isGuest
 * @property {(signal: AbortSignal) => Promise<string>} pubkey
 * @property {(verb: "upload" | "delete", sha256: string, signal: AbortSignal) => Promise<Token>} token
 */

const hexKey = /^[0-9a-f]{64}$/;
// Some signers lose a question that comes while they are showing another.
const inTurn = takingTurns(1);

/** @returns {Signer | undefined} */
export function findSigner() {
  const signer = /** @type {any} */ (window).nostr;
  return typeof signer?.signEvent === "function" ? signer : undefined;
}

/** Tells of a signer that turns up. Extensions add theirs at no fixed time. */
export function watchForSigner() {
  if (findSigner()) return;
  const looking = setInterval(() => {
    if (!findSigner()) return;
    clearInterval(looking);
    tell("signer-found");
  }, 250);
}

/**
 * @template T
 * @param {(signer: Signer) => Promise<T>} question
 * @param {(answer: T) => unknown} isGood Some signers refuse by answering with nothing.
 * @param {AbortSignal} signal
 * @returns {Promise<T>}
 */
function askSigner(question, isGood, signal) {
  return inTurn(async () => {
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
 * @param {number} kind
 * @param {string} content
 * @param {() => string[][]} tags Called when it is this event's turn, since they may hold a time.
 * @param {AbortSignal} signal
 * @returns {Promise<string>} An Authorization value.
 */
async function sign(kind, content, tags, signal) {
  const event = await askSigner((signer) => signer.signEvent({ kind, content, tags: tags(), created_at: now() }), (signed) => signed?.sig, signal);
  keep("signer", "used");
  return `Nostr ${btoa(String.fromCharCode(...new TextEncoder().encode(JSON.stringify(event))))}`;
}

/**
 * @param {Info} info
 * @returns {Identity | undefined}
 */
export function signerIdentity(info) {
  const host = new URL(info.url).hostname;
  return findSigner() && {
    isGuest: false,
    async pubkey(signal) {
      const pubkey = await askSigner((signer) => signer.getPublicKey(), (key) => hexKey.test(key), signal);
      keep("signer", "used");
      return pubkey;
    },
    async token(verb, sha256, signal) {
      let expiration = 0;
      const tags = () => {
        expiration = now() + hour;
        return [["t", verb], ["x", sha256], ["server", host], ["expiration", String(expiration)]];
      };
      const deed = hexKey.test(sha256) ? { upload: "Upload a file to", delete: "Delete a file from" }[verb] : "Make a private link on";
      const authorization = await sign(24242, `${deed} ${host}`, tags, signal);
      return { authorization, expiration };
    },
  };
}

/** @returns {boolean} Whether asking the signer for its key is unlikely to take anyone by surprise. */
export function hasUsedSigner() {
  return Boolean(recall("signer"));
}

/** @returns {boolean} */
export function hasBeenGuest() {
  return hexKey.test(recall("guest-secret") ?? "");
}

/**
 * @param {Info} info
 * @returns {Identity | undefined}
 */
export function guestIdentity(info) {
  /** @type {(query: string, signal: AbortSignal) => Promise<Token & { pubkey: string }>} */
  const askAsGuest = (query, signal) => {
    if (!hasBeenGuest()) {
      keep("guest-secret", toHex(randomBytes(32)));
    }
    return askJSON(`_guest${query}`, { method: "POST", headers: { Authorization: `Guest ${recall("guest-secret")}` }, signal });
  };
  if (!info.guests) return undefined;
  return {
    isGuest: true,
    pubkey: async (signal) => (await askAsGuest("", signal)).pubkey,
    token: (verb, sha256, signal) => askAsGuest(`?t=${verb}&x=${sha256}`, signal),
  };
}

/**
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
 * Makes a request that the signer has signed (NIP-98).
 * @param {Info} info
 * @param {string} method
 * @param {string} path
 * @param {AbortSignal} signal
 * @returns {Promise<any>}
 */
export async function askSigned(info, method, path, signal) {
  const authorization = await sign(27235, "", () => [["u", `${info.url}/${path}`], ["method", method]], signal);
  return askJSON(path, { method, headers: { Authorization: authorization }, signal });
}
