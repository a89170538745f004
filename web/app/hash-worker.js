// A web worker that hashes each file that it is sent, and reports its progress.
import { Sha256 } from "./sha256.js";

const pieceSize = 2 << 20;
const reportMilliseconds = 100;

/** @typedef {{ done: number } | { sha256: string } | { unreadable: true }} HashReport */

/** @param {HashReport} message */
const report = (message) => self.postMessage(message);

/** @type {ReadableStreamBYOBReader | undefined} It is a global because Chromium may collect a reader that only its pending read refers to, and the read then never ends. */
let reader;

/**
 * Yields a file in pieces. It reuses one buffer where the browser allows, since fresh buffers pile up by the
 * hundred MB before they are collected.
 * @param {Blob} file
 * @returns {AsyncGenerator<Uint8Array>} Each piece is valid until the next is asked for.
 */
async function* piecesOf(file) {
  // An empty file is read too, since a folder can look like an empty file until it is read.
  if (file.size <= pieceSize) return yield new Uint8Array(await file.arrayBuffer());
  try {
    reader = file.stream().getReader({ mode: "byob" });
  } catch {
    for (let start = 0; start < file.size; start += pieceSize) yield new Uint8Array(await file.slice(start, start + pieceSize).arrayBuffer());
    return;
  }
  for (let space = new ArrayBuffer(pieceSize); ; ) {
    const { value, done } = await reader.read(new Uint8Array(space));
    if (done) return;
    yield value;
    space = value.buffer;
  }
}

/** @param {MessageEvent<Blob>} event */
self.onmessage = async ({ data: file }) => {
  const hash = new Sha256();
  let [done, reported] = [0, performance.now()];
  try {
    for await (const piece of piecesOf(file)) {
      hash.update(piece);
      done += piece.length;
      if (performance.now() - reported < reportMilliseconds) continue;
      reported = performance.now();
      report({ done });
    }
    report(done === file.size ? { sha256: hash.finish() } : { unreadable: true });
  } catch {
    report({ unreadable: true });
  }
};
