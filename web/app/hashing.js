// Hashes a file in a web worker, so that the page stays responsive.
import { abortable } from "./wait.js";

/** The error message for a file that the browser cannot read. */
export const unreadable = "The file cannot be read. It may be a folder, or have been changed or moved; choose it again.";

const workerURL = new URL("hash-worker.js", import.meta.url).href;
// The page's CSP allows one Trusted Types policy, and this policy can only give the worker's URL.
/** @type {string} */
const trustedURL =
  /** @type {any} */ (globalThis).trustedTypes?.createPolicy("hash-worker", { createScriptURL: () => workerURL }).createScriptURL("") ?? workerURL;

/** @type {Worker[]} Workers that have finished a file. They are reused, since starting one takes two requests. */
const idle = [];

/**
 * Returns a file's SHA-256 in hex. onProgress is given the number of bytes hashed so far.
 * @param {Blob} file
 * @param {(bytes: number) => void} onProgress
 * @param {AbortSignal} signal
 * @returns {Promise<string>}
 */
export async function hashFile(file, onProgress, signal) {
  signal.throwIfAborted();
  const worker = idle.pop() ?? new Worker(trustedURL, { type: "module" });
  /** @type {Promise<string>} */
  const hashing = new Promise((resolve, reject) => {
    worker.onerror = () => reject(new Error("The page could not load its hasher. Check the connection, and try again."));
    /** @param {MessageEvent<import("./hash-worker.js").HashReport>} event */
    worker.onmessage = ({ data }) => {
      if ("done" in data) onProgress(data.done);
      else if ("sha256" in data) resolve(data.sha256);
      else reject(new Error(unreadable));
    };
    worker.postMessage(file);
  });
  try {
    const sha256 = await abortable(hashing, signal);
    idle.push(worker);
    return sha256;
  } catch (error) {
    worker.terminate();
    throw error;
  }
}
