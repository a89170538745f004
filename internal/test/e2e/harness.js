// Builds and runs the real binary for the tests of clients and pages.
import { execFileSync, spawn } from "node:child_process";
import { createHash, randomBytes } from "node:crypto";
import { once } from "node:events";
import { mkdirSync, mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { text } from "node:stream/consumers";
import { setTimeout as sleep } from "node:timers/promises";

const scratch = mkdtempSync(join(tmpdir(), "drupe-"));
process.on("exit", () => rmSync(scratch, { recursive: true, force: true }));

// Windows needs the ending, and the others do not mind it.
const binary = join(scratch, "drupe.exe");
execFileSync("go", ["build", "-o", binary, "github.com/drupe-cache/drupe/cmd/drupe"], {
  env: { ...process.env, CGO_ENABLED: "0" },
  stdio: "inherit",
});

const offline = { BIND_ADDR: "127.0.0.1:0", NOSTR_RELAYS: "off", ACME_CA: "https://127.0.0.1:0/unset" };

/** @returns {string} An empty folder that lasts as long as the tests. */
export function newFolder() {
  return mkdtempSync(join(scratch, "folder-"));
}

/**
 * Polls until holds gives a true value, and throws after a minute.
 * @param {string} what Completes "gave up waiting until".
 * @param {() => unknown} holds It may return a promise.
 */
export async function eventually(what, holds) {
  for (const deadline = Date.now() + 60_000; !(await holds()); await sleep(20)) {
    if (Date.now() > deadline) throw new Error(`gave up waiting until ${what}`);
  }
}

/** @type {WeakMap<import("node:test").TestContext, (() => Promise<void>)[]>} */
const clients = new WeakMap();

/**
 * Registers a client to be closed before the test's servers stop, so that it reports no lost connection.
 * @param {import("node:test").TestContext} test
 * @param {() => Promise<void>} close It may be called more than once.
 */
export function closeFirst(test, close) {
  clients.set(test, [...(clients.get(test) ?? []), close]);
}

/**
 * Registers a server to be stopped when the test ends, after the clients given to closeFirst are closed.
 * @param {import("node:test").TestContext} test
 * @param {() => unknown} stop Stops a server when the test ends.
 */
export function stopLast(test, stop) {
  test.after(async () => {
    await Promise.allSettled((clients.get(test) ?? []).map((close) => close()));
    await stop();
  });
}

/**
 * Runs a server on loopback, in an empty folder, until the test ends.
 * @param {import("node:test").TestContext} test
 * @param {Record<string, string>} [settings]
 * @param {"serve" | "cache"} [command]
 * @returns {Promise<{ url: string, stop: () => Promise<void>, folder: string, log: () => string }>} url is where it listens.
 */
export async function startDrupe(test, settings = {}, command = "serve") {
  const folder = newFolder();
  const child = spawn(binary, [command], {
    cwd: folder,
    env: { ...offline, STORAGE_PATH: "files", ...settings },
    stdio: ["ignore", "ignore", "pipe"],
  });
  const exited = once(child, "exit");
  const stop = async () => {
    child.kill();
    await exited;
  };
  stopLast(test, stop);

  let log = "";
  /** @type {string} */
  const url = await new Promise((resolve, reject) => {
    createInterface(child.stderr)
      .on("line", (line) => {
        log += line + "\n";
        if (line.includes("Drupe is listening")) resolve(`http://${JSON.parse(line).address}`);
      })
      .on("close", () => reject(new Error(`drupe did not start:\n${log}`)));
  });
  return { url, stop, folder, log: () => log };
}

/**
 * Runs a client command, in a folder that is its home too.
 * @param {string} folder
 * @param {string[]} args
 * @param {{ settings?: Record<string, string>, input?: string | Buffer }} [options]
 * @returns {Promise<{ code: number, stdout: string, stderr: string }>}
 */
export async function runDrupe(folder, args, { settings, input } = {}) {
  const child = spawn(binary, args, { cwd: folder, env: { ...offline, HOME: folder, XDG_CONFIG_HOME: folder, AppData: folder, ...settings } });
  child.stdin.end(input);
  const [stdout, stderr, [code]] = await Promise.all([text(child.stdout), text(child.stderr), once(child, "exit")]);
  return { code, stdout, stderr };
}

/**
 * Returns a test blob: its bytes, a File of them, and their hash.
 * @param {Buffer<ArrayBuffer>} bytes
 * @param {string} name
 * @param {string} type
 * @returns {{ bytes: Buffer, file: File, sha256: string }}
 */
export function fileOf(bytes, name, type) {
  return { bytes, file: new File([bytes], name, { type }), sha256: createHash("sha256").update(bytes).digest("hex") };
}

/**
 * Reads a small, real media file from testkit's testdata.
 * @param {string} name
 * @returns {Buffer<ArrayBuffer>}
 */
export function sample(name) {
  return readFileSync(new URL(`../testkit/testdata/${name}`, import.meta.url));
}

/**
 * Returns an MP4 box that players skip, to give a short clip a real video's size.
 * @param {number} size
 * @returns {Buffer}
 */
function padding(size) {
  const box = randomBytes(size);
  box.writeUInt32BE(size);
  box.write("free", 4);
  return box;
}

export const photo = fileOf(sample("photo.jpg"), "café ☕.jpg", "image/jpeg");
export const video = fileOf(Buffer.concat([sample("video.mp4"), padding(12 << 20)]), "clip.mp4", "video/mp4");

/**
 * Runs versitygw, a real S3 server, on a loopback port until the test ends.
 * @param {import("node:test").TestContext} test
 * @returns {Promise<{ settings: Record<string, string>, stop: () => Promise<void> }>} settings make a server use its bucket.
 */
export async function startBucket(test) {
  const placeholder = createServer().listen(0, "127.0.0.1");
  await once(placeholder, "listening");
  const address = `127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (placeholder.address()).port}`;
  await once(placeholder.close(), "close");
  const folder = newFolder();
  mkdirSync(join(folder, "blobs"));
  const child = spawn("versitygw", ["--port", address, "--access", "key", "--secret", "secret", "posix", folder], { stdio: "ignore" });
  await once(child, "spawn");
  const exited = once(child, "exit");
  const stop = async () => {
    child.kill("SIGKILL");
    await exited;
  };
  stopLast(test, stop);
  await eventually("versitygw answers", () => {
    if (child.exitCode !== null) throw new Error("versitygw did not start");
    return fetch(`http://${address}`, { method: "HEAD" }).catch(() => null);
  });
  return { stop, settings: { S3_ENDPOINT: `http://${address}`, S3_BUCKET: "blobs", S3_ACCESS_KEY_ID: "key", S3_SECRET_ACCESS_KEY: "secret" } };
}
