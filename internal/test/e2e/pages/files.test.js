import assert from "node:assert/strict";
import { after, test } from "node:test";

import { generateSecretKey, getPublicKey } from "nostr-tools/pure";

import { fileOf, photo, sample, startDrupe } from "../harness.js";
import { addSigner, assertAccessible, linkOf, pick, startBrowser } from "./browser.js";
import { generated, put, startProxy } from "./fixtures.js";

const newPage = await startBrowser(after);
const alice = generateSecretKey();
const note = (i) => fileOf(Buffer.from(`note ${i}`), `${i}.txt`, "text/plain");
const tiles = (page) => page.getByRole("listitem").getByRole("article");

async function lookUp(page, text) {
  await page.getByRole("textbox", { name: "Hash, link or blossom: URI" }).fill(text);
  await page.keyboard.press("Enter");
  await page.locator(".answer :is(article, .notice)").first().waitFor();
  return page.locator(".answer");
}

async function deleteFirst(page, answer = "Delete") {
  await tiles(page).first().getByRole("button", { name: "Delete" }).click();
  await page.getByRole("dialog").getByRole("button", { name: answer }).click();
}

test("the gallery pages through a key's files, and deletes only when told to", async (t) => {
  const { url } = await startDrupe(t);
  for (let i = 0; i < 13; i++) await put(url, alice, note(i), i === 12 ? { "X-Expiration": String(Math.floor(Date.now() / 1000) + 5 * 86400) } : {});
  await put(url, generateSecretKey(), photo);
  const page = await newPage(t);
  const signer = await addSigner(page, alice);
  await page.goto(`${url}/#/files`);
  await page.getByRole("button", { name: "Show my files" }).click();
  await tiles(page).first().getByText("5 days left").waitFor();
  assert.equal(await tiles(page).count(), 12);
  await assertAccessible(page);
  await tiles(page).first().getByRole("button", { name: "Copy link" }).click();
  assert.equal(await page.evaluate(() => navigator.clipboard.readText()), `${url}/${note(12).sha256}.txt`);

  await page.getByRole("button", { name: "Older" }).click();
  await page.getByText("Page 2").waitFor();
  assert.equal(await tiles(page).getByRole("link").getAttribute("href"), `${url}/${note(0).sha256}.txt`);
  await tiles(page).getByRole("button", { name: "Delete" }).click();
  await assertAccessible(page);
  await page.keyboard.press("Escape");
  await deleteFirst(page, "Cancel");
  assert.deepEqual(signer.signed, []);
  signer.declines = true;
  await deleteFirst(page);
  await tiles(page).getByText("Your signer declined").waitFor();
  signer.declines = false;
  await deleteFirst(page);
  await tiles(page).nth(11).waitFor();
  assert.equal(await page.getByRole("button", { name: "Older" }).count(), 0);
  assert.equal((await fetch(`${url}/${note(0).sha256}`)).status, 404);
});

test("a guest's files last over a reload, are no one else's, and are kept beside a signer's", async (t) => {
  const { url } = await startDrupe(t);
  const [page, stranger] = [await newPage(t), await newPage(t)];
  await page.goto(url);
  await pick(page, photo);
  await linkOf(page, photo.file.name);
  await stranger.goto(`${url}/#/files`);
  await stranger.getByText("No files yet").waitFor();
  await assertAccessible(stranger);

  await addSigner(page, alice);
  await page.reload();
  await pick(page, note(1));
  await linkOf(page, "1.txt");
  await page.getByRole("link", { name: "My files" }).click();
  await page.getByRole("article", { name: "1.txt" }).waitFor();
  await page.getByRole("button", { name: "Show my guest files" }).click();
  await page.getByRole("article", { name: photo.file.name }).waitFor();
  await deleteFirst(page);
  await page.getByText("No files yet").waitFor();
  assert.deepEqual((await (await fetch(`${url}/list`)).json()).map(({ sha256 }) => sha256), [note(1).sha256]);
});

