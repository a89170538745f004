// Keeps values in localStorage between visits. If the browser refuses, a value lasts as long as the page.

/** @typedef {"guest-secret" | "signer" | "names" | "shares"} StorageKey */

const maxNames = 2000;
/**
 * The values that localStorage refused.
 * @type {Map<StorageKey, string>}
 */
const unsaved = new Map();

/**
 * @param {StorageKey} key
 * @returns {string | undefined}
 */
export function readStorage(key) {
  try {
    return unsaved.get(key) ?? localStorage.getItem(`drupe.${key}`) ?? undefined;
  } catch {
    return undefined;
  }
}

/**
 * @param {StorageKey} key
 * @param {string} text
 */
export function writeStorage(key, text) {
  try {
    localStorage.setItem(`drupe.${key}`, text);
    unsaved.delete(key);
  } catch {
    unsaved.set(key, text);
  }
}

/** @returns {Map<string, string>} Names of files by their hash, which the server is never told. */
export function fileNames() {
  try {
    return new Map(JSON.parse(readStorage("names") ?? "[]"));
  } catch {
    return new Map();
  }
}

/**
 * Records the name of an uploaded file. Only the newest names are kept.
 * @param {string} sha256
 * @param {string} [name] Without one, the name is forgotten.
 */
export function setFileName(sha256, name) {
  const names = fileNames();
  names.delete(sha256);
  if (name) names.set(sha256, name);
  writeStorage("names", JSON.stringify([...names].slice(-maxNames)));
}
