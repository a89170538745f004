// Hashes a file off the page's thread.

export const unreadable = "The file cannot be read. It may be a folder, or have been changed or moved; choose it again.";

const workerURL = new URL("hash-worker.js", import.meta.url).href;
// The page's policy allows one maker of script URLs, and this one can make no other.
/** @type {string} */
const trustedURL =
  /** @type {any} */ (globalThis).trustedTypes?.createPolicy("hash-worker", { createScriptURL: () => workerURL }).createScriptURL("") ?? workerURL;

/**
 * @param {Blob} file
 * @param {(bytes: number) => void} onProgress
 * @param {AbortSignal} signal
 * @returns {Promise<string>}
 */
export async function hashFile(file, onProgress, signal) {
  signal.throwIfAborted();
  const worker = new Worker(trustedURL, { type: "module" });
  try {
    return await new Promise((resolve, reject) => {
      signal.addEventListener("abort", () => reject(signal.reason));
      worker.onerror = () => reject(new Error("The page could not load its hasher. Check the connection, and try again."));
      /** @param {MessageEvent<import("./hash-worker.js").HashReport>} event */
      worker.onmessage = ({ data }) => {
        if ("done" in data) onProgress(data.done);
        else if ("sha256" in data) resolve(data.sha256);
        else reject(new Error(unreadable));
      };
      worker.postMessage(file);
    });
  } finally {
    worker.terminate();
  }
}