test("a late signer leaves what is being typed", async (t) => {
  const { url } = await startDrupe(t, { ALLOWED_NPUBS: getPublicKey(alice) });
  await put(url, alice, photo);
  const page = await newPage(t);
  await page.goto(`${url}/#/files`);
  const field = page.getByRole("textbox", { name: "Hash, link" });
  await field.fill("half a ha");
  await page.evaluate((key) => (window.nostr = { getPublicKey: async () => key, signEvent() {} }), getPublicKey(alice));
  await page.getByRole("button", { name: "Show my files" }).waitFor();
  await page.keyboard.type("sh");
  assert.equal(await field.inputValue(), "half a hash");
});

test("an admin's delete leaves other keys' claims, also when its own has gone already", async (t) => {
  const { url } = await startDrupe(t, { ADMIN_NPUBS: getPublicKey(alice) });
  for (const key of [generateSecretKey(), alice]) await put(url, key, note(0));
  const pages = [await newPage(t), await newPage(t, { expected: /status of 403/ })];
  for (const page of pages) {
    await addSigner(page, alice);
    await page.goto(`${url}/#/files`);
    await page.getByRole("button", { name: "Show my files" }).click();
    await tiles(page).first().waitFor();
  }
  for (const page of pages) {
    await deleteFirst(page);
    await page.getByText("No files yet").waitFor();
    assert.equal((await fetch(`${url}/${note(0).sha256}`)).status, 200);
  }
});

test("video plays and seeks by ranges, and audio plays", async (t) => {
  const proxy = await startProxy(t, (await startDrupe(t)).url);
  const film = generated("film.mp4", "video/mp4", "testsrc2=s=640x360:d=40,noise=alls=20:allf=t", "-preset", "ultrafast", "-b:v", "6M", "-pix_fmt", "yuv420p");
  const ranges = [];
  proxy.intercept = ({ url, headers }) => void (url.includes(film.sha256) && ranges.push(headers.range));
  const page = await newPage(t);
  await page.goto(proxy.url);
  await pick(page, film, fileOf(sample("sound.ogg"), "sound.ogg", "audio/ogg"));
  await Promise.all([linkOf(page, "film.mp4"), linkOf(page, "sound.ogg")]);
  await page.getByRole("link", { name: "My files" }).click();

  await tiles(page).locator("video").press("Space");
  await page.waitForFunction(() => document.querySelector("video").currentTime > 0.2);
  await page.evaluate(() => (document.querySelector("video").currentTime = 30));
  await page.waitForFunction(() => document.querySelector("video").currentTime > 30.2);
  assert.deepEqual(await page.locator("video").evaluate((video) => [video.videoWidth, video.played.length, video.error]), [640, 2, null]);
  assert.ok(ranges.some((range) => /^bytes=[1-9]/.test(range)), String(ranges));
  await page.locator("video").press("Space");
  await page.locator("audio").press("Space");
  await page.waitForFunction(() => document.querySelector("audio").ended);
  await assertAccessible(page);
});

