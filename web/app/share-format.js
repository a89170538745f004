// The keys and the envelope of a private link. docs/private-links.md describes them.
import { DamageError, decrypt, encrypt, expand } from "./records.js";

/** @typedef {import("./records.js").Bytes} Bytes */
/** @typedef {import("./records.js").Source} Source */
/** @typedef {{ name?: string, type: string }} Label It is the maker's word, so a reader must trust neither field. */
/** @typedef {{ proof: string, content: Bytes }} Unlocked */

/**
 * @typedef {object} Status What the server says of a share.
 * @property {string} url
 * @property {"open" | "used" | "expired" | "revoked" | "locked"} state
 * @property {number} size
 * @property {number} created
 * @property {number} expires
 * @property {number} [ended]
 * @property {number} downloads
 * @property {number} downloads_left
 * @property {boolean} passphrase
 * @property {number} tries_left
 * @property {number[]} [opened]
 * @property {boolean} [resumable]
 */

/** The most that a page makes or opens, since the browser must hold all of it. */
export const pageLimit = 2 ** 30;
export const maxDownloads = 1000;
export const needsSecureContext = "Browsers encrypt only on pages that come over HTTPS, or from localhost.";

const passphraseRounds = 600_000;
const maxLabelSize = 4 << 10;
// Pieces of this size are handed to the browser, which may keep them on disk.
const pieceSize = 8 << 20;

/** @type {(length: number) => Bytes} */
export const randomBytes = (length) => crypto.getRandomValues(new Uint8Array(length));

/** @type {(bytes: Uint8Array) => string} */
export const toText = (bytes) => btoa(String.fromCharCode(...bytes)).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");

/**
 * @param {string} text What follows a link's #, perhaps with the full stop or bracket that was copied along.
 * @returns {Bytes | undefined}
 */
export function parseKey(text) {
  const key = /^([\w-]{21}[AQgw])(?:[=.,;:!?)\]']|%3E|%22)*$/.exec(text)?.[1];
  return key ? Uint8Array.from(atob(key.replaceAll("-", "+").replaceAll("_", "/")), (letter) => letter.charCodeAt(0)) : undefined;
}

/**
 * @param {Bytes} receipt
 * @returns {Promise<string>}
 */
export async function idOf(receipt) {
  return Array.from(new Uint8Array(await crypto.subtle.digest("SHA-256", receipt), 0, 16), (byte) => byte.toString(16).padStart(2, "0")).join("");
}

/** @type {(material: Bytes, purpose: string, length?: number) => Promise<Bytes>} */
const derive = (material, purpose, length = 32) => expand(material, new Uint8Array(), `drupe share 1 ${purpose}`, length);

/** @type {(key: Bytes) => Promise<string>} */
export const accessOf = async (key) => toText(await derive(key, "access"));

/**
 * @param {Bytes} key
 * @param {string} passphrase Empty for none.
 * @returns {Promise<Unlocked>}
 */
export async function unlock(key, passphrase) {
  let material = key;
  if (passphrase) {
    const typed = await crypto.subtle.importKey("raw", new TextEncoder().encode(passphrase.normalize("NFC")), "PBKDF2", false, ["deriveBits"]);
    const stretching = { name: "PBKDF2", hash: "SHA-256", salt: await derive(key, "salt", 16), iterations: passphraseRounds };
    material = Uint8Array.of(...key, ...new Uint8Array(await crypto.subtle.deriveBits(stretching, typed, 256)));
  }
  return { proof: toText(await derive(material, "proof")), content: await derive(material, "content") };
}

/**
 * @param {AsyncIterable<Bytes>} chunks
 * @returns {Promise<Blob>}
 */
async function gather(chunks) {
  /** @type {Blob[]} */
  const pieces = [];
  /** @type {Bytes[]} */
  let loose = [];
  let looseSize = 0;
  const handOver = async () => {
    pieces.push(new Blob(loose));
    [loose, looseSize] = [[], 0];
    // A piece that the browser had no room for fails only when it is read.
    await pieces.at(-1)?.slice(-1).arrayBuffer().catch(() => {
      throw new Error("This browser has no room for so much. The drupe command takes any size.");
    });
  };
  for await (const chunk of chunks) {
    loose.push(chunk);
    if ((looseSize += chunk.length) >= pieceSize) await handOver();
  }
  await handOver();
  return new Blob(pieces);
}

/**
 * @param {Unlocked} keys
 * @param {Label} label
 * @param {Source} content
 * @returns {Promise<Blob>}
 */
export function seal(keys, label, content) {
  async function* plain() {
    yield new TextEncoder().encode(`${JSON.stringify(label)}\n`);
    yield* content;
  }
  // The padding hides the length of a password.
  return gather(encrypt(plain(), keys.content, { salt: randomBytes(16), recordSize: 64 << 10, padTo: 1 << 10 }));
}

/**
 * @param {Unlocked} keys
 * @param {Source} sealed
 * @returns {Promise<{ label: Required<Label>, content: Blob }>}
 */
export async function open(keys, sealed) {
  const plain = await gather(decrypt(sealed, keys.content));
  const head = new Uint8Array(await plain.slice(0, maxLabelSize).arrayBuffer());
  const end = head.indexOf("\n".charCodeAt(0));
  try {
    const { name = "", type = "" } = JSON.parse(new TextDecoder().decode(head.subarray(0, Math.max(end, 0))));
    return { label: { name: String(name), type: String(type) }, content: plain.slice(end + 1) };
  } catch {
    throw new DamageError("it does not begin with a label");
  }
}
