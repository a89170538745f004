// Makes a private link: asks the server, encrypts, and sends.
import { randomBytes } from "./bytes.js";
import { sharingIdentity } from "./identity.js";
import { sendBody } from "./send.js";
import { ask } from "./server.js";
import { accessOf, idOf, seal, toText, unlock } from "./share-format.js";
import { slicesOf, zip } from "./zip.js";

/** @typedef {import("./share-format.js").Status} Status */
/** @typedef {{ text: string, files: File[], lifetime: number, downloads: number, passphrase: string }} Offer */

/**
 * @param {Offer} offer
 * @returns {{ label: import("./share-format.js").Label, content: AsyncIterable<Uint8Array>, size: number }}
 */
function parcelOf({ text, files }) {
  const all = text ? [new File([text], "message.txt"), ...files] : files;
  const size = all.reduce((sum, file) => sum + file.size, 0);
  if (all.length > 1) return { label: { name: "files.zip", type: "application/zip" }, content: zip(all), size };
  const label = text ? { type: "text/plain; charset=utf-8" } : { name: all[0].name, type: all[0].type || "application/octet-stream" };
  return { label, content: slicesOf(all[0]), size };
}

/**
 * @param {import("./server.js").Info} info
 * @param {Offer} offer
 * @param {(step: string, fraction?: number) => void} onProgress
 * @param {AbortSignal} signal
 * @returns {Promise<{ id: string, link: string, receipt: string, status: Status }>}
 */
export async function makeShare(info, offer, onProgress, signal) {
  const [key, receiptBytes, { label, content, size }] = [randomBytes(16), randomBytes(32), parcelOf(offer)];
  const [id, receipt, identity] = [await idOf(receiptBytes), toText(receiptBytes), sharingIdentity(info)];
  onProgress(identity && !identity.isGuest ? "Waiting for your signer" : "Preparing");
  const keys = await unlock(key, offer.passphrase);
  const terms = {
    "Share-Receipt": receipt, "Share-Access": await accessOf(key), "Share-Proof": keys.proof,
    "Share-Lifetime": String(offer.lifetime), "Share-Downloads": String(offer.downloads), "Share-Passphrase": String(Boolean(offer.passphrase)),
  };
  /** @type {import("./identity.js").Token | undefined} */
  let token;
  /** @returns {Promise<Record<string, string>>} */
  const signedTerms = async () => {
    if (!token || identity?.isGuest) token = await identity?.token("upload", id, signal); // a guest's is short, and costs no question
    return token ? { ...terms, Authorization: token.authorization } : terms;
  };
  await ask(`s/${id}/upload`, { method: "HEAD", headers: { ...(await signedTerms()), "X-Content-Length": String(size) }, signal });

  async function* watched() {
    let done = 0;
    for await (const bytes of content) {
      signal.throwIfAborted();
      onProgress("Encrypting", (done += bytes.length) / size);
      yield bytes;
    }
  }
  const body = await seal(keys, label, watched());
  try {
    /** @type {Status} */
    const status = await sendBody({ method: "PUT", path: `s/${id}/upload`, headers: await signedTerms(), body },
      (answer) => answer?.size === body.size, (sent) => onProgress("Sending", sent / body.size), signal);
    return { id, receipt, status, link: `${status.url}#${toText(key)}` };
  } catch (error) {
    if (signal.aborted) ask(`s/${id}`, { method: "DELETE", headers: { "Share-Receipt": receipt } }).catch(() => {}); // it may have been made all the same
    throw error;
  }
}
