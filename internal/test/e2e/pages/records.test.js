// The pages' side of the share format, outside a browser.
import assert from "node:assert/strict";
import { createHash, hkdfSync, pbkdf2Sync } from "node:crypto";
import { buffer } from "node:stream/consumers";
import { test } from "node:test";

import { DamageError, decrypt, encrypt } from "../../../../web/app/records.js";
import { accessOf, parseKey, toText, unlock } from "../../../../web/app/share-format.js";

const bytes = (text) => Buffer.from(text, "base64url");
const seeded = (seed, length) => createHash("shake128", { outputLength: length }).update(String(seed)).digest();
const layout = { salt: seeded("salt", 16), recordSize: 25, padTo: 1 };
const material = seeded("key", 32);

test("the examples of RFC 8188", async () => {
  const [key, sealed] = [bytes("yqdlZ-tYemfogSmv7Ws5PQ"), bytes("I1BsxtFttlv3u_Oo94xnmwAAEAAA-NAVub2qFgBEuQKRapoZu-IxkIva3MEB1PD-ly8Thjg")];
  const walrus = Buffer.from("I am the walrus");
  assert.deepEqual(await buffer(decrypt([sealed], key)), walrus);
  assert.deepEqual(await buffer(encrypt([walrus], key, { salt: sealed.subarray(0, 16), recordSize: 4096, padTo: 1 })), sealed);
  const two = bytes("uNCkWiNYzKTnBN9ji3-qWAAAABkCYTHOG8chz_gnvgOqdGYovxyjuqRyJFjEDyoF1Fvkj6hQPdPHI51OEUKEpgz3SsLWIqS_uA");
  assert.deepEqual(await buffer(decrypt([...two].map((byte) => Uint8Array.of(byte)), bytes("BO3ZVPxUlnLORbVGMpbT1Q"))), walrus);
});

test("every length comes back, also with zeros at its end", async () => {
  for (let length = 0; length < 40; length++) {
    for (const plain of [seeded(length, length), Buffer.alloc(length)]) {
      assert.deepEqual(await buffer(decrypt(encrypt([plain], material, { ...layout, padTo: 5 }), material)), plain);
    }
  }
});

test("any cut, swap, change or addition is detected", async () => {
  const sealed = await buffer(encrypt([seeded("plain", 32)], material, layout));
  const record = (i) => sealed.subarray(21 + 25 * i, 21 + 25 * (i + 1));
  const joined = (...order) => Buffer.concat([sealed.subarray(0, 21), ...order.map(record)]);
  assert.deepEqual(joined(0, 1, 2, 3), sealed);
  const spoilt = [joined(1, 0, 2, 3), joined(0, 2, 3), joined(0, 1, 2, 3, 3), joined(3)];
  for (let i = 0; i < sealed.length; i++) spoilt.push(sealed.subarray(0, i), sealed.map((byte, at) => (at === i ? byte ^ 1 : byte)));
  for (const one of spoilt) await assert.rejects(buffer(decrypt([one], material)), DamageError);
});

test("the keys are derived as the manual says", async () => {
  const key = seeded("link", 16);
  const derive = (from, purpose, length = 32) => Buffer.from(hkdfSync("sha256", from, "", `drupe share 1 ${purpose}`, length));
  const mixed = Buffer.concat([key, pbkdf2Sync("caf\u00e9", derive(key, "salt", 16), 600_000, 32, "sha256")]);
  const keys = await unlock(key, "cafe\u0301");
  assert.deepEqual([bytes(await accessOf(key)), bytes(keys.proof), Buffer.from(keys.content)], [derive(key, "access"), derive(mixed, "proof"), derive(mixed, "content")]);
  for (const ending of ["", ".", ")", "=="]) assert.deepEqual(Buffer.from(parseKey(toText(key) + ending)), key);
  for (const wrong of ["", toText(key).slice(1), `${toText(key)}A`]) assert.equal(parseKey(wrong), undefined);
});
