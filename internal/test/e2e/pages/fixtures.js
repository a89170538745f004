// Fixtures for the tests of the pages: signed events, blobs, a relay, and a proxy that injects faults.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createServer, request as forward } from "node:http";
import { join } from "node:path";

import { matchFilters } from "nostr-tools/filter";
import { finalizeEvent, getPublicKey } from "nostr-tools/pure";
import { WebSocketServer } from "ws";

import { fileOf, newFolder, stopLast } from "../harness.js";

/** @typedef {import("node:test").TestContext} TestContext */

/**
 * Returns a Nostr event that the key has signed.
 * @param {Uint8Array} key
 * @param {number} kind
 * @param {string[][]} tags
 * @param {string} [content]
 */
export function signed(key, kind, tags, content = "") {
  return finalizeEvent({ kind, tags, content, created_at: Math.floor(Date.now() / 1000) }, key);
}

/**
 * Returns the key's signed follow list. The others are given by their secret keys.
 * @param {Uint8Array} key
 * @param {Uint8Array[]} others
 */
export function follows(key, ...others) {
  return signed(key, 3, others.map((other) => ["p", getPublicKey(other)]));
}

/**
 * Uploads a blob by HTTP, as another client would.
 * @param {string} server
 * @param {Uint8Array} key
 * @param {ReturnType<typeof fileOf>} blob
 * @param {Record<string, string>} [headers]
 */
export async function put(server, key, { file, sha256 }, headers = {}) {
  const token = signed(key, 24242, [["t", "upload"], ["x", sha256], ["expiration", "4102444800"]]);
  const answer = await fetch(`${server}/upload`, { method: "PUT", body: file, headers: { authorization: `Nostr ${btoa(JSON.stringify(token))}`, ...headers } });
  assert.ok(answer.ok, await answer.text());
}

/**
 * Has FFmpeg make a file.
 * @param {string} name
 * @param {string} type
 * @param {string} source One of its generators.
 * @param {string[]} options
 */
export function generated(name, type, source, ...options) {
  const path = join(newFolder(), name);
  execFileSync("ffmpeg", ["-v", "error", "-f", "lavfi", "-i", source, ...options, path]);
  return fileOf(readFileSync(path), name, type);
}

/**
 * Makes a server listen on loopback until the test ends.
 * @param {TestContext} test
 * @param {import("node:http").Server} server
 * @returns {Promise<string>} Its host and port.
 */
async function listen(test, server) {
  await once(server.listen(0, "127.0.0.1"), "listening");
  stopLast(test, () => server.close().closeAllConnections());
  return `127.0.0.1:${/** @type {import("node:net").AddressInfo} */ (server.address()).port}`;
}

/**
 * Runs a Nostr relay that answers queries from the events, until the test ends.
 * @param {TestContext} test
 * @param {import("nostr-tools/pure").Event[]} events
 * @returns {Promise<string>} The relay's URL.
 */
export async function startRelay(test, events) {
  const server = createServer();
  new WebSocketServer({ server }).on("connection", (socket) => socket.on("error", () => {}).on("message", (text) => {
    const [verb, id, ...filters] = JSON.parse(String(text));
    if (verb !== "REQ") return;
    for (const event of events) if (matchFilters(filters, event)) socket.send(JSON.stringify(["EVENT", id, event]));
    socket.send(JSON.stringify(["EOSE", id]));
  }));
  return `ws://${await listen(test, server)}`;
}

/**
 * @typedef {object} Proxy
 * @property {string} url
 * @property {string} target Where requests go.
 * @property {(request: import("node:http").IncomingMessage) => "cut" | "hold" | number | void} intercept
 *   Returns nothing to pass a request on, or else what to do: cut it in its body, never answer, or answer with a status.
 * @property {number[]} stored The offset of each chunk that the server has acknowledged.
 */

/**
 * Runs an HTTP proxy until the test ends. It passes every request on until the test sets intercept.
 * @param {TestContext} test
 * @param {string} [target]
 * @returns {Promise<Proxy>}
 */
export async function startProxy(test, target = "") {
  /** @type {Proxy} */
  const proxy = { url: "", target, intercept: () => {}, stored: [] };
  const server = createServer((request, response) => {
    const action = proxy.intercept(request);
    if (action === "hold") return;
    if (typeof action === "number") return void request.resume().on("end", () => response.writeHead(action).end());
    const onward = forward(proxy.target + request.url, { method: request.method, headers: request.headers, agent: false }, (answer) => {
      if (request.method === "PATCH" && Number(answer.statusCode) < 300) proxy.stored.push(Number(request.headers["upload-offset"]));
      answer.pipe(response.writeHead(Number(answer.statusCode), answer.headers));
    });
    onward.on("error", () => response.destroy());
    response.on("close", () => onward.destroy());
    if (action === "cut") request.once("data", (part) => onward.write(part, () => response.destroy()));
    else request.pipe(onward);
  });
  proxy.url = `http://${await listen(test, server)}`;
  return proxy;
}
