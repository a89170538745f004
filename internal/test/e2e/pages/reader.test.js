// The page of a private link, with the command line as its maker.
import assert from "node:assert/strict";
import { once } from "node:events";
import { readdirSync, writeFileSync } from "node:fs";
import { createServer, request } from "node:http";
import { join } from "node:path";
import { after, test } from "node:test";

import { eventually, newFolder, photo, runDrupe, sample, startDrupe, stopLast, video } from "../harness.js";
import { assertAccessible, plainHost, startBrowser } from "./browser.js";
import { press, save, seesHeading, shareByCommand, sharing } from "./sharing.js";

const newPage = await startBrowser(after);
const expected = /Failed to load resource/;

function shareFile(url, name, bytes) {
  const folder = newFolder();
  writeFileSync(join(folder, name), bytes);
  return shareByCommand(url, [name], { folder });
}

async function reveal(page, link) {
  await page.goto(link);
  await press(page, "Reveal");
  await seesHeading(page, "Here it is");
}

/** Serves a server below /drupe, and lets a test tamper with the answers for content. */
async function startTamperingProxy(t, url, tamper) {
  const proxy = createServer((asked, answer) => {
    asked.pipe(request(url + asked.url.replace("/drupe", ""), { method: asked.method, headers: asked.headers }, async (response) => {
      const body = Buffer.concat(await response.toArray());
      answer.writeHead(response.statusCode, response.headers);
      if (asked.url.endsWith("/content")) tamper(body, answer, asked);
      else answer.end(body);
    }));
  }).listen(0, "127.0.0.1");
  await once(proxy, "listening");
  stopLast(t, () => proxy.close().closeAllConnections());
  return (link) => link.replace(url, `http://127.0.0.1:${proxy.address().port}/drupe`);
}

test("a text opens once, after any number of looks and a wrong passphrase, with the homepage off", async (t) => {
  const server = await startDrupe(t, { ...sharing, FEATURE_HOMEPAGE_ENABLED: "false" });
  const secret = "<script>alert(1)</script> grüße\n";
  const link = await shareByCommand(server.url, ["-", "--passphrase"], { input: secret, settings: { DRUPE_PASSPHRASE: "open sesame" } });
  const [page, late] = [await newPage(t, { expected }), await newPage(t, { expected })];
  for (const looker of [late, page]) {
    await looker.goto(link);
    await looker.getByText("can be opened only once").waitFor();
  }
  await page.getByLabel("Passphrase").fill("wrong");
  await page.keyboard.press("Enter");
  await page.getByText("9 tries are left").waitFor();
  await assertAccessible(page);
  await page.keyboard.type("open sesame");
  await press(page, "Reveal");
  assert.equal(await page.getByRole("region", { name: "The text" }).textContent(), secret);
  await press(page, "Copy text");
  assert.equal(await page.evaluate(() => navigator.clipboard.readText()), secret);
  await assertAccessible(page);
  await eventually("the content is deleted", () => readdirSync(join(server.folder, "files/.drupe/shares/content")).length === 0);

  await late.getByLabel("Passphrase").fill("open sesame");
  await press(late, "Reveal");
  await seesHeading(late, "This link has been used");
  await page.reload();
  await seesHeading(page, "This link has been used");
  await assertAccessible(page);
});

test("images and video are shown, and nothing is run", async (t) => {
  const [{ url }, page] = [await startDrupe(t, sharing), await newPage(t)];
  await reveal(page, await shareFile(url, photo.file.name, photo.bytes));
  await page.waitForFunction(() => document.querySelector("main img").naturalWidth === 96);
  assert.deepEqual(await save(page), { name: photo.file.name, bytes: photo.bytes });
  await reveal(page, await shareFile(url, "clip.webm", sample("video.webm")));
  await page.waitForFunction(() => document.querySelector("video").videoWidth === 96);
  await assertAccessible(page);

  const script = "<script>localStorage.ran = 1; alert(1)</script>";
  await reveal(page, await shareFile(url, "drawing.svg", `<svg xmlns="http://www.w3.org/2000/svg" width="40" height="40"><rect width="40" height="40" fill="red"/>${script}</svg>`));
  assert.deepEqual(await page.locator("canvas").evaluate((canvas) => [...canvas.getContext("2d").getImageData(9, 9, 1, 1).data]), [255, 0, 0, 255]);
  assert.equal(await page.locator("main img").count(), 0);
  const html = `<!doctype html><html><img src=x onerror=alert(1)>${script}`;
  await reveal(page, await shareFile(url, "<i>\u202egpj.html", html));
  assert.equal(await page.locator("pre").textContent(), html);
  assert.equal(await page.locator(".name").textContent(), "<i>_gpj.html");
  // Opened by itself, it is only a download.
  const other = await page.context().newPage();
  await Promise.all([other.waitForEvent("download"), other.goto(await page.getByRole("link", { name: "Save" }).getAttribute("href")).catch(() => {})]);
  assert.equal(await page.evaluate(() => localStorage.ran), undefined);
});

