import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { appendFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";

import { generateSecretKey, getPublicKey } from "nostr-tools/pure";
import { chromium } from "playwright-core";

import { fileOf, newFolder, photo, sample, startDrupe } from "../harness.js";
import { addSigner, assertAccessible, forbidErrors, launchOptions, linkOf, pick, plainHost, startBrowser } from "./browser.js";
import { startProxy } from "./fixtures.js";

const newPage = await startBrowser(after);
const alice = generateSecretKey();
const MB = 1 << 20;
const large = fileOf(randomBytes(5 * MB + 7), "large.bin", "");
const failedRequests = /Failed to load resource/;

const listOf = async (url, key = "") => (await fetch(`${url}/list/${key}`)).json();
const assertServes = async (link, { bytes }) => assert.ok(bytes.equals(Buffer.from(await (await fetch(link)).arrayBuffer())), link);

test("a guest picks several files, and gets previews and links", async (t) => {
  const { url } = await startDrupe(t, { MAX_FILE_AGE_DAYS: "10", MAX_UPLOAD_SIZE_MB: "20" });
  const page = await newPage(t);
  await page.goto(url);
  for (const fact of ["Anyone, with a Nostr key or as a guest", "20 MB", "Up to 10 days"]) await page.getByText(fact, { exact: true }).waitFor();
  await assertAccessible(page);
  assert.deepEqual(await page.getByLabel("Keep for").locator("option").allTextContents(), ["10 days (the most)", "1 hour", "1 day", "7 days"]);
  await page.getByLabel("Keep for").selectOption("1 hour");

  const files = [photo, fileOf(sample("sound.mp3"), "sound.mp3", "audio/mpeg"), fileOf(Buffer.alloc(0), "empty", ""), large];
  await pick(page, ...files);
  for (const blob of files) await assertServes(await linkOf(page, blob.file.name), blob);
  await page.waitForFunction(() => document.querySelector(".upload img").naturalWidth === 96);
  assert.equal(await page.getByText("1 hour left").count(), files.length);
  for (const { expiration, uploaded } of await listOf(url)) assert.ok(Math.abs(expiration - uploaded - 3600) < 60);

  await page.getByRole("button", { name: "Copy link" }).first().click();
  assert.equal(await page.evaluate(() => navigator.clipboard.readText()), `${url}/${photo.sha256}.jpg`);
  await page.getByRole("button", { name: "Copy address" }).click();
  assert.equal(await page.evaluate(() => navigator.clipboard.readText()), url);
  await assertAccessible(page);
});

test("a NIP-07 signer signs one scoped token for all the chunks", async (t) => {
  const { url } = await startDrupe(t, { ALLOWED_NPUBS: getPublicKey(alice), MAX_CHUNK_SIZE_MB: "1" });
  const page = await newPage(t);
  const signer = await addSigner(page, alice);
  await page.goto(url);
  await pick(page, large);
  await assertServes(await linkOf(page, "large.bin"), large);
  assert.equal((await listOf(url, getPublicKey(alice)))[0].sha256, large.sha256);
  assert.deepEqual(signer.signed.map(({ tags }) => tags.slice(0, 3)), [[["t", "upload"], ["x", large.sha256], ["server", "127.0.0.1"]]]);
  assert.equal(await page.evaluate(() => localStorage.getItem("drupe.guest-secret")), null);
});

test("the page's policy lets a real extension add its signer, however late", async (t) => {
  const { url } = await startDrupe(t, { ALLOWED_NPUBS: getPublicKey(alice) });
  const extension = newFolder();
  const matches = ["http://127.0.0.1/*"];
  writeFileSync(join(extension, "manifest.json"), JSON.stringify({
    manifest_version: 3, name: "Signer", version: "1", content_scripts: [{ matches, js: ["content.js"] }], web_accessible_resources: [{ matches, resources: ["provider.js"] }],
  }));
  writeFileSync(join(extension, "content.js"), `addEventListener("arrive", () => {
    const script = document.createElement("script");
    script.setAttribute("src", chrome.runtime.getURL("provider.js"));
    document.head.append(script);
  });
  document.documentElement.dataset.extension = "ready"`);
  writeFileSync(join(extension, "provider.js"), "window.nostr = { signEvent: (draft) => signOutside(draft) }");
  const options = launchOptions();
  const context = await chromium.launchPersistentContext(newFolder(), { ...options, ignoreDefaultArgs: ["--disable-extensions"], args: [...options.args, `--load-extension=${extension}`] });
  const page = await context.newPage();
  forbidErrors(t, page);
  await addSigner(page, alice);
  await page.addInitScript("delete window.nostr");
  await page.goto(url);
  await page.getByText("Uploading here takes a Nostr signer").waitFor();
  await page.locator("[data-extension]").dispatchEvent("arrive");
  await pick(page, photo);
  await assertServes(await linkOf(page, photo.file.name), photo);
});

test("an image is pasted from the clipboard, from any view, and text is not", async (t) => {
  const { url } = await startDrupe(t);
  const page = await newPage(t);
  await page.goto(`${url}/#/status`);
  await page.getByRole("heading", { name: "Traffic" }).waitFor();
  await page.evaluate(() => navigator.clipboard.writeText("a password"));
  await page.keyboard.press("Control+V");
  await page.evaluate((bytes) => navigator.clipboard.write([new ClipboardItem({ "image/png": new Blob([new Uint8Array(bytes)], { type: "image/png" }) })]), [...sample("photo.png")]);
  await page.keyboard.press("Control+V");
  assert.match(await linkOf(page, "image.png"), /\.png$/);
  assert.deepEqual((await listOf(url)).map(({ type }) => type), ["image/png"]);
});

test("a file and a folder are dropped", async (t) => {
  const { url } = await startDrupe(t);
  const page = await newPage(t);
  await page.goto(url);
  await page.getByText("Drop or paste files here").waitFor();
  const [path, folder] = [join(newFolder(), "dropped.jpg"), newFolder()];
  writeFileSync(path, photo.bytes);
  const input = await page.context().newCDPSession(page);
  for (const type of ["dragEnter", "dragOver", "drop"]) {
    await input.send("Input.dispatchDragEvent", { type, x: 300, y: 300, data: { items: [], files: [path, folder], dragOperationsMask: 1 } });
  }
  await assertServes(await linkOf(page, "dropped.jpg"), photo);
  await page.getByRole("alert").getByText("It may be a folder").waitFor();
  assert.equal((await listOf(url)).length, 1);
});

test("a chunked upload that is cut goes on by itself, and sends no chunk twice", async (t) => {
  const { url } = await startDrupe(t, { MAX_CHUNK_SIZE_MB: "1" });
  const proxy = await startProxy(t, url);
  const page = await newPage(t, { expected: failedRequests });
  await page.goto(proxy.url);
  proxy.intercept = ({ headers }) => (headers["upload-offset"] === String(3 * MB) ? "cut" : undefined);
  await pick(page, large);
  await page.getByText("The server cannot be reached. Trying again").waitFor();
  proxy.intercept = () => {};
  await assertServes(await linkOf(page, "large.bin"), large);
  assert.deepEqual(proxy.stored, [0, 1, 2, 3, 4, 5].map((i) => i * MB));
});

test("an upload is cancelled and resumed, and resumed again after a reload and a restart", async (t) => {
  const settings = { MAX_CHUNK_SIZE_MB: "1", STORAGE_PATH: newFolder() };
  const first = await startDrupe(t, settings);
  const proxy = await startProxy(t, first.url);
  const page = await newPage(t);
  const holdAt = (offset) => new Promise((reached) => {
    proxy.intercept = ({ headers }) => (headers["upload-offset"] === String(offset) ? (reached(), "hold") : undefined);
  });
  await page.goto(proxy.url);
  await page.getByLabel("Keep for").selectOption("1 hour");
  await Promise.all([holdAt(2 * MB), pick(page, large)]);
  await page.getByText(/^Sending [23].* of 5 MB/).waitFor();
  assert.ok(await page.getByRole("progressbar", { name: "large.bin" }).evaluate((bar) => bar.position > 0.3 && bar.position < 0.7));
  await assertAccessible(page);
  await page.getByRole("button", { name: "Cancel" }).press("Enter");
  await page.getByText("Cancelled").waitFor();
  await Promise.all([holdAt(4 * MB), page.keyboard.press("Enter")]); // the focus has moved to Resume

  await first.stop();
  proxy.target = (await startDrupe(t, settings)).url;
  proxy.intercept = () => {};
  await page.reload();
  await pick(page, large);
  await assertServes(await linkOf(page, "large.bin"), large);
  await page.getByText("No expiry").waitFor();
  assert.deepEqual(proxy.stored, [0, 1, 2, 3, 4, 5].map((i) => i * MB));
});

test("hundreds of small files all arrive", async (t) => {
  const { url } = await startDrupe(t);
  const page = await newPage(t);
  await page.goto(url);
  await pick(page, ...Array.from({ length: 300 }, (_, i) => fileOf(Buffer.from(String(i).padEnd(99)), `${i}.txt`, "text/plain")));
  await page.waitForFunction(() => document.querySelectorAll(".upload.done").length === 300, null, { timeout: 180_000, polling: 500 });
  assert.equal((await listOf(url)).length, 300);
});

test("a double click only cancels, Resume takes the time that is shown, and other views hear how it ends", async (t) => {
  const proxy = await startProxy(t, (await startDrupe(t)).url);
  const page = await newPage(t, { expected: /status of 413/ });
  const goTo = (name) => page.getByRole("link", { name }).click();
  const holdAsking = () => new Promise((resolve) => page.route("**/upload", resolve, { times: 1 }));
  await page.goto(proxy.url);
  proxy.intercept = ({ method }) => (method === "PUT" ? "hold" : undefined);
  await pick(page, photo);
  await page.getByRole("button", { name: "Cancel" }).dblclick();
  await page.getByText("Cancelled").waitFor();

  proxy.intercept = ({ method }) => (method === "PUT" ? 413 : undefined);
  let [asking] = await Promise.all([holdAsking(), page.getByRole("button", { name: "Resume" }).press("Enter")]);
  await goTo("Status");
  await asking.continue();
  await page.getByRole("status").getByText("was not uploaded. A proxy").waitFor();
  await goTo("See why");

  proxy.intercept = () => {};
  await page.getByLabel("Keep for").selectOption("1 day");
  [asking] = await Promise.all([holdAsking(), page.getByRole("button", { name: "Try again" }).click()]);
  await goTo("My files");
  await page.getByText("No files yet").waitFor();
  await asking.continue();
  await page.getByRole("button", { name: "Show new uploads" }).click();
  await page.getByRole("article").getByText("1 day left").waitFor();
  await page.getByRole("button", { name: "Delete" }).click();
  await page.getByRole("dialog").getByRole("button", { name: "Delete" }).click();
  await page.getByText("No files yet").waitFor();
  await goTo("Home");
  await page.getByRole("button", { name: "Choose files" }).waitFor();
  assert.equal(await page.locator(".upload").count(), 0);
});

test("a file that changes while it is sent is named as the cause", async (t) => {
  const proxy = await startProxy(t, (await startDrupe(t, { MAX_CHUNK_SIZE_MB: "1" })).url);
  const path = join(newFolder(), "growing.bin");
  writeFileSync(path, large.bytes);
  proxy.intercept = ({ method, url }) => void (method === "HEAD" && url === "/upload" && appendFileSync(path, "more"));
  const page = await newPage(t, { expected: failedRequests });
  await page.goto(proxy.url);
  await pick(page, path);
  await page.getByRole("alert").getByText("have been changed or moved").waitFor();
});

test("refusals show the server's reason, or the signer's", async (t) => {
  const { url } = await startDrupe(t, { ALLOWED_NPUBS: getPublicKey(generateSecretKey()), MAX_UPLOAD_SIZE_MB: "1" });
  const page = await newPage(t, { expected: /status of 403/ });
  await page.goto(url);
  await page.getByText("Uploading here takes a Nostr signer").waitFor();
  await assertAccessible(page);

  const signer = await addSigner(page, alice);
  await page.reload();
  signer.declines = true;
  await pick(page, photo, large);
  await page.getByRole("alert").getByText("larger than this server's limit of 1 MB").waitFor();
  await page.getByRole("alert").getByText("Your signer declined (denied)").waitFor();
  signer.declines = false;
  await page.getByRole("button", { name: `Try again with ${photo.file.name}` }).click();
  await page.getByRole("alert").getByText("This key is not on the server's allow list.").waitFor();
  await assertAccessible(page);
  assert.deepEqual(await listOf(url), []);
});

test("an open server takes unsigned uploads, and has no guests", async (t) => {
  const { url } = await startDrupe(t, { FEATURE_UPLOAD_ENABLED: "open" });
  const page = await newPage(t);
  await page.goto(url);
  await pick(page, photo);
  await assertServes(await linkOf(page, photo.file.name), photo);
  assert.equal(await page.evaluate(() => localStorage.getItem("drupe.guest-secret")), null);
});

test("all of it works over plain HTTP, with a wrong clock and no storage", async (t) => {
  const { url } = await startDrupe(t);
  const page = await newPage(t);
  await page.clock.setSystemTime(Date.now() - 3 * 86400_000);
  await page.addInitScript(() => Object.defineProperty(window, "localStorage", { get: () => { throw new DOMException("denied", "SecurityError"); } }));
  await page.goto(url.replace("127.0.0.1", plainHost));
  assert.equal(await page.evaluate(() => isSecureContext), false);
  await page.getByText("which is not how you reached it").waitFor();
  await page.getByLabel("Keep for").selectOption("1 hour");
  await pick(page, photo);
  await page.getByRole("button", { name: "Copy link" }).click();
  await page.getByRole("link", { name: "My files" }).click();
  await page.getByRole("article").getByText("1 hour left").waitFor();
  await page.getByRole("textbox", { name: "Hash, link" }).press("Control+V");
  assert.equal(await page.getByRole("textbox", { name: "Hash, link" }).inputValue(), `${url}/${photo.sha256}.jpg`);
});

test("it works below a path, behind a proxy", async (t) => {
  const proxy = await startProxy(t);
  proxy.target = (await startDrupe(t, { PUBLIC_URL: `${proxy.url}/my media` })).url;
  proxy.intercept = (request) => (request.url.startsWith("/my%20media/") ? void (request.url = request.url.slice("/my%20media".length)) : 404);
  const page = await newPage(t);
  await page.goto(`${proxy.url}/my media/`);
  await pick(page, photo);
  await assertServes(await linkOf(page, photo.file.name), photo);
  await page.waitForFunction(() => document.querySelector(".upload img").naturalWidth === 96);
});

test("a keyboard alone uploads, copies and deletes", async (t) => {
  const { url } = await startDrupe(t);
  const page = await newPage(t);
  const tabTo = async (role, name) => {
    const target = page.getByRole(role, { name }).first();
    for (let presses = 0; !(await target.evaluate((element) => element === document.activeElement)); presses++) {
      assert.ok(presses < 40, `Tab never reaches ${name}`);
      await page.keyboard.press("Tab");
    }
    await page.keyboard.press("Enter");
  };
  await page.goto(url);
  const [chooser] = await Promise.all([page.waitForEvent("filechooser"), tabTo("button", "Choose files")]);
  await chooser.setFiles({ name: "photo.jpg", mimeType: "image/jpeg", buffer: photo.bytes });
  await page.getByRole("status").getByText("photo.jpg is uploaded").waitFor();
  await tabTo("button", "Copy link");
  await page.getByRole("status").getByText("Copied").waitFor();
  await tabTo("link", "My files");
  await tabTo("button", "Delete photo.jpg");
  await tabTo("button", /^Delete$/);
  await page.getByText("No files yet").waitFor();
  assert.deepEqual(await listOf(url), []);
});
