// Measures, on Linux, how long a first link takes, and the time and memory of uploading a file of the GiB given.
// Then it times a private link at the pages' limit.
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { appendFileSync, createReadStream, readFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";

import { newFolder, photo, startDrupe } from "../harness.js";
import { linkOf, pick, startBrowser } from "./browser.js";
import { makeLink, press, seesHeading, sharing } from "./sharing.js";

const gibibytes = Number(process.argv[2] ?? 5);
const maxAddedMB = 200;
const newPage = await startBrowser(after);

/**
 * @param {import("playwright-core").CDPSession} browser
 * @returns {Promise<number>} The anonymous memory of all its processes, in MB.
 */
async function memoryOf(browser) {
  const { processInfo } = await browser.send("SystemInfo.getProcessInfo");
  return processInfo.reduce((sum, { id }) => sum + Number(/RssAnon:\s+(\d+)/.exec(readFileSync(`/proc/${id}/status`, "utf8"))?.[1]), 0) / 1024;
}

/**
 * @param {number} size In GiB.
 * @returns {{ path: string, sha256: string }}
 */
function largeFile(size) {
  const [path, hash, piece] = [join(newFolder(), "large.bin"), createHash("sha256"), randomBytes(64 << 20)];
  for (let i = 0; i < 16 * size; i++) {
    piece.writeUInt32BE(i);
    hash.update(piece);
    appendFileSync(path, piece);
  }
  return { path, sha256: hash.digest("hex") };
}

/**
 * @param {import("node:test").TestContext} t
 * @returns {(what: string) => void} It tells the time since it was last called.
 */
function stopwatch(t) {
  let began = performance.now();
  return (what) => {
    t.diagnostic(`${what}: ${((performance.now() - began) / 1000).toFixed(1)} s`);
    began = performance.now();
  };
}

test("a first link, and a large file", async (t) => {
  const [{ path, sha256 }, page] = [largeFile(gibibytes), await newPage(t)];
  page.setDefaultTimeout(30 * 60_000);
  const lap = stopwatch(t);
  await page.goto((await startDrupe(t)).url);
  await pick(page, photo);
  await linkOf(page, photo.file.name);
  lap("from the server's start to a photo's link");

  const browser = await page.context().browser()?.newBrowserCDPSession();
  assert.ok(browser);
  const before = await memoryOf(browser);
  let peak = before;
  const watching = setInterval(async () => (peak = Math.max(peak, await memoryOf(browser))), 250);
  await pick(page, path);
  await page.getByText(/^Sending/).waitFor();
  lap("hashing");
  assert.ok((await linkOf(page, "large.bin")).includes(sha256));
  lap("sending");
  clearInterval(watching);
  t.diagnostic(`memory added at the peak: ${Math.round(peak - before)} MB`);
  assert.ok(peak - before < maxAddedMB);
});

test("a private link of 1 GiB", async (t) => {
  const [{ path, sha256 }, page] = [largeFile(1), await newPage(t)];
  page.setDefaultTimeout(2 * 60_000);
  await page.goto(`${(await startDrupe(t, sharing)).url}/#/share`);
  await pick(page, path);
  const lap = stopwatch(t);
  const link = await makeLink(page);
  lap("encrypting and sending");
  await page.goto(link);
  await press(page, "Reveal");
  await seesHeading(page, "Here it is");
  lap("downloading and decrypting");
  const [download] = await Promise.all([page.waitForEvent("download"), page.getByRole("link", { name: "Save" }).click()]);
  const saved = createHash("sha256");
  for await (const bytes of createReadStream(await download.path())) saved.update(bytes);
  assert.equal(saved.digest("hex"), sha256);
});