test("the look-up takes a hash, a URL or a blossom: URI, and never sends an nsec", async (t) => {
  const proxy = await startProxy(t, (await startDrupe(t, { FEATURE_LIST_ENABLED: "false" })).url);
  await put(proxy.url, alice, photo);
  const asked = [];
  proxy.intercept = ({ url }) => void asked.push(url);
  const page = await newPage(t, { expected: /status of 404/ });
  await page.goto(`${proxy.url}/#/files`);
  await page.getByText("This server lists no files").waitFor();
  for (const text of [photo.sha256.toUpperCase(), `https://cdn.example.com/${photo.sha256}.jpg`, `blossom:${photo.sha256}.jpg?xs=cdn.example.com&sz=${photo.bytes.length}`]) {
    assert.match(await (await lookUp(page, text)).innerText(), /2\.5 KB · No expiry/);
    await page.waitForFunction(() => document.querySelector(".answer img").naturalWidth === 96);
  }
  await assertAccessible(page);
  assert.match(await (await lookUp(page, `blossom:${photo.sha256}.jpg?sz=5`)).innerText(), /5 bytes, which is not its size/);
  assert.match(await (await lookUp(page, "my photo")).innerText(), /names no file/);
  assert.match(await (await lookUp(page, "nsec1qqqqqqqqqq")).innerText(), /secret key/);
  const absent = await lookUp(page, `blossom:${note(1).sha256}.txt?xs=cdn.example.com`);
  assert.equal(await absent.getByRole("alert").innerText(), `${(await (await fetch(`${proxy.url}/${note(1).sha256}`)).text()).trim().replace(/^./, (first) => first.toUpperCase())}.`);
  assert.equal(await absent.getByRole("link").getAttribute("href"), `https://cdn.example.com/${note(1).sha256}.txt`);
  assert.ok(!asked.some((path) => /nsec|example/.test(path)), String(asked));
});

test("the local cache shows what it saves, follows a URI's hints, and lists what it holds", async (t) => {
  const origin = await startDrupe(t);
  await put(origin.url, alice, photo);
  const { url } = await startDrupe(t, { UPSTREAM_ALLOW_NETS: "127.0.0.1/32" }, "cache");
  const page = await newPage(t);
  await page.goto(url);
  await page.getByText("Nothing has been asked for yet").waitFor();
  assert.equal(await page.getByRole("button", { name: "Choose files" }).count(), 0);
  assert.match(await (await lookUp(page, `blossom:${photo.sha256}.jpg?xs=${origin.url}`)).innerText(), /From another server/);
  await page.waitForFunction(() => document.querySelector(".answer img").naturalWidth === 96);
  await page.getByText("1 file", { exact: true }).waitFor();
  for (let i = 0; i < 6; i++) await (await fetch(`${url}/${photo.sha256}`)).blob();
  const { cache } = await (await fetch(`${url}/_stats`)).json();
  assert.ok(cache.hits >= 6 && cache.misses >= 1);
  await page.getByText(`${Math.round(1000 * cache.hit_ratio) / 10}%`).waitFor();
  await page.getByText(`${Math.round(cache.hit_bytes / 102.4) / 10} KB`).waitFor();
  await assertAccessible(page);
  await page.getByRole("link", { name: "My files" }).click();
  await tiles(page).getByText("30 days left").waitFor();
});

test("a server that redirects says so, and one that is down can be tried again", async (t) => {
  const origin = await startDrupe(t);
  await put(origin.url, alice, photo);
  const edge = await startDrupe(t, { UPSTREAM_SERVERS: origin.url, UPSTREAM_MODE: "redirect", FEATURE_UPLOAD_ENABLED: "off", ALLOWED_NPUBS: getPublicKey(alice) });
  const proxy = await startProxy(t, edge.url);
  proxy.intercept = ({ url }) => (url === "/_info" ? 502 : undefined);
  const page = await newPage(t, { expected: /status of 502/ });
  await page.goto(proxy.url);
  await page.getByText("The server answered with status 502.").waitFor();
  await assertAccessible(page);
  proxy.intercept = () => {};
  await page.getByRole("button", { name: "Try again" }).click();
  await page.getByText("This server takes no uploads.").waitFor();
  assert.match(await (await lookUp(page, photo.sha256)).innerText(), /knows where it is/);
});

test("a refused delete is not shown as done", async (t) => {
  const { url } = await startDrupe(t);
  await put(url, alice, note(0));
  const page = await newPage(t, { expected: /status of 403/ });
  await addSigner(page, alice);
  await page.goto(`${url}/#/files`);
  await page.getByRole("button", { name: "Show my files" }).click();
  await page.route(/only=claim/, (route) => route.fulfill({ status: 403, headers: { "X-Reason": "only admins may delete on this server" } }));
  await deleteFirst(page);
  await tiles(page).getByText("Only admins may delete").waitFor();
});
