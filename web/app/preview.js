// Shows a blob. Only img, audio and video are used, none of which runs a script, even in an SVG.
import { el, fill } from "./dom.js";
import { date, duration } from "./format.js";
import { icon } from "./icons.js";
import { localURL, now } from "./server.js";

/** @typedef {import("./server.js").Descriptor} Descriptor */

/** Larger images get an icon. There are no thumbnails, so a preview downloads the whole image. */
const maxImageBytes = 25 << 20;

/**
 * @param {string} type
 * @returns {"image" | "video" | "audio" | "file"}
 */
export function kindOf(type) {
  const major = type.split("/")[0];
  return major === "image" || major === "video" || major === "audio" ? major : "file";
}

/**
 * Returns an image or a player for a blob, or an icon if the blob cannot be shown.
 * @param {Descriptor} blob
 * @param {string} name
 * @returns {HTMLElement}
 */
export function preview(blob, name) {
  const kind = kindOf(blob.type);
  const url = new URL(blob.url);
  const blobName = url.pathname.slice(url.pathname.lastIndexOf("/") + 1);
  const src = localURL(blobName + url.search);
  const box = el("div", { class: `preview ${kind}` });
  const showIcon = () => fill(box, icon(kind), el("span", {}, blobName.split(".")[1]?.toUpperCase()));
  if (kind === "image" && blob.size <= maxImageBytes) {
    fill(box, el("img", { loading: "lazy", decoding: "async", alt: name, src, onerror: showIcon }));
  } else if (kind === "video") {
    fill(box, el("video", { controls: true, playsinline: true, preload: "metadata", "aria-label": name, src, onerror: showIcon }));
  } else if (kind === "audio") {
    fill(box, icon(kind), el("audio", { controls: true, preload: "none", "aria-label": name, src, onerror: showIcon }));
  } else {
    showIcon();
  }
  return box;
}

/**
 * Stops the audio and video players in a part of the page. They would otherwise keep their connections, and a
 * browser has only six to the server.
 * @param {Element} part
 */
export function releasePlayers(part) {
  for (const player of [...part.querySelectorAll("video"), ...part.querySelectorAll("audio")]) {
    player.removeAttribute("src");
    player.load();
  }
}

/**
 * Returns a label with the time until a blob leaves, by its own expiry or by the server's age limit.
 * @param {Descriptor} blob
 * @param {import("./server.js").Info} info
 * @returns {HTMLElement}
 */
export function timeLeft({ expiration, uploaded }, { limits }) {
  const end = Math.min(expiration ?? Infinity, uploaded && limits.age_seconds ? uploaded + limits.age_seconds : Infinity);
  if (end === Infinity) return el("span", {}, "No expiry");
  const label = el("time", { datetime: new Date(end * 1000).toISOString(), title: date(end) });
  countDown(label);
  return label;
}

/**
 * Updates a label to the time that is left.
 * @param {HTMLTimeElement} label One that timeLeft made.
 */
export function countDown(label) {
  const left = Date.parse(label.dateTime) / 1000 - now();
  const text = left > 0 ? `${duration(left)} left` : "Expired";
  if (label.textContent !== text) label.textContent = text;
}
