import assert from "node:assert/strict";
import { describe, test } from "node:test";

import { NSecSigner } from "@nostrify/nostrify";
import { BlossomUploader } from "@nostrify/nostrify/uploaders";
import { Actions, createDeleteAuth, createUploadAuth } from "blossom-client-sdk";
import { npubEncode } from "nostr-tools/nip19";
import { getToken } from "nostr-tools/nip98";
import { BlossomClient } from "nostr-tools/nipb7";
import { finalizeEvent, generateSecretKey, getPublicKey } from "nostr-tools/pure";
import { PlainKeySigner } from "nostr-tools/signer";

import { fileOf, photo, startDrupe, video } from "../harness.js";

const alice = generateSecretKey();
const stranger = generateSecretKey();
const onlyAlice = { ALLOWED_NPUBS: npubEncode(getPublicKey(alice)) };

const reachesLoopback = { UPSTREAM_ALLOW_NETS: "127.0.0.1" };

const note = (text) => fileOf(Buffer.from(text), "note.txt", "text/plain");
const hashes = (descriptors) => descriptors.map(({ sha256 }) => sha256);

async function assertBody(response, bytes) {
  assert.ok(Buffer.from(await response.arrayBuffer()).equals(bytes), "the bytes differ");
}

async function assertServes(url, { bytes, file }) {
  const whole = await fetch(url);
  assert.equal(whole.headers.get("content-type"), file.type);
  await assertBody(whole, bytes);
  const middle = bytes.length >> 1;
  for (const [range, want] of [
    ["0-1", bytes.subarray(0, 2)],
    [`${middle}-`, bytes.subarray(middle)],
    ["-100", bytes.subarray(-100)],
  ]) {
    const part = await fetch(url, { headers: { range: `bytes=${range}` } });
    assert.equal(part.status, 206);
    await assertBody(part, want);
  }
}

describe("blossom-client-sdk", () => {
  const signer = (key) => async (draft) => finalizeEvent(draft, key);
  const upload = (server, { file }, key = alice) =>
    Actions.uploadBlob(server, file, { onAuth: (_, sha256) => createUploadAuth(signer(key), sha256, { servers: [server] }) });
  const remove = (server, sha256, key = alice) =>
    Actions.deleteBlob(server, sha256, { onAuth: () => createDeleteAuth(signer(key), sha256) });

  test("uploads, has, downloads, lists and deletes", async (t) => {
    const { url } = await startDrupe(t);
    for (const media of [photo, video]) {
      assert.equal(await Actions.hasBlob(url, media.sha256), false);
      await assertServes((await upload(url, media)).url, media);
      assert.equal(await Actions.hasBlob(url, media.sha256), true);
      await assertBody(await Actions.downloadBlob(url, media.sha256), media.bytes);
    }
    assert.deepEqual(hashes(await Actions.listBlobs(url, getPublicKey(alice))), hashes([video, photo]));
    await assert.rejects(remove(url, photo.sha256, stranger), { status: 403, message: /did not upload/ });
    assert.equal(await remove(url, photo.sha256), true);
    assert.equal(await Actions.hasBlob(url, photo.sha256), false);
  });

  test("uses one token for many blobs, and deletes them while it pages", async (t) => {
    const { url } = await startDrupe(t);
    const notes = ["a", "b", "c", "d", "e"].map(note);
    const auth = await createUploadAuth(signer(alice), hashes(notes));
    for (const { file } of notes) await Actions.uploadBlob(url, file, { auth });
    const seen = [];
    for await (const page of Actions.iterateBlobs(url, getPublicKey(alice), { limit: 2 })) {
      for (const sha256 of hashes(page)) {
        seen.unshift(sha256);
        await remove(url, sha256);
      }
    }
    assert.deepEqual(seen, hashes(notes));
  });

  test("needs no key on an open server", async (t) => {
    const { url } = await startDrupe(t, { FEATURE_UPLOAD_ENABLED: "open" });
    await assertServes((await Actions.uploadBlob(url, photo.file)).url, photo);
  });

  test("is told why a large upload is refused", async (t) => {
    const { url } = await startDrupe(t, { ...onlyAlice, MAX_TOTAL_SIZE: "1" });
    await assert.rejects(upload(url, video, stranger), { status: 403, message: /allow list/ });
    await assert.rejects(upload(url, video), { code: "too_large", message: /1 MB/ });
  });

  test("mirrors from one server to another", async (t) => {
    const [first, second, guarded] = await Promise.all([startDrupe(t), startDrupe(t, reachesLoopback), startDrupe(t)]);
    const mirror = (server, blob) => Actions.mirrorBlob(server, blob, { onAuth: (_, sha256) => createUploadAuth(signer(alice), sha256) });
    const blob = await upload(first.url, video);
    await assert.rejects(mirror(guarded.url, blob), { status: 403, message: /not public/ });
    const copy = await mirror(second.url, blob);
    await first.stop();
    await assertServes(copy.url, video);
    assert.deepEqual(hashes(await Actions.listBlobs(second.url, getPublicKey(alice))), [video.sha256]);
  });

  test("uploads to several servers, by mirror where it can", async (t) => {
    const settings = [{}, { ...reachesLoopback, FEATURE_UPLOAD_ENABLED: "off", FEATURE_MIRROR_ENABLED: "public" }, {}];
    const servers = (await Promise.all(settings.map((each) => startDrupe(t, each)))).map(({ url }) => url);
    // The second time they all have it, and are asked to mirror their own URLs.
    for (const key of [alice, stranger]) {
      await Actions.multiServerUpload(servers, photo.file, { onAuth: (_, sha256) => createUploadAuth(signer(key), sha256) });
      for (const server of servers) assert.deepEqual(hashes(await Actions.listBlobs(server, getPublicKey(key))), [photo.sha256]);
    }
  });

  test("reads through an edge, which keeps the newest of what it fetched", async (t) => {
    const origin = await startDrupe(t);
    const edge = await startDrupe(t, { UPSTREAM_SERVERS: origin.url, MAX_TOTAL_FILES: "2" });
    const oldest = note("the first to be fetched");
    for (const media of [oldest, photo, video]) {
      await upload(origin.url, media);
      assert.equal(await Actions.hasBlob(edge.url, media.sha256), true);
      await assertBody(await Actions.downloadBlob(edge.url, media.sha256), media.bytes);
    }
    await origin.stop();
    await assertServes(`${edge.url}/${video.sha256}.mp4`, video);
    await assertServes(`${edge.url}/${photo.sha256}`, photo);
    assert.equal(await Actions.hasBlob(edge.url, oldest.sha256), false);
  });
});

