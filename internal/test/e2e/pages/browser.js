// Opens the pages in the machine's Chromium, and watches them for errors.
import assert from "node:assert/strict";
import { existsSync, readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { delimiter, join } from "node:path";

import { finalizeEvent, getPublicKey } from "nostr-tools/pure";
import { chromium } from "playwright-core";

import { closeFirst } from "../harness.js";

/** @typedef {import("playwright-core").Page} Page */

/** The name by which the browser knows 127.0.0.1 as a site like any other, without the trust that it gives localhost. */
export const plainHost = "drupe.test";

/** @returns {{ executablePath: string, args: string[] }} */
export function launchOptions() {
  const candidates = (process.env.PATH ?? "").split(delimiter).map((folder) => join(folder, "chromium"));
  const executablePath = process.env.CHROMIUM ?? candidates.find(existsSync);
  assert.ok(executablePath, "chromium is not on PATH; install it, or set CHROMIUM");
  // No other name resolves, so the browser talks to nothing but the tests' servers.
  return { executablePath, args: ["--disable-gpu", "--disable-quic", `--host-resolver-rules=MAP ${plainHost} 127.0.0.1, MAP * ~NOTFOUND, EXCLUDE 127.0.0.1`] };
}

/**
 * Fails the test on any error, warning or dialog in the page, except console messages that match expected.
 * @param {import("node:test").TestContext} test
 * @param {Page} page
 * @param {RegExp} [expected] The browser itself logs each request that fails.
 */
export function forbidErrors(test, page, expected) {
  /** @type {string[]} */
  const errors = [];
  page.on("console", (message) => ["error", "warning"].includes(message.type()) && !expected?.test(message.text()) && errors.push(message.text()));
  page.on("pageerror", (error) => errors.push(error.stack ?? error.message));
  page.on("dialog", (dialog) => (dialog.type() === "beforeunload" ? dialog.accept() : errors.push(`a dialog: ${dialog.message()}`) && dialog.dismiss()));
  closeFirst(test, () => page.context().close());
  test.after(async () => {
    await page.context().close();
    assert.deepEqual(errors, []);
  });
}

/**
 * Gives the page a NIP-07 signer whose key stays outside it.
 * @param {Page} page
 * @param {Uint8Array} key
 * @returns {Promise<{ signed: import("nostr-tools/pure").Event[], declines: boolean }>} The events that it has signed, and a flag that makes it decline.
 */
export async function addSigner(page, key) {
  const signer = { signed: /** @type {import("nostr-tools/pure").Event[]} */ ([]), declines: false };
  await page.exposeFunction("signOutside", (/** @type {import("nostr-tools/pure").EventTemplate} */ draft) => {
    if (signer.declines) throw new Error("denied");
    signer.signed.push(finalizeEvent(draft, key));
    return signer.signed.at(-1);
  });
  await page.addInitScript(`window.nostr = { getPublicKey: async () => "${getPublicKey(key)}", signEvent: (draft) => signOutside(draft) }`);
  return signer;
}

/**
 * Starts one browser for a file of tests, and returns a function that opens pages in it.
 * @param {(close: () => Promise<void>) => void} after
 */
export async function startBrowser(after) {
  const browser = await chromium.launch(launchOptions());
  after(() => browser.close());
  /**
   * Opens a page in a fresh profile.
   * @param {import("node:test").TestContext} test
   * @param {import("playwright-core").BrowserContextOptions & { expected?: RegExp }} [options]
   * @returns {Promise<Page>}
   */
  return async (test, { expected, ...options } = {}) => {
    const context = await browser.newContext({ permissions: ["clipboard-read", "clipboard-write"], ...options });
    const page = await context.newPage();
    forbidErrors(test, page, expected);
    return page;
  };
}

/**
 * Chooses files as a user does.
 * @param {Page} page
 * @param {({ file: File, bytes: Buffer } | string)[]} files In memory, or paths.
 */
export async function pick(page, ...files) {
  const choosing = page.waitForEvent("filechooser");
  await page.getByRole("button", { name: "Choose files" }).click();
  const paths = files.filter((file) => typeof file === "string");
  const held = files.filter((file) => typeof file !== "string").map(({ file, bytes }) => ({ name: file.name, mimeType: file.type, buffer: bytes }));
  await (await choosing).setFiles(paths.length > 0 ? paths : held);
}

/**
 * @param {Page} page
 * @param {string} name
 * @returns {Promise<string>} The link of an upload, once it has one.
 */
export function linkOf(page, name) {
  return page.getByRole("textbox", { name: `Link to ${name}`, exact: true }).first().inputValue();
}

const axeSource = readFileSync(createRequire(import.meta.url).resolve("axe-core/axe.min.js"), "utf8");

/**
 * Fails on any finding of axe, in either theme, and on a page wider than a phone.
 * @param {Page} page
 */
export async function assertAccessible(page) {
  const size = page.viewportSize();
  await page.evaluate(axeSource);
  for (const [colorScheme, width] of /** @type {const} */ ([["dark", 320], ["light", size?.width ?? 1280]])) {
    await page.emulateMedia({ colorScheme });
    await page.setViewportSize({ width, height: size?.height ?? 720 });
    /** @type {import("axe-core").AxeResults} */
    const { violations } = await page.evaluate("axe.run({ preload: false, rules: { 'target-size': { enabled: true } } })");
    assert.deepEqual(violations.map(({ id, nodes }) => `${colorScheme} ${id}: ${nodes.map((node) => node.html)}`), []);
    assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), `the page is wider than ${width} pixels`);
  }
}