test("a dead or broken link says so", async (t) => {
  const [{ url }, page, folder] = [await startDrupe(t, sharing), await newPage(t, { expected }), newFolder()];
  const make = (...args) => shareByCommand(url, ["-", ...args], { folder, input: "x", settings: { DRUPE_PASSPHRASE: "right" } });
  const [expiring, revoked, locked, sound] = [await make("--ttl", "1s"), await make(), await make("--passphrase"), await make()];
  await runDrupe(folder, ["rm", revoked]);
  for (let i = 0; i < 10; i++) await runDrupe(folder, ["get", locked], { input: "wrong" });
  await eventually("the link has expired", async () => (await runDrupe(folder, ["share", "--status", expiring])).stdout.includes("expired"));
  for (const [link, words] of [
    [expiring, "has expired"], [revoked, "has been revoked"], [locked, "is locked"],
    [sound.split("#")[0], "is incomplete"], [sound.replace("#", "%23"), "sent you something"], [sound.replace(/#.*/, `#${"A".repeat(22)}`), "key is wrong"],
    [sound.replace(/\w{32}/, "0".repeat(32)), "is not known"], [sound.replace("#", "/#"), "sent you something"],
  ]) {
    await page.goto("about:blank");
    await page.goto(link);
    await seesHeading(page, new RegExp(words));
  }
  const plain = await newPage(t, { expected: /Cross-Origin-Opener-Policy/ });
  await plain.goto(sound.replace("127.0.0.1", plainHost));
  await seesHeading(plain, /with the drupe command/);
  assert.equal((await runDrupe(folder, ["get", sound])).stdout, "x");
});

test("the winner resumes after a cut and after a reload, below a path", async (t) => {
  const [{ url }, page] = [await startDrupe(t, sharing), await newPage(t, { expected })];
  const starts = [];
  let mode = "stall";
  const through = await startTamperingProxy(t, url, (body, answer, asked) => {
    starts.push(Number(/\d+/.exec(asked.headers.range)));
    if (mode === "stall") answer.write(body.subarray(0, 1 << 20));
    else if (starts.at(-1) === 0) answer.write(body.subarray(0, 5 << 20), () => answer.destroy());
    else answer.end(body);
  });
  const link = through(await shareFile(url, "clip.mp4", video.bytes));
  await page.goto(link);
  await press(page, "Reveal");
  await page.getByText("Downloading").waitFor();
  assert.equal((await runDrupe(newFolder(), ["get", link])).code, 3);
  mode = "cut";
  await page.reload();
  await press(page, "Resume");
  await seesHeading(page, "Here it is");
  assert.ok((await save(page)).bytes.equals(video.bytes));
  assert.ok(starts.at(-1) > 0, `it asked from ${starts}`);
});

test("what can only be saved is held until it has been", async (t) => {
  const [{ url }, page] = [await startDrupe(t, sharing), await newPage(t, { expected })];
  const bytes = Buffer.from([0, 1, 2, 255]);
  await reveal(page, await shareFile(url, "key.der", bytes));
  await page.route("**/status", (route) => route.abort(), { times: 1 });
  await page.reload();
  await page.getByText("Your download waits").waitFor();
  await press(page, "Try again");
  await press(page, "Resume");
  const [saved] = await Promise.all([save(page), page.waitForResponse((response) => response.request().method() === "DELETE")]);
  assert.deepEqual(saved.bytes, bytes);
  await page.reload();
  await seesHeading(page, "This link has been used");
});

test("records that a server has swapped are not shown", async (t) => {
  const [{ url }, page] = [await startDrupe(t, sharing), await newPage(t)];
  const through = await startTamperingProxy(t, url, (body, answer) => {
    const at = (record) => 21 + record * 65536;
    answer.end(Buffer.concat([body.subarray(0, at(1)), body.subarray(at(2), at(3)), body.subarray(at(1), at(2)), body.subarray(at(3))]));
  });
  await page.goto(through(await shareFile(url, "long.txt", "line\n".repeat(60_000))));
  await press(page, "Reveal");
  await page.getByText("changed, moved or cut").waitFor();
  assert.equal(await page.locator("pre, a[download]").count(), 0);
});
