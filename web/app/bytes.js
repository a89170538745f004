// Makes random bytes, and writes bytes as hex.

/** @type {(length: number) => Uint8Array<ArrayBuffer>} */
export const randomBytes = (length) => crypto.getRandomValues(new Uint8Array(length));

/** @type {(bytes: Uint8Array) => string} */
export const toHex = (bytes) => Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");
