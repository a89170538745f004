// What people upload stays data.
import assert from "node:assert/strict";
import { after, test } from "node:test";

import { generateSecretKey } from "nostr-tools/pure";

import { fileOf, photo, startDrupe } from "../harness.js";
import { assertAccessible, linkOf, pick, startBrowser } from "./browser.js";
import { put, startProxy } from "./fixtures.js";

const newPage = await startBrowser(after);
const tell = `fetch("/ran")`;

/** Returns a server, and the requests by which a script would show that it has run. */
async function startWatched(t) {
  const proxy = await startProxy(t);
  proxy.target = (await startDrupe(t, { PUBLIC_URL: proxy.url })).url;
  const ran = [];
  proxy.intercept = ({ url }) => (url === "/ran" ? (ran.push(url), 204) : undefined);
  return { url: proxy.url, ran };
}

test("a file name full of markup stays text", async (t) => {
  const { url, ran } = await startWatched(t);
  const name = `"'><img src=x onerror=alert(1)><script>alert(2)<\\script>&amp;\u202e${"long".repeat(40)}.jpg`;
  const page = await newPage(t);
  await page.goto(url);
  await pick(page, fileOf(photo.bytes, name, "image/jpeg"));
  await linkOf(page, name);
  for (const view of ["Home", "My files"]) {
    await page.getByRole("link", { name: view }).click();
    await page.locator(view === "Home" ? ".upload" : ".tile").waitFor();
    assert.equal(await page.locator(".name").textContent(), name);
    assert.equal(await page.locator("main :is(img, script)").count(), 1);
    await assertAccessible(page);
  }
  await page.getByRole("button", { name: "Delete" }).click();
  assert.equal(await page.getByRole("dialog").getByRole("heading").textContent(), `Delete ${name}?`);
  assert.deepEqual(ran, []);
});

test("an uploaded HTML page and SVG cannot run, nor read the guest's secret", async (t) => {
  const { url, ran } = await startWatched(t);
  const script = `<script>document.documentElement.id = "ran"; ${tell}</script>`;
  const files = [
    fileOf(Buffer.from(`<!doctype html><title>Page</title><p id="shown">Hello</p>${script}`), "page.html", "text/html"),
    fileOf(Buffer.from(`<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9" onload='${tell}'><rect id="shown" width="9" height="9"/>${script}</svg>`), "picture.svg", "image/svg+xml"),
  ];
  const page = await newPage(t, { expected: /Blocked script execution|status of 404/ });
  await page.goto(url);
  await pick(page, ...files);
  const links = [await linkOf(page, "page.html"), await linkOf(page, "picture.svg")];
  await page.waitForFunction(() => document.querySelector(".upload img").naturalWidth === 9);
  for (const link of links) {
    await Promise.all([page.waitForEvent("console", (message) => message.text().includes("Blocked script execution")), page.goto(link)]);
    assert.deepEqual(await page.evaluate(() => [Boolean(document.getElementById("shown")), document.documentElement.id, origin]), [true, "", "null"]);
  }
  assert.deepEqual(ran, []);
});

test("no uploaded blob loads into the page as a script, a worker or a style", async (t) => {
  const { url, ran } = await startWatched(t);
  const script = fileOf(Buffer.from(tell), "a.js", "text/javascript");
  const style = fileOf(Buffer.from("body { display: none }"), "a.css", "text/css");
  for (const blob of [script, style]) await put(url, generateSecretKey(), blob);
  const page = await newPage(t, { expected: /Content Security Policy|Trusted/ });
  await page.goto(url);
  await page.getByRole("heading", { level: 1 }).waitFor();
  await assert.rejects(page.evaluate(() => (document.createElement("script").src = "x")), /TrustedScriptURL/);
  await assert.rejects(page.evaluate(() => (document.body.innerHTML = "x")), /TrustedHTML/);

  // As in a browser that knows no Trusted Types.
  await page.route(`${url}/`, async (route) => {
    const response = await route.fetch();
    const policy = response.headers()["content-security-policy"].replace(/; require-trusted-types-for.*/, "");
    await route.fulfill({ response, headers: { ...response.headers(), "content-security-policy": policy } });
  });
  await page.reload();
  for (const src of [`/${script.sha256}.js`, `/_app//..%2f${script.sha256}.js`, `/_app/hash-worker.js//..%2f..%2f${script.sha256}.js`]) {
    const refusals = await page.evaluate(async ([src, href]) => {
      const refused = (load) => new Promise((resolve) => {
        addEventListener("securitypolicyviolation", (event) => resolve(event.effectiveDirective), { once: true });
        Promise.try(load).catch(() => {});
      });
      const add = (tag, properties) => document.head.append(Object.assign(document.createElement(tag), properties));
      return [
        await refused(() => add("script", { src })),
        await refused(() => add("script", { src, type: "module" })),
        await refused(() => new Worker(src)),
        await refused(() => navigator.serviceWorker.register(src.split("%2f").at(-1))),
        await refused(() => add("link", { rel: "stylesheet", href })),
        await refused(() => add("iframe", { src })),
      ];
    }, [src, `/${style.sha256}.css`]);
    assert.deepEqual(refusals, ["script-src-elem", "script-src-elem", "worker-src", "worker-src", "style-src-elem", "frame-src"]);
  }
  assert.deepEqual(ran, []);
});
