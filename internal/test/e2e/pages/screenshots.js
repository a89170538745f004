// Writes each page at phone and desktop width, in both themes, to the folder that it is given.
import { join } from "node:path";
import { after, test } from "node:test";
import { setTimeout } from "node:timers/promises";

import { generateSecretKey, getPublicKey } from "nostr-tools/pure";

import { fileOf, startDrupe } from "../harness.js";
import { addSigner, linkOf, pick, startBrowser } from "./browser.js";
import { follows, generated, put, signed, startProxy, startRelay } from "./fixtures.js";
import { makeLink, press, seesHeading, sharing } from "./sharing.js";

const folder = process.argv[2] ?? ".";
const newPage = await startBrowser(after);
const expected = /Failed to load resource/;

/** @type {(name: string, source: string) => ReturnType<typeof fileOf>} */
const picture = (name, source) => generated(name, "image/jpeg", source, "-frames:v", "1", "-q:v", "3");
const pictures = [
  picture("seahorse-valley.jpg", "mandelbrot=s=960x600:start_x=-0.7463:start_y=0.1102:start_scale=0.012"),
  picture("dusk.jpg", "gradients=s=960x600:c0=0x3b1d4a:c1=0xb03a78:c2=0xf6a785:n=3:x0=480:y0=0:x1=520:y1=599"),
  picture("lagoon.jpg", "gradients=s=960x600:c0=0x0b3954:c1=0x1c9c9c:c2=0xd9f2c4:n=3:x0=0:y0=0:x1=959:y1=599"),
];
const clip = generated("zoom.webm", "video/webm", "mandelbrot=s=480x300:rate=10", "-t", "3");
const tune = generated("voice-note.mp3", "audio/mpeg", "sine=d=5");
const notes = fileOf(Buffer.from("Plums, peaches and cherries are drupes."), "notes.txt", "text/plain");
const talk = fileOf(Buffer.alloc(40 << 20), "conference-talk.mp4", "video/mp4");

/**
 * @param {import("playwright-core").Page} page
 * @param {string} name
 */
async function shoot(page, name) {
  for (const [device, width, height] of /** @type {const} */ ([["phone", 390, 760], ["desktop", 1200, 760]])) {
    await page.setViewportSize({ width, height });
    for (const colorScheme of /** @type {const} */ (["light", "dark"])) {
      await page.emulateMedia({ colorScheme });
      await page.mouse.move(0, 0);
      await setTimeout(300);
      await page.screenshot({ path: join(folder, `${name}-${device}-${colorScheme}.png`), fullPage: true });
    }
  }
}

test("a public server", async (t) => {
  const { url } = await startDrupe(t, { PUBLIC_URL: "https://media.example.com", MAX_FILE_AGE_DAYS: "30", MAX_TOTAL_SIZE: "50GB", MAX_UPLOAD_SIZE_MB: "2GB" });
  const proxy = await startProxy(t, url);
  proxy.intercept = ({ headers }) => (Number(headers["upload-offset"]) >= 24 << 20 ? "hold" : undefined);
  const page = await newPage(t, { expected });
  await page.goto(`${proxy.url}/#/files`);
  await shoot(page, "no-files");
  await page.getByRole("link", { name: "Home" }).click();
  await shoot(page, "home");
  await pick(page, talk, pictures[0]);
  await page.getByText(/Sending (2[4-9]|3\d)/).waitFor();
  await shoot(page, "uploading");
  await page.getByRole("button", { name: "Cancel" }).click();
  await page.getByLabel("Keep for").selectOption("7 days");
  await pick(page, clip, tune, notes, ...pictures.slice(1));
  await linkOf(page, "lagoon.jpg");
  proxy.intercept = ({ method }) => (method === "PUT" ? 413 : undefined);
  await pick(page, fileOf(Buffer.from("x"), "refused.bin", ""));
  await shoot(page, "uploaded");
  proxy.intercept = () => {};
  await page.getByRole("link", { name: "My files" }).click();
  await shoot(page, "files");
});

test("a web of trust with an upstream, and the local cache", async (t) => {
  const [admin, ...others] = Array.from({ length: 90 }, generateSecretKey);
  const relay = await startRelay(t, [follows(admin, ...others.slice(0, 14)), follows(others[0], ...others.slice(14))]);
  const origin = await startDrupe(t);
  for (const blob of pictures) await put(origin.url, admin, blob);
  const gone = await startDrupe(t);
  await gone.stop();
  const { url } = await startDrupe(t, {
    ALLOWED_NPUBS: getPublicKey(admin), FEATURE_UPLOAD_ENABLED: "wot", FEATURE_REPORT_ENABLED: "public", NOSTR_RELAYS: relay,
    UPSTREAM_SERVERS: `${gone.url},${origin.url}`, MAX_TOTAL_SIZE: "4",
  });
  const page = await newPage(t, { expected });
  await page.goto(url);
  await shoot(page, "no-signer");
  await addSigner(page, admin);
  await page.goto("about:blank");
  await page.goto(`${url}/#/status`);
  for (let second = 0; second < 30; second++) {
    for (let i = 0; i < 6 + 5 * Math.sin(second / 2); i++) await (await fetch(`${url}/${pictures[i % 3].sha256}`)).blob();
    if (second % 4 === 0) await fetch(`${url}/${notes.sha256}`);
    if (second % 7 === 0) await put(url, admin, fileOf(Buffer.alloc(300_000, second), "filler", ""));
    await setTimeout(1000);
  }
  await fetch(`${url}/report`, { method: "PUT", body: JSON.stringify(signed(others[1], 1984, [["x", pictures[1].sha256, "spam"]], "Posted under forty notes today.")) });
  await page.getByRole("button", { name: "Reports" }).click();
  await shoot(page, "status");

  const cache = await startDrupe(t, { UPSTREAM_SERVERS: origin.url }, "cache");
  for (let i = 0; i < 25; i++) await (await fetch(`${cache.url}/${pictures[i % 3].sha256}`)).blob();
  await page.goto(cache.url);
  await page.getByRole("textbox", { name: "Hash, link" }).fill(pictures[0].sha256);
  await page.keyboard.press("Enter");
  await shoot(page, "cache");
});

test("private links", async (t) => {
  const [page, reader] = [await newPage(t), await newPage(t)];
  await page.goto(`${(await startDrupe(t, sharing)).url}/#/share`);
  await page.getByLabel("Text").fill("wifi: plum-orchard\npassword: stone-fruit-42");
  await page.getByLabel("Passphrase").fill("cherry");
  await reader.goto(await makeLink(page));
  await reader.getByLabel("Passphrase").fill("cherry");
  await shoot(reader, "reader");
  await press(reader, "Reveal");
  await seesHeading(reader, "Here it is");
  await shoot(reader, "reader-text");
  await press(page, "Share something else");
  await pick(page, pictures[0]);
  await shoot(page, "share");
  const link = await makeLink(page);
  await shoot(page, "share-link");
  await reader.goto(link);
  await press(reader, "Reveal");
  await seesHeading(reader, "Here it is");
  await shoot(reader, "reader-image");
  await reader.reload();
  await shoot(reader, "reader-used");
});
