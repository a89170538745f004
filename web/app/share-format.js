// The keys and the envelope of a private link. docs/private-links.md describes them.
import { randomBytes, toHex } from "./bytes.js";
import { DamageError, decrypt, encrypt, hkdf } from "./records.js";

/** @typedef {import("./records.js").Bytes} Bytes */
/** @typedef {import("./records.js").Source} Source */
/** @typedef {{ name?: string, type: string }} Label The content's name and type. The link's maker chose both, so a reader must trust neither. */
/** @typedef {{ proof: string, content: Bytes }} Unlocked The proof that claims a download, and the key of the content. */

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

/** The most bytes that a page shares or opens, since the browser must hold all of them. */
export const pageLimit = 2 ** 30;
export const maxDownloads = 1000;
export const needsSecureContext = "Browsers encrypt only on pages that come over HTTPS, or from localhost.";

const passphraseIterations = 600_000;
const maxLabelSize = 4 << 10;

/**
 * Encodes bytes as base64url with no padding.
 * @type {(bytes: Uint8Array) => string}
 */
export const toText = (bytes) => btoa(String.fromCharCode(...bytes)).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");

/**
 * Returns a link's key, or nothing if the text is not one.
 * @param {string} text What follows a link's #, perhaps with the full stop or bracket that was copied along.
 * @returns {Bytes | undefined}
 */
export function parseKey(text) {
  const key = /^([\w-]{21}[AQgw])(?:[=.,;:!?)\]']|%3E|%22)*$/.exec(text)?.[1];
  return key ? Uint8Array.from(atob(key.replaceAll("-", "+").replaceAll("_", "/")), (letter) => letter.charCodeAt(0)) : undefined;
}

/**
 * Returns a share's id: the first 16 bytes of the SHA-256 of its receipt, in hex.
 * @param {Bytes} receipt
 * @returns {Promise<string>}
 */
export async function idOf(receipt) {
  return toHex(new Uint8Array(await crypto.subtle.digest("SHA-256", receipt), 0, 16));
}

/**
 * Derives a secret for one purpose from key material.
 * @type {(material: Bytes, purpose: string, length?: number) => Promise<Bytes>}
 */
const derive = (material, purpose, length = 32) => hkdf(material, new Uint8Array(), `drupe share 1 ${purpose}`, length);

/**
 * Returns the Share-Access value, which shows the server that a reader has the link's key.
 * @type {(key: Bytes) => Promise<string>}
 */
export const accessOf = async (key) => toText(await derive(key, "access"));

/**
 * Derives the proof and the content key from the link's key and the passphrase.
 * @param {Bytes} key
 * @param {string} passphrase Empty for none.
 * @returns {Promise<Unlocked>}
 */
export async function unlock(key, passphrase) {
  let material = key;
  if (passphrase) {
    const typed = await crypto.subtle.importKey("raw", new TextEncoder().encode(passphrase.normalize("NFC")), "PBKDF2", false, ["deriveBits"]);
    const stretching = { name: "PBKDF2", hash: "SHA-256", salt: await derive(key, "salt", 16), iterations: passphraseIterations };
    material = Uint8Array.of(...key, ...new Uint8Array(await crypto.subtle.deriveBits(stretching, typed, 256)));
  }
  return { proof: toText(await derive(material, "proof")), content: await derive(material, "content") };
}

/** The error for a share that the browser has no room to hold. */
export class NoRoomError extends Error {
  constructor() {
    super("This browser has no room for so much. The drupe command takes any size.");
  }
}

/**
 * Collects chunks into a Blob. It goes through a Response, which a browser may keep on disk. Blobs that are put
 * together by hand are limited to 500 MB in a Chromium that has just started.
 * @param {AsyncIterator<Bytes>} chunks
 * @returns {Promise<Blob>}
 */
function collectBlob(chunks) {
  /** @type {unknown} */
  let failure = new NoRoomError();
  const stream = new ReadableStream({
    async pull(controller) {
      const { done, value } = await chunks.next().catch((error) => Promise.reject((failure = error))); // the response would hide it
      if (done) controller.close();
      else controller.enqueue(value);
    },
  });
  return new Response(stream).blob().catch(() => Promise.reject(failure));
}

/**
 * Encrypts a label and the content that follows it.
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
  return collectBlob(encrypt(plain(), keys.content, { salt: randomBytes(16), recordSize: 64 << 10, padTo: 1 << 10 }));
}

/**
 * Decrypts what seal made, and returns the label and the content.
 * @param {Unlocked} keys
 * @param {Source} sealed
 * @returns {Promise<{ label: Required<Label>, content: Blob }>}
 */
export async function open(keys, sealed) {
  const plain = await collectBlob(decrypt(sealed, keys.content));
  const head = new Uint8Array(await plain.slice(0, maxLabelSize).arrayBuffer());
  const end = head.indexOf("\n".charCodeAt(0));
  try {
    const { name = "", type = "" } = JSON.parse(new TextDecoder().decode(head.subarray(0, Math.max(end, 0))));
    return { label: { name: String(name), type: String(type) }, content: plain.slice(end + 1) };
  } catch {
    throw new DamageError("it does not begin with a label");
  }
}
