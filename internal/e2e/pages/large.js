// Measures, on Linux, how long a first link takes, and the time and memory of uploading a file of the GiB given.
import assert from "node:assert/strict";
import { createHash, randomBytes } from "node:crypto";
import { appendFileSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { after, test } from "node:test";

import { newFolder, photo, startDrupe } from "../harness.js";
import { linkOf, pick, startBrowser } from "./browser.js";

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

test("a first link, and a large file", async (t) => {
  const path = join(newFolder(), "large.bin");
  const [hash, piece] = [createHash("sha256"), randomBytes(64 << 20)];
  for (let i = 0; i < 16 * gibibytes; i++) {
    piece.writeUInt32BE(i);
    hash.update(piece);
    appendFileSync(path, piece);
  }
  const page = await newPage(t);
  page.setDefaultTimeout(30 * 60_000);
  let began = performance.now();
  /** @param {string} what */
  const lap = (what) => {
    t.diagnostic(`${what}: ${((performance.now() - began) / 1000).toFixed(1)} s`);
    began = performance.now();
  };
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
  assert.ok((await linkOf(page, "large.bin")).includes(hash.digest("hex")));
  lap("sending");
  clearInterval(watching);
  t.diagnostic(`memory added at the peak: ${Math.round(peak - before)} MB`);
  assert.ok(peak - before < maxAddedMB);
});
