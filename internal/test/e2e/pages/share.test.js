// The Share page, with the command line as its reader.
import assert from "node:assert/strict";
import { readdirSync, readFileSync, truncateSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";
import { crc32 } from "node:zlib";

import { generateSecretKey, getPublicKey } from "nostr-tools/pure";

import { fileOf, newFolder, photo, runDrupe, sample, startDrupe, video } from "../harness.js";
import { addSigner, assertAccessible, pick, plainHost, startBrowser } from "./browser.js";
import { makeLink, press, seesHeading, sharing } from "./sharing.js";

const newPage = await startBrowser(after);
const expected = /Failed to load resource/;
const row = (page, text) => page.getByRole("listitem").filter({ hasText: text });

/** Reads a zip by its directory, as unzip does. */
function entriesOf(zip) {
  const entries = {};
  for (let at = zip.readUInt32LE(zip.length - 6), left = zip.readUInt16LE(zip.length - 12); left > 0; left--) {
    const [size, nameLength, start] = [zip.readUInt32LE(at + 24), zip.readUInt16LE(at + 28), zip.readUInt32LE(at + 42)];
    const data = zip.subarray(start + 30 + nameLength).subarray(0, size);
    assert.deepEqual([zip.readUInt32LE(at), zip.readUInt32LE(start), zip.readUInt32LE(at + 16)], [0x02014b50, 0x04034b50, crc32(data)]);
    entries[zip.toString("utf8", at + 46, (at += 46 + nameLength))] = data;
  }
  return entries;
}

const drop = (page) => page.evaluate(() => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File(["for one person"], "dropped.txt"));
  document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true, cancelable: true }));
});

