// Makes a private link: asks the server, encrypts, and sends.
import { randomBytes } from "./bytes.js";
import { sharingIdentity } from "./identity.js";
import { sendBody } from "./send.js";
import { fetchOK } from "./server.js";
import { accessOf, idOf, seal, toText, unlock } from "./share-format.js";
import { slicesOf, zip } from "./zip.js";

/** @typedef {import("./share-format.js").Status} Status */
/** @typedef {{ text: string, files: File[], lifetime: number, downloads: number, passphrase: string }} ShareOptions */

/**
 * Returns what to encrypt: the text or the one file as it is, or else a zip of everything. size is that of the
 * files alone.
 * @param {ShareOptions} options
 * @returns {{ label: import("./share-format.js").Label, content: AsyncIterable<Uint8Array>, size: number }}
 */
function payloadOf({ text, files }) {
  const all = text ? [new File([text], "message.txt"), ...files] : files;
  const size = all.reduce((sum, file) => sum + file.size, 0);
  if (all.length > 1) return { label: { name: "files.zip", type: "application/zip" }, content: zip(all), size };
  const label = text ? { type: "text/plain; charset=utf-8" } : { name: all[0].name, type: all[0].type || "application/octet-stream" };
  return { label, content: slicesOf(all[0]), size };
}

/**
 * Checks that the server will take the share, and then encrypts and uploads it. The receipt in the result lets
 * its holder see the link's status and revoke it.
 * @param {import("./server.js").Info} info
 * @param {ShareOptions} options
 * @param {(step: string, fraction?: number) => void} onProgress
 * @param {AbortSignal} signal
 * @returns {Promise<{ id: string, link: string, receipt: string, status: Status }>}
 */
export async function makeShare(info, options, onProgress, signal) {
  const [key, receiptBytes, { label, content, size }] = [randomBytes(16), randomBytes(32), payloadOf(options)];
  const [id, receipt, identity] = [await idOf(receiptBytes), toText(receiptBytes), sharingIdentity(info)];
  onProgress(identity && !identity.isGuest ? "Waiting for your signer" : "Preparing");
  const keys = await unlock(key, options.passphrase);
  const terms = {
    "Share-Receipt": receipt, "Share-Access": await accessOf(key), "Share-Proof": keys.proof,
    "Share-Lifetime": String(options.lifetime), "Share-Downloads": String(options.downloads), "Share-Passphrase": String(Boolean(options.passphrase)),
  };
  /** @type {import("./identity.js").Token | undefined} */
  let token;
  /** @returns {Promise<Record<string, string>>} */
  const signedTerms = async () => {
    if (!token || identity?.isGuest) token = await identity?.token("upload", id, signal); // a guest's token expires soon, and needs no prompt
    return token ? { ...terms, Authorization: token.authorization } : terms;
  };
  await fetchOK(`s/${id}/upload`, { method: "HEAD", headers: { ...(await signedTerms()), "X-Content-Length": String(size) }, signal });

  async function* withProgress() {
    let done = 0;
    for await (const bytes of content) {
      signal.throwIfAborted();
      onProgress("Encrypting", (done += bytes.length) / size);
      yield bytes;
    }
  }
  const body = await seal(keys, label, withProgress());
  try {
    /** @type {Status} */
    const status = await sendBody({ method: "PUT", path: `s/${id}/upload`, headers: await signedTerms(), body },
      (answer) => answer?.size === body.size, (sent) => onProgress("Sending", sent / body.size), signal);
    return { id, receipt, status, link: `${status.url}#${toText(key)}` };
  } catch (error) {
    if (signal.aborted) fetchOK(`s/${id}`, { method: "DELETE", headers: { "Share-Receipt": receipt } }).catch(() => {}); // it may have been made all the same
    throw error;
  }
}
