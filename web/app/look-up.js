// Finds one blob by its hash, a URL or a blossom: URI.
import { el } from "./dom.js";
import { size } from "./format.js";
import { fileNames } from "./memory.js";
import { timeLeft } from "./preview.js";
import { linksOf, parseReference } from "./reference.js";
import { fetchOK, localURL, ServerError } from "./server.js";
import { tile } from "./tile.js";
import { errorNotice, infoNotice, questionForm } from "./widgets.js";

/** @typedef {import("./server.js").Info} Info */
/** @typedef {import("./reference.js").Reference} Reference */

/**
 * Returns the query string of the reference's hints, with only those that this server would follow.
 * @param {Reference} reference
 * @param {Info} info
 * @returns {string}
 */
function hintsFor({ servers, authors, size }, info) {
  const others = servers.filter((server) => server !== info.url && `${server}/` !== localURL(""));
  const hints = new URLSearchParams([
    ...(info.hints === "public" ? others : []).map((server) => ["xs", server]),
    ...(info.hints === "off" ? [] : authors).map((author) => ["as", author]),
  ]);
  if (hints.size > 0 && size) hints.set("sz", String(size));
  return hints.size > 0 ? `?${hints}` : "";
}

/**
 * Returns a notice with links to the other servers that the reference names, or false if it names none.
 * @param {Reference} reference
 * @param {Info} info
 * @returns {HTMLElement | false}
 */
function otherServersNotice(reference, info) {
  const links = linksOf(reference).filter(({ origin }) => origin !== location.origin && origin !== new URL(info.url).origin);
  return links.length > 0 && infoNotice("It may be at ", ...links.flatMap((url, i) => [i > 0 && ", ", el("a", { href: url.href, target: "_blank" }, url.host)]), ".");
}

/**
 * Reports whether a GET of the path is redirected. The page's CSP forbids a preview from another server, and a
 * HEAD would not tell, since the server never redirects one.
 * @param {string} path
 * @param {AbortSignal} signal
 * @returns {Promise<boolean>}
 */
async function redirects(path, signal) {
  const answer = await fetchOK(path, { redirect: "manual", signal });
  await answer.body?.cancel();
  return answer.type === "opaqueredirect";
}

/**
 * Asks the server for the blob that the text names, and returns its tile or a notice. It throws if the text
 * names no blob.
 * @param {string} text
 * @param {Info} info
 * @param {AbortSignal} signal
 * @returns {Promise<HTMLElement>}
 */
async function lookUp(text, info, signal) {
  const reference = parseReference(text);
  if (!reference) throw new Error("That names no file. Give its SHA-256 in 64 hex digits, a link that ends in one, or a blossom: URI.");
  const { sha256, extension } = reference;
  const path = sha256 + extension + hintsFor(reference, info);
  const answer = await fetchOK(path, { method: "HEAD", signal }).catch((error) => (error instanceof ServerError ? error : Promise.reject(error)));
  if (answer instanceof ServerError) return el("div", { class: "stack" }, errorNotice(answer), otherServersNotice(reference, info));
  const { headers } = answer;
  // Only a blob that the server holds, and has verified, may be cached.
  const isHeld = !headers.get("Cache-Control")?.includes("no-store");
  if (!isHeld && (await redirects(path, signal))) {
    return infoNotice("This server does not hold it, but knows where it is. ", el("a", { href: localURL(path), target: "_blank" }, "Open it there"), ".");
  }
  const blob = {
    sha256,
    url: `${info.url}/${isHeld ? sha256 + extension : path}`,
    size: Number(headers.get("Content-Length") ?? -1),
    type: headers.get("Content-Type") ?? "",
    expiration: Date.parse(headers.get("Sunset") ?? "") / 1000 || undefined,
  };
  const wrongSize = reference.size !== undefined && blob.size >= 0 && reference.size !== blob.size;
  return el("div", { class: "stack" },
    wrongSize && infoNotice(`The link says that it has ${size(reference.size ?? 0)}, which is not its size.`),
    tile(blob, fileNames().get(sha256), isHeld ? timeLeft(blob, info) : "From another server"));
}

/**
 * @param {Info} info
 * @returns {HTMLFormElement}
 */
export function lookUpForm(info) {
  const words = { label: "Hash, link or blossom: URI", placeholder: "blossom:b1674191…", verb: "Look up" };
  return questionForm(words, (text, signal) => lookUp(text, info, signal));
}
