// What the browser keeps between visits. Where it may keep nothing, that lasts as long as the page.

/** @typedef {"guest-secret" | "signer" | "names" | "shares"} Slot */

const maxNames = 2000;
/** @type {Map<Slot, string>} */
const unsaved = new Map();

/**
 * @param {Slot} slot
 * @returns {string | undefined}
 */
export function recall(slot) {
  try {
    return unsaved.get(slot) ?? localStorage.getItem(`drupe.${slot}`) ?? undefined;
  } catch {
    return undefined;
  }
}

/**
 * @param {Slot} slot
 * @param {string} text
 */
export function keep(slot, text) {
  try {
    localStorage.setItem(`drupe.${slot}`, text);
    unsaved.delete(slot);
  } catch {
    unsaved.set(slot, text);
  }
}

/** @returns {Map<string, string>} Names of files by their hash, which the server is never told. */
export function fileNames() {
  try {
    return new Map(JSON.parse(recall("names") ?? "[]"));
  } catch {
    return new Map();
  }
}

/**
 * @param {string} sha256
 * @param {string} [name] Without one, the name is forgotten.
 */
export function nameFile(sha256, name) {
  const names = fileNames();
  names.delete(sha256);
  if (name) names.set(sha256, name);
  keep("names", JSON.stringify([...names].slice(-maxNames)));
}
