// What one part of the page tells the others.

/** @typedef {"signer-found" | "uploaded" | "upload-failed" | "deleted" | "shared"} Topic */

const board = new EventTarget();

/**
 * @param {Topic} topic
 * @param {string} [sha256]
 */
export function tell(topic, sha256) {
  board.dispatchEvent(new CustomEvent(topic, { detail: sha256 }));
}

/**
 * @param {Topic} topic
 * @param {(sha256?: string) => void} listener
 * @param {AbortSignal} [signal]
 */
export function onNews(topic, listener, signal) {
  board.addEventListener(topic, (event) => listener(/** @type {CustomEvent} */ (event).detail), { signal });
}
