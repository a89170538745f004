// Helpers that make and open private links as a user would.
import assert from "node:assert/strict";
import { readFileSync } from "node:fs";

import { newFolder, runDrupe } from "../harness.js";

/** @typedef {import("playwright-core").Page} Page */

export const sharing = { FEATURE_SHARE_ENABLED: "public" };

/** @type {(page: Page, name: string) => Promise<void>} */
export const press = (page, name) => page.getByRole("button", { name, exact: true }).click();

/** @type {(page: Page, name: string | RegExp) => Promise<void>} */
export const seesHeading = (page, name) => page.getByRole("heading", { name, level: 1 }).waitFor();

/**
 * Submits the share form as it has been filled in, and returns the link.
 * @param {Page} page
 * @returns {Promise<string>}
 */
export async function makeLink(page) {
  await press(page, "Make the link");
  return page.getByRole("textbox", { name: "Private link" }).inputValue();
}

/**
 * @param {string} server
 * @param {string[]} args
 * @param {{ folder?: string, settings?: Record<string, string>, input?: string | Buffer }} [options]
 * @returns {Promise<string>} The link that drupe share prints.
 */
export async function shareByCommand(server, args, { folder = newFolder(), ...options } = {}) {
  const { code, stdout, stderr } = await runDrupe(folder, ["share", "--server", server, ...args], options);
  assert.equal(code, 0, stderr);
  return stdout.trim();
}

/**
 * Presses Save, and returns the downloaded file.
 * @param {Page} page
 * @returns {Promise<{ name: string, bytes: Buffer }>}
 */
export async function save(page) {
  const [download] = await Promise.all([page.waitForEvent("download"), page.getByRole("link", { name: "Save" }).click()]);
  return { name: download.suggestedFilename(), bytes: readFileSync(await download.path()) };
}
