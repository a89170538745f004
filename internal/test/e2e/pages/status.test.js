import assert from "node:assert/strict";
import { after, test } from "node:test";

import { npubEncode } from "nostr-tools/nip19";
import { generateSecretKey, getPublicKey } from "nostr-tools/pure";

import { fileOf, photo, startBucket, startDrupe } from "../harness.js";
import { addSigner, assertAccessible, startBrowser } from "./browser.js";
import { follows, put, signed, startProxy, startRelay } from "./fixtures.js";

const newPage = await startBrowser(after);
const [admin, friend, friendOfFriend, stranger] = Array.from({ length: 4 }, generateSecretKey);
const cardOf = (page, title) => page.locator(".card", { has: page.getByRole("heading", { name: title }) });

test("status follows traffic, storage, upstreams, relays and the trust graph, and an outage", async (t) => {
  const origin = await startDrupe(t);
  await put(origin.url, stranger, photo);
  const relay = await startRelay(t, [follows(admin, friend), follows(friend, friendOfFriend)]);
  const { url } = await startDrupe(t, {
    ALLOWED_NPUBS: getPublicKey(admin), FEATURE_UPLOAD_ENABLED: "wot", NOSTR_RELAYS: relay, UPSTREAM_SERVERS: origin.url, MAX_TOTAL_SIZE: "10KB",
  });
  const proxy = await startProxy(t, url);
  const page = await newPage(t, { expected: /status of (502|404)/ });
  await page.goto(`${proxy.url}/#/status`);
  await cardOf(page, "Storage").getByText("0 bytes of 10 KB").waitFor();
  await cardOf(page, "Upstreams").getByText("untried").waitFor();
  for (let i = 0; i < 4; i++) await (await fetch(`${url}/${photo.sha256}`)).blob();
  await page.getByRole("img", { name: /Sent: from .* to [1-9]/ }).waitFor();
  await page.getByRole("img", { name: /Reads that were held: from .*75%/ }).waitFor();
  await cardOf(page, "Storage").getByText("2.5 KB of 10 KB").waitFor();
  await cardOf(page, "Upstreams").getByText("ok", { exact: true }).waitFor();
  await cardOf(page, "Relays").getByText(relay).waitFor();
  await cardOf(page, "Web of trust").getByText("3 keys trusted").waitFor();
  for (const [key, answer] of [[friendOfFriend, "Yes. This key is followed by 1"], [stranger, "No. This key is not in the server's web of trust"]]) {
    await page.getByRole("textbox", { name: "May this public key upload?" }).fill(npubEncode(getPublicKey(key)));
    await page.keyboard.press("Enter");
    await page.getByText(answer).waitFor();
  }
  await page.getByRole("textbox", { name: "May this public key upload?" }).fill(`nostr:${npubEncode(getPublicKey(admin))}`);
  await page.keyboard.press("Enter");
  await page.getByText("Yes. This key is on the server's allow list").waitFor();
  await assertAccessible(page);

  proxy.intercept = () => 502;
  await page.getByRole("alert").getByText("status 502. This page keeps trying.").waitFor();
  proxy.intercept = () => 404;
  await page.getByRole("alert").getByText("keeps its figures private").waitFor();
  await page.getByRole("button", { name: "Pause" }).click();
  proxy.intercept = () => {};
  await page.getByRole("button", { name: "Resume" }).click();
  await page.getByRole("alert").waitFor({ state: "detached" });
});

test("an admin acts on reports, blocks and bans, and no one else can", async (t) => {
  const { url } = await startDrupe(t, { ADMIN_NPUBS: getPublicKey(admin), FEATURE_REPORT_ENABLED: "public", PUBLIC_URL: "https://media.example.com" });
  const harmless = fileOf(Buffer.from("harmless"), "harmless.txt", "text/plain");
  const markup = "<img src=x onerror=alert(1)>";
  for (const blob of [harmless, photo]) {
    await put(url, friend, blob);
    await fetch(`${url}/report`, { method: "PUT", body: JSON.stringify(signed(stranger, 1984, [["x", blob.sha256, "spam"]], markup)) });
  }
  const statusOf = async ({ sha256 }) => (await fetch(`${url}/${sha256}`, { method: "HEAD" })).status;
  const mayUpload = async (key) => (await (await fetch(`${url}/_trust/${getPublicKey(key)}`)).json()).may_upload;
  const visit = async (key) => {
    const page = await newPage(t, { expected: /status of (403|409)/ });
    await addSigner(page, key);
    await page.goto(`${url}/#/status`);
    await page.getByRole("button", { name: "Reports" }).click();
    return page;
  };
  await (await visit(stranger)).getByText("This key is not one of the server's admins.").waitFor();

  const page = await visit(admin);
  const press = (name) => page.getByRole("button", { name, exact: typeof name === "string" }).click();
  await page.getByText(markup).nth(1).waitFor();
  assert.equal(await page.locator("main img").count(), 0);
  await assertAccessible(page);
  await press(new RegExp(`^Dismiss ${harmless.sha256.slice(0, 8)}`));
  await page.getByRole("button", { name: `Block ${harmless.sha256.slice(0, 8)}` }).waitFor({ state: "detached" });
  await press(/^Block [0-9a-f]/);
  await page.getByRole("dialog").getByRole("button", { name: "Block" }).click();
  await page.getByText("No reports are waiting.").waitFor();
  assert.deepEqual([await statusOf(photo), await statusOf(harmless)], [404, 200]);

  await press("Blocks");
  await page.getByText("in quarantine").waitFor();
  await press(/^Unblock/);
  await page.getByText("Nothing is blocked.").waitFor();
  await page.getByLabel("File to block").fill(`${url}/${harmless.sha256}.txt`);
  await page.getByLabel("Reason").fill("café & 100% + ☕");
  await press("Block");
  await page.getByRole("listitem").getByText("café & 100% + ☕").waitFor();
  assert.deepEqual([await statusOf(photo), await statusOf(harmless)], [200, 404]);
  await assertAccessible(page);

  await press("Bans");
  await page.getByLabel("Public key to ban").fill(getPublicKey(admin));
  await press("Ban");
  await page.getByText("An admin cannot be banned").waitFor();
  await page.getByLabel("Public key to ban").fill(`nostr:${npubEncode(getPublicKey(friend))}`);
  await press("Ban");
  await page.getByRole("button", { name: "Lift ban" }).waitFor();
  assert.equal(await mayUpload(friend), false);
  await press(/^Lift ban/);
  await page.getByText("No one is banned.").waitFor();
  assert.equal(await mayUpload(friend), true);
});

test("status shows the bucket beside the node's disk, and says when it is down", async (t) => {
  const bucket = await startBucket(t);
  const { url } = await startDrupe(t, { ...bucket.settings, S3_MAX_TOTAL_SIZE: "1MB", MAX_TOTAL_SIZE: "10KB" });
  await put(url, stranger, photo);
  const page = await newPage(t);
  await page.goto(`${url}/#/status`);
  await cardOf(page, "Storage").getByText("2.5 KB of 1 MB").waitFor();
  await cardOf(page, "Storage").getByText("2.5 KB of 10 KB").waitFor();
  await bucket.stop();
  await page.getByText("the bucket is unavailable").waitFor();
});
