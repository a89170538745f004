// An event bus between the parts of the page.

/** @typedef {"signer-found" | "uploaded" | "upload-failed" | "deleted" | "shared"} Topic */

const bus = new EventTarget();

/**
 * Calls the listeners of a topic.
 * @param {Topic} topic
 * @param {string} [sha256]
 */
export function publish(topic, sha256) {
  bus.dispatchEvent(new CustomEvent(topic, { detail: sha256 }));
}

/**
 * Calls the listener for each event of a topic, until the signal aborts.
 * @param {Topic} topic
 * @param {(sha256?: string) => void} listener
 * @param {AbortSignal} [signal]
 */
export function subscribe(topic, listener, signal) {
  bus.addEventListener(topic, (event) => listener(/** @type {CustomEvent} */ (event).detail), { signal });
}
