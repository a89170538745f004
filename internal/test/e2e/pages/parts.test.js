// The pages' pure functions, outside a browser.
import assert from "node:assert/strict";
import { createHash } from "node:crypto";
import { test } from "node:test";

import { npubEncode } from "nostr-tools/nip19";

import { duration, size } from "../../../../web/app/format.js";
import { History } from "../../../../web/app/history.js";
import { npub } from "../../../../web/app/npub.js";
import { missingChunks } from "../../../../web/app/ranges.js";
import { linksOf, parseReference } from "../../../../web/app/reference.js";
import { Sha256 } from "../../../../web/app/sha256.js";

const seeded = (seed, length) => createHash("shake128", { outputLength: length }).update(String(seed)).digest();
const sha256 = (bytes) => createHash("sha256").update(bytes).digest("hex");

test("SHA-256 agrees with OpenSSL at every length, however the bytes are cut", () => {
  for (let length = 0; length < 400; length++) {
    const bytes = seeded(length, length);
    const [first, second] = [...seeded(`cuts ${length}`, 2)].map((byte) => byte % (length + 1)).sort((a, b) => a - b);
    const hash = new Sha256();
    for (const piece of [bytes.subarray(0, first), bytes.subarray(first, second), bytes.subarray(second)]) hash.update(piece);
    assert.equal(hash.finish(), sha256(bytes), `${length} bytes cut at ${first} and ${second}`);
  }
});

test("SHA-256 counts past 32 bits of length", () => {
  const [piece, ours, theirs] = [seeded(1, (1 << 20) + 1), new Sha256(), createHash("sha256")];
  for (let i = 0; i < 513; i++) for (const hash of [ours, theirs]) hash.update(piece);
  assert.equal(ours.finish(), theirs.digest("hex"));
});

test("npub agrees with nostr-tools", () => {
  for (const key of ["0".repeat(64), "f".repeat(64), ...Array.from({ length: 100 }, (_, i) => sha256(String(i)))]) assert.equal(npub(key), npubEncode(key));
});

test("chunks cover just what the server lacks", () => {
  const chunks = (held) => [...missingChunks(held, 25, 10)].join(" ");
  assert.equal(chunks(null), "0,10 10,20 20,25");
  assert.equal(chunks("0-9"), "10,20 20,25");
  assert.equal(chunks("0-2,15-17"), "3,13 13,15 18,25");
  assert.equal(chunks("5-24"), "0,5");
});

test("a blob is named in all the ways that people paste", () => {
  const hash = sha256("");
  const links = (text) => linksOf(parseReference(text)).map(String);
  for (const text of [hash, ` ${hash.toUpperCase()}\n`, `"${hash}"`, `/${hash}`, `blossom:${hash}.bin`, `BLOSSOM://${hash}.tar.gz`, `<https://a.example/${hash}.png#x>`]) {
    assert.equal(parseReference(text)?.sha256, hash, text);
  }
  for (const text of ["", "blossom:", hash.slice(1), `${hash}0`, `https://a.example/${hash}/other.png`, `https://a.example/?x=${hash}`]) {
    assert.equal(parseReference(text), undefined, text);
  }
  assert.deepEqual(parseReference(`blossom:${hash}.PDF?xs=a.example&as=k1&xs=http://b.example:81&as=k2&sz=12`),
    { sha256: hash, extension: ".pdf", servers: ["a.example", "http://b.example:81"], authors: ["k1", "k2"], size: 12 });
  assert.deepEqual(links(`https://user:secret@a.example/i/${hash}.jpg?xs=b.example`), [`https://a.example/i/${hash}.jpg`, `https://b.example/${hash}.jpg`]);
  assert.deepEqual(links(`blossom:${hash}.bin?xs=javascript://a.example/%0Aalert(1)&xs=javascript:alert(1)&xs=file:///etc`), []);
  assert.deepEqual(links(`blossom:${hash}.png?xs=https://a.example/${hash}.png`), [`https://a.example/${hash}.png`]);
  assert.deepEqual(parseReference(`blossom:${hash}.bin?xs=https://user:secret@a.example`).servers, []);
});

test("sizes and times read well", () => {
  assert.deepEqual([0, 1, 1023, 1024, 1536 << 10, 2 ** 20 - 1, 5 * 2 ** 40].map(size), ["0 bytes", "1 byte", "1,023 bytes", "1 KB", "1.5 MB", "1 MB", "5 TB"]);
  assert.deepEqual([-1, 1, 59, 90, 3599, 86399, 7 * 86400 - 5, 365 * 86400].map(duration),
    ["0 seconds", "1 second", "59 seconds", "1.5 minutes", "1 hour", "1 day", "7 days", "365 days"]);
});

test("the charts break at a restart or a pause, and show no rate for it", () => {
  const history = new History();
  for (const [time, sent, hits, misses] of [[0, 0, 0, 0], [2, 200, 3, 1], [4, 10, 0, 0], [6, 10, 0, 0], [60, 9000, 5, 5], [62, 9400, 6, 5]]) {
    history.add({ traffic: { sent_bytes: sent, received_bytes: 0 }, cache: { hits, misses }, uptime_seconds: time }, time);
  }
  assert.deepEqual(history.points.map(({ time, sent, hitRatio, afterGap }) => [time, sent, hitRatio, afterGap]), [[2, 100, 0.75, true], [6, 0, undefined, true], [62, 200, 1, true]]);
});