describe("nostr-tools", () => {
  test("uploads, has, downloads, lists and deletes", async (t) => {
    const { url } = await startDrupe(t, onlyAlice);
    const client = new BlossomClient(url, new PlainKeySigner(alice));
    for (const media of [photo, video]) {
      await assert.rejects(client.check(media.sha256), /404/);
      await assertServes((await client.uploadFile(media.file)).url, media);
      await client.check(media.sha256);
      await assertBody(await client.downloadAsBlob(media.sha256), media.bytes);
    }
    assert.deepEqual(hashes(await client.list()), hashes([video, photo]));
    await client.delete(video.sha256);
    assert.deepEqual(hashes(await client.list()), hashes([photo]));
    await assert.rejects(new BlossomClient(url, new PlainKeySigner(stranger)).uploadFile(video.file), /403.*allow list/);
  });

  test("mirrors from one server to another", async (t) => {
    const servers = await Promise.all([startDrupe(t), startDrupe(t, { ...onlyAlice, ...reachesLoopback })]);
    const [first, second] = servers.map(({ url }) => new BlossomClient(url, new PlainKeySigner(alice)));
    const copy = await second.mirror((await first.uploadFile(video.file)).url);
    await servers[0].stop();
    await assertServes(copy.url, video);
    assert.deepEqual(hashes(await second.list()), [video.sha256]);
  });
});

// Its Blossom client only uploads, so another reads and deletes what it sent.
describe("@nostrify/nostrify", () => {
  test("uploads and gets its NIP-94 tags", async (t) => {
    const { url } = await startDrupe(t, onlyAlice);
    const uploader = (key) => new BlossomUploader({ servers: [url], signer: new NSecSigner(key), scopeToServer: true });
    assert.deepEqual(await uploader(alice).upload(photo.file), [
      ["url", `${url}/${photo.sha256}.jpg`],
      ["m", "image/jpeg"],
      ["x", photo.sha256],
      ["size", String(photo.bytes.length)],
      ["dim", "96x64"],
    ]);
    const [[, videoURL]] = await uploader(alice).upload(new File([video.bytes], "a file with no type"));
    await assertServes(videoURL, video);

    const reader = new BlossomClient(url, new PlainKeySigner(alice));
    assert.deepEqual(hashes(await reader.list()), hashes([video, photo]));
    await reader.delete(photo.sha256);
    await assert.rejects(reader.check(photo.sha256), /404/);
    await assert.rejects(uploader(stranger).upload(video.file), ({ errors }) => /403.*allow list/.test(errors[0].message));
  });
});

test("nostr-tools signs a report and the admin routes", async (t) => {
  const { url } = await startDrupe(t, { ...onlyAlice, FEATURE_REPORT_ENABLED: "public" });
  const admin = async (method, path) => {
    const target = `${url}/_admin/${path}`;
    const authorization = await getToken(target, method, (draft) => finalizeEvent(draft, alice), true);
    const response = await fetch(target, { method, headers: { authorization } });
    assert.equal(response.status, 200, response.headers.get("x-reason"));
    return response.json();
  };
  const blob = await new BlossomClient(url, new PlainKeySigner(alice)).uploadFile(photo.file);
  const draft = { kind: 1984, created_at: Math.floor(Date.now() / 1000), tags: [["x", photo.sha256, "spam"]], content: "☕" };
  await fetch(`${url}/report`, { method: "PUT", body: JSON.stringify(finalizeEvent(draft, stranger)) });
  assert.equal((await admin("GET", "reports"))[0].content, "☕");
  assert.equal((await admin("PUT", `blocks/${photo.sha256}?reason=it's a café`)).reason, "it's a café");
  assert.equal((await fetch(blob.url)).status, 404);
  await admin("DELETE", `blocks/${photo.sha256}`);
  await assertServes(blob.url, photo);
});
