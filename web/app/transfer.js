// Uploads one file: hashes it, signs a token, asks what the server holds, sends the rest, and resumes after a
// break.
import { minute, size } from "./format.js";
import { hashFile, unreadable } from "./hashing.js";
import { currentIdentity } from "./identity.js";
import { missingChunks } from "./ranges.js";
import { sendBody } from "./send.js";
import { fetchOK, now, sentence, ServerError, standingOf } from "./server.js";
import { sleep } from "./wait.js";

/** @typedef {import("./server.js").Descriptor} Descriptor */
/** @typedef {{ step: "hashing" | "signing" | "sending" | "retrying", bytes: number, cause?: string }} Progress */

/**
 * A chunk is small enough that a break loses little, and large enough that the waits between chunks do not slow
 * a fast link.
 */
const defaultChunkSize = 8 << 20;
const retrySeconds = [1, 2, 4, 8, 15, 30];
const retryableStatuses = [0, 408, 429, 502, 503, 504];

/** The upload of one file, which can be resumed. */
export class Transfer {
  #info;
  #file;
  #lifetime = 0;
  #onProgress;
  #chunkSize;
  #sha256 = "";
  /** @type {import("./identity.js").Token | undefined} */
  #token;
  /** Counts the bytes that the server is known to hold. */
  #held = 0;
  /** The highest that #held has been. The count of failures is reset only when an attempt gets beyond it. */
  #mostHeld = 0;
  #failures = 0;

  /**
   * @param {import("./server.js").Info} info
   * @param {File} file
   * @param {(progress: Progress) => void} onProgress
   */
  constructor(info, file, onProgress) {
    this.#info = info;
    this.#file = file;
    this.#onProgress = onProgress;
    this.#chunkSize = Math.min(info.limits.chunk_bytes || Infinity, defaultChunkSize);
  }

  /**
   * Uploads the file, with retries, and returns its descriptor. It may be called again after a failure, and then
   * sends only what is missing.
   * @param {number} lifetime In seconds from the end of the upload, or 0 for no expiry.
   * @param {AbortSignal} signal
   * @returns {Promise<Descriptor>}
   */
  async run(lifetime, signal) {
    this.#lifetime = lifetime;
    if (!this.#sha256) {
      await this.#precheck(signal);
      this.#onProgress({ step: "hashing", bytes: 0 });
      this.#sha256 = await hashFile(this.#file, (bytes) => this.#onProgress({ step: "hashing", bytes }), signal);
    }
    this.#token = undefined; // the signer may have been switched to another key
    for (this.#failures = 0; ; ) {
      try {
        return await this.#attempt(signal);
      } catch (error) {
        if (!(error instanceof ServerError) || !retryableStatuses.includes(error.status)) throw error;
        // A browser reports a file that has changed as a network error.
        await this.#file.slice(0, 1).arrayBuffer().catch(() => Promise.reject(new Error(unreadable)));
        const pause = retrySeconds[this.#failures++];
        if (!pause) throw error;
        this.#onProgress({ step: "retrying", bytes: this.#held, cause: error.message });
        await sleep(Math.max(pause, Math.min(Number(error.header("Retry-After")) || 0, minute)), signal);
      }
    }
  }

  /**
   * Throws if the server would refuse the file for its size or its uploader, which spares the user the hashing of
   * a large file.
   * @param {AbortSignal} signal
   */
  async #precheck(signal) {
    const limit = this.#info.limits.upload_bytes;
    if (limit && this.#file.size > limit) throw new Error(`The file is larger than this server's limit of ${size(limit)}.`);
    const identity = currentIdentity(this.#info);
    if (!identity || this.#file.size <= defaultChunkSize || !["allowlist", "wot"].includes(this.#info.upload)) return;
    this.#onProgress({ step: "signing", bytes: 0 });
    const standing = await standingOf(await identity.pubkey(signal), signal);
    if (!standing.may_upload && standing.reason !== "pending") throw new Error(sentence(standing.message));
  }

  /**
   * Returns the headers of every upload request. It signs a new token if there is none, or it expires within a
   * minute.
   * @param {AbortSignal} signal
   * @returns {Promise<Record<string, string>>}
   */
  async #headers(signal) {
    const identity = currentIdentity(this.#info);
    if (identity && (this.#token?.expiration ?? 0) < now() + minute) {
      if (!identity.isGuest) this.#onProgress({ step: "signing", bytes: this.#held });
      this.#token = await identity.token("upload", this.#sha256, signal);
    }
    return {
      "X-SHA-256": this.#sha256,
      ...(this.#token && { Authorization: this.#token.authorization }),
      ...(this.#lifetime > 0 && { "X-Expiration": String(now() + this.#lifetime) }),
    };
  }

  /**
   * Sends what the server lacks, in one PUT or in chunks, and returns the descriptor.
   * @param {AbortSignal} signal
   * @returns {Promise<Descriptor>}
   */
  async #attempt(signal) {
    const file = this.#file;
    const type = file.type || "application/octet-stream";
    const held = await this.#fetchHeldRanges(signal);
    const whole = !held && file.size <= this.#chunkSize;
    const parts = whole ? [[0, file.size]] : [...missingChunks(held, file.size, this.#chunkSize)];
    this.#held = parts.reduce((rest, [start, end]) => rest - (end - start), file.size);
    for (const [start, end] of parts) {
      const headers = await this.#headers(signal);
      Object.assign(headers, whole ? { "Content-Type": type } : {
        "Content-Type": "application/octet-stream", "Upload-Type": type, "Upload-Length": String(file.size), "Upload-Offset": String(start),
        ...(this.#lifetime === 0 && { "Upload-Expiration": "none" }), // or the expiry of an earlier attempt would stay
      });
      /** @param {number} bytes */
      const onProgress = (bytes) => this.#onProgress({ step: "sending", bytes: this.#held + bytes });
      onProgress(0);
      const descriptor = await sendBody({ method: whole ? "PUT" : "PATCH", path: "upload", headers, body: file.slice(start, end) },
        (answer) => answer?.sha256 === headers["X-SHA-256"], onProgress, signal);
      if (descriptor) return descriptor;
      this.#held += end - start;
      if (this.#held > this.#mostHeld) [this.#mostHeld, this.#failures] = [this.#held, 0];
    }
    throw new ServerError(503, () => "the server has dropped the earlier part of this upload");
  }

  /**
   * Returns the byte ranges that the server holds of this upload, or null. If the server would refuse the upload,
   * this throws before any of the file is sent.
   * @param {AbortSignal} signal
   * @returns {Promise<string | null>}
   */
  async #fetchHeldRanges(signal) {
    const headers = { ...(await this.#headers(signal)), "X-Content-Length": String(this.#file.size) };
    try {
      return (await fetchOK("upload", { method: "HEAD", headers, signal })).headers.get("Upload-Ranges");
    } catch (error) {
      // A disk with no room for the whole may have room for the rest.
      const held = error instanceof ServerError && error.status === 507 && error.header("Upload-Ranges");
      if (held) return held;
      throw error;
    }
  }
}