test("a guest's text with a passphrase opens on the command line, and no secret leaves the page", async (t) => {
  const server = await startDrupe(t, { ...sharing, FEATURE_UPLOAD_ENABLED: "off", LOG_LEVEL: "debug", ACCESS_LOG: "true" });
  const [page, secret, passphrase] = [await newPage(t), "correct horse ☕\n<b>staple</b>", "caf\u00e9 au lait"];
  let sent = "";
  page.on("request", (request) => (sent += request.url() + JSON.stringify(request.headers())));
  await page.goto(server.url);
  await page.getByRole("link", { name: "Share" }).click();
  await page.getByText("Up to 1 GB in all").waitFor();
  await press(page, "Make the link");
  await page.getByText("Type a text or choose a file first").waitFor();
  await assertAccessible(page);
  await page.getByLabel("Text").fill(secret);
  await page.getByLabel("Passphrase").fill(passphrase);
  const link = await makeLink(page);
  assert.match(link, /\/s\/[0-9a-f]{32}#[\w-]{22}$/);
  await page.getByRole("button", { name: "Copy link" }).click();
  assert.equal(await page.evaluate(() => navigator.clipboard.readText()), link);
  await row(page, "Not opened yet").waitFor();
  await assertAccessible(page);

  const kept = readdirSync(server.folder, { recursive: true, withFileTypes: true }).filter((entry) => entry.isFile())
    .map((file) => readFileSync(join(file.parentPath, file.name), "utf8"));
  assert.equal((await runDrupe(newFolder(), ["get", link], { input: "wrong\n" })).code, 4);
  assert.deepEqual(await runDrupe(newFolder(), ["get", link], { input: `${passphrase.normalize("NFD")}\r\n` }), { code: 0, stdout: secret, stderr: "" });
  await row(page, /Used.*Opened /).waitFor();

  const all = [sent, server.log(), ...kept, await page.evaluate(() => JSON.stringify(localStorage))].join();
  assert.match(all, /share opened/);
  for (const hidden of [link.split("#")[1], "correct horse", "au lait", "text/plain"]) assert.ok(!all.includes(hidden), hidden);
});

test("a signer's file keeps its name, and several go as one zip", async (t) => {
  const key = generateSecretKey();
  const { url } = await startDrupe(t, { FEATURE_SHARE_ENABLED: "allowlist", ALLOWED_NPUBS: getPublicKey(key), SHARE_MAX_TTL_DAYS: "0.5" });
  const [page, folder] = [await newPage(t), newFolder()];
  const signer = await addSigner(page, key);
  await page.goto(`${url}/#/share`);
  assert.deepEqual(await page.getByRole("option").allTextContents(), ["5 minutes", "1 hour", "12 hours"]);
  await pick(page, video);
  await page.getByLabel("Downloads").fill("2");
  await page.getByLabel("Expires after").selectOption("1 hour");
  const link = await makeLink(page);
  assert.equal(signer.signed.length, 1);
  assert.equal((await runDrupe(folder, ["get", link])).stdout, "clip.mp4\n");
  assert.ok(readFileSync(join(folder, "clip.mp4")).equals(video.bytes));
  const asMaker = { settings: { NOSTR_SECRET_KEY: Buffer.from(key).toString("hex") } };
  const status = JSON.parse((await runDrupe(folder, ["share", "--status", "--json", link], asMaker)).stdout);
  assert.deepEqual([status.downloads_left, status.opened.length, Math.round((status.expires - status.created) / 60)], [1, 1, 60]);
  assert.equal((await runDrupe(folder, ["rm", link], asMaker)).code, 0);
  await row(page, /clip.mp4.*Revoked/).waitFor();

  await press(page, "Share something else");
  const empty = fileOf(Buffer.alloc(0), photo.file.name.toUpperCase(), "");
  await pick(page, photo, video, empty);
  await press(page, "Remove clip.mp4");
  await drop(page);
  await page.getByLabel("Text").fill("see these");
  assert.equal((await runDrupe(folder, ["get", await makeLink(page)])).stdout, "files.zip\n");
  assert.deepEqual(entriesOf(readFileSync(join(folder, "files.zip"))), {
    "message.txt": Buffer.from("see these"), [photo.file.name]: photo.bytes, "CAFÉ ☕ (2).JPG": empty.bytes, "dropped.txt": Buffer.from("for one person"),
  });
  assert.deepEqual(await (await fetch(`${url}/list`)).json(), []);
});

test("on an open server, an unsigned maker revokes a link after a reload", async (t) => {
  const [{ url }, page] = [await startDrupe(t, { FEATURE_SHARE_ENABLED: "open" }), await newPage(t)];
  await page.goto(`${url}/#/share`);
  await page.getByLabel("Text").fill("never mind");
  const link = await makeLink(page);
  await page.reload();
  await press(page, "Revoke Text");
  await press(page, "Revoke");
  await row(page, /Revoked.*Never opened/).waitFor();
  assert.match((await runDrupe(newFolder(), ["get", link])).stderr, /has been revoked/);
  await press(page, "Forget Text");
  await page.getByText("Links made in this browser").waitFor({ state: "hidden" });
});

test("the page says why it cannot share, and then makes nothing public either", async (t) => {
  const settings = { FEATURE_SHARE_ENABLED: "allowlist", ALLOWED_NPUBS: getPublicKey(generateSecretKey()), FEATURE_UPLOAD_ENABLED: "public" };
  const [{ url }, page] = [await startDrupe(t, settings), await newPage(t, { expected })];
  await page.goto(`${url.replace("127.0.0.1", plainHost)}/#/share`);
  await page.getByText("only on pages that come over HTTPS").waitFor();
  await page.goto(`${url}/#/share`);
  await page.getByText("takes a Nostr signer").waitFor();
  await drop(page);
  assert.equal(await page.evaluate(() => location.hash), "#/share");

  await addSigner(page, generateSecretKey());
  await page.reload();
  await page.getByLabel("Text").fill("kept");
  await press(page, "Make the link");
  await page.getByText("not on the server's allow list").waitFor();
  assert.equal(await page.getByLabel("Text").inputValue(), "kept");
  const huge = join(newFolder(), "huge");
  writeFileSync(huge, "");
  truncateSync(huge, 2 ** 30 + 1);
  await pick(page, huge);
  await page.getByText("more than the 1 GB that this page can encrypt").waitFor();
  assert.deepEqual(await (await fetch(`${url}/list`)).json(), []);

  await page.goto((await startDrupe(t)).url);
  assert.deepEqual(await page.getByRole("navigation").getByRole("link").allTextContents(), ["Home", "My files", "Status"]);
});

test("a pasted text beats its picture, a changed file is refused, and a download under way can be revoked", async (t) => {
  const [{ url }, page, grown] = [await startDrupe(t, sharing), await newPage(t, { expected }), join(newFolder(), "grown")];
  await page.goto(`${url}/#/share`);
  await page.getByLabel("Text").focus();
  await page.evaluate((png) => navigator.clipboard.write([new ClipboardItem({
    "text/plain": new Blob(["hunter2"], { type: "text/plain" }), "image/png": new Blob([Uint8Array.from(png)], { type: "image/png" }),
  })]), [...sample("photo.png")]);
  await page.keyboard.press("ControlOrMeta+V");
  assert.equal(await page.getByLabel("Text").inputValue(), "hunter2");
  writeFileSync(grown, "");
  await pick(page, grown);
  await row(page, "0 bytes").waitFor();
  writeFileSync(grown, "more");
  utimesSync(grown, 1e9, 1e9);
  await press(page, "Make the link");
  await page.getByText("grown cannot be read").waitFor();

  await press(page, "Remove grown");
  const [link, reader] = [await makeLink(page), await newPage(t, { expected })];
  await reader.route("**/content", (route) => route.abort());
  await reader.goto(link);
  await press(reader, "Reveal");
  await row(page, /Used/).waitFor();
  await press(page, "Revoke Text");
  await press(page, "Revoke");
  await row(page, /Revoked.*Opened/).waitFor();
  await reader.unroute("**/content");
  await seesHeading(reader, "This link has been revoked");
});

test("a browser that has just started encrypts more than its first 500 MB of blobs", async (t) => {
  const [{ url }, page, large] = [await startDrupe(t, sharing), await newPage(t), join(newFolder(), "large")];
  writeFileSync(large, "");
  truncateSync(large, 520 << 20);
  await page.goto(`${url}/#/share`);
  await pick(page, large);
  await press(page, "Make the link");
  await page.getByRole("textbox", { name: "Private link" }).or(page.getByRole("alert")).waitFor({ timeout: 300_000 });
  assert.ok((await (await fetch(`${url}/_stats`)).json()).shares.bytes > 520 << 20);
});
