// Hashes the file that it is sent, and reports how far it has got.
import { Sha256 } from "./sha256.js";

const pieceSize = 4 << 20;

/** @typedef {{ done: number } | { sha256: string } | { unreadable: true }} HashReport */

/** @param {HashReport} message */
const report = (message) => self.postMessage(message);

/** @param {MessageEvent<Blob>} event */
self.onmessage = async ({ data: file }) => {
  const hash = new Sha256();
  /** @param {number} start */
  const read = (start) => file.slice(start, start + pieceSize).arrayBuffer();
  try {
    for (let done = 0, next = read(0); ; report({ done })) {
      const piece = new Uint8Array(await next);
      if (piece.length !== Math.min(pieceSize, file.size - done)) return report({ unreadable: true });
      done += piece.length;
      if (done < file.size) next = read(done); // while this one is hashed
      hash.update(piece);
      if (done === file.size) return report({ sha256: hash.finish() });
    }
  } catch {
    report({ unreadable: true });
  }
};
