// The home view: what this server is, and how to use it.
import { el, fill, refresh } from "./dom.js";
import { count, duration, percent, plural, size } from "./format.js";
import { currentIdentity } from "./identity.js";
import { lookUpForm } from "./look-up.js";
import { subscribe } from "./news.js";
import { watchStats } from "./stats.js";
import { card, copyField, emptyState, errorNotice, figureList, infoNotice, pageHeading } from "./widgets.js";

/** @typedef {import("./server.js").Info} Info */

const uploaderLabels = {
  off: "No one",
  allowlist: "Keys on its allow list",
  wot: "Keys in its web of trust",
  public: "Anyone with a Nostr key",
  open: "Anyone",
};

/**
 * @param {Info} info
 * @returns {boolean} Whether this browser has an upload box.
 */
export function canUpload(info) {
  return !info.local_cache && info.upload !== "off" && (info.upload === "open" || Boolean(currentIdentity(info)));
}

/**
 * Returns the list of the server's upload rules and limits.
 * @param {Info} info
 * @returns {HTMLElement}
 */
function facts({ upload, guests, limits }) {
  const takesUploads = upload !== "off";
  const rows = [
    ["Who may upload", guests ? "Anyone, with a Nostr key or as a guest" : uploaderLabels[upload]],
    takesUploads && ["Largest file", limits.upload_bytes ? size(limits.upload_bytes) : "No limit"],
    takesUploads && limits.user_bytes > 0 && ["Room for each key", size(limits.user_bytes)],
    ["Files are kept", limits.age_seconds ? `Up to ${duration(limits.age_seconds)}` : "With no age limit"],
    ["Room in all", limits.total_bytes ? size(limits.total_bytes) : "No limit"],
    limits.total_bytes > 0 && ["When it is full", "Old files make way"],
  ];
  return el("dl", { class: "facts" }, ...rows.map((row) => row && el("div", {}, el("dt", {}, row[0]), el("dd", {}, row[1]))));
}

/**
 * Returns a notice if the server's links name a loopback address that is not the page's own, and otherwise
 * false.
 * @param {Info} info
 * @returns {HTMLElement | false}
 */
export function wrongAddressWarning(info) {
  const links = new URL(info.url);
  /** @param {{ hostname: string }} address */
  const isLoopback = ({ hostname }) => ["127.0.0.1", "localhost", "[::1]"].includes(hostname);
  return isLoopback(links) && (!isLoopback(location) || links.port !== location.port) && infoNotice(
    `This server's links begin with ${info.url}, which is not how you reached it. Its operator can set `, el("code", {}, "PUBLIC_URL"), " to mend that.");
}

/**
 * Returns the cards that describe the server, and say how to use it from an app or a terminal.
 * @param {Info} info
 * @returns {HTMLElement}
 */
function sidebar(info) {
  const advice = info.local_cache ? "Clients that know of local caches look for one at 127.0.0.1:24242. Give others this address." : "Add this address as a media server in your Nostr client.";
  const command = info.local_cache || info.upload === "off" ? "drupe get HASH" : "drupe put photo.jpg";
  return el("div", { class: "stack" },
    card("This server", facts(info)),
    card("Use it from an app",
      el("p", { class: "quiet" }, advice),
      copyField(info.url, "Server address", "Copy address"),
      el("p", { class: "quiet" }, "Or from a terminal:"),
      el("code", { class: "block" }, `${command} --server ${info.url}`)));
}

/**
 * Returns a local cache's hit ratio, saved bytes and size, which are updated until the signal aborts.
 * @param {AbortSignal} signal
 * @returns {HTMLElement}
 */
function savings(signal) {
  const figures = el("div");
  watchStats(signal, ({ cache, stats }) => {
    const reads = cache.hits + cache.misses;
    refresh(figures, figureList([
      ["Hit ratio", reads ? percent(cache.hit_ratio) : "–", reads ? `${count(cache.hits)} of ${plural(reads, "read")}` : "Nothing has been asked for yet"],
      ["Bytes saved", size(cache.hit_bytes), "since it started"],
      ["In the cache", size(stats.total_size_bytes), plural(stats.total_files, "file")],
    ]));
  }, (error) => refresh(figures, errorNotice(error)));
  return el("section", { "aria-label": "Savings" }, figures);
}

/**
 * Returns the sentence that tells the user who signs their uploads.
 * @param {Info} info
 * @returns {string}
 */
function signingNote(info) {
  const identity = currentIdentity(info);
  if (!identity) return "Uploads from this browser are unsigned, so you cannot list or delete them later.";
  if (!identity.isGuest) return "Your Nostr signer signs each upload.";
  return `You are a guest here.${info.ownership && info.list ? " You can list and delete your files from this browser, until its site data is cleared." : ""}`;
}

/**
 * @param {import("./app.js").ViewContext} context
 * @returns {HTMLElement}
 */
export function homeView({ info, uploader, signal }) {
  const main = el("div", { class: "stack" });
  const heading = el("div", {}, pageHeading("A home for Nostr media", "This Blossom server keeps files for Nostr apps. A file's link is its SHA-256, so it is the same on any server."));
  if (info.local_cache) {
    fill(heading, pageHeading("Your local media cache", "Nostr apps on this machine get their media through this Blossom cache, so each file is downloaded only once."));
    fill(main, savings(signal), card("Look up a file", lookUpForm(info)));
  } else if (info.upload === "off") {
    fill(main, infoNotice("This server takes no uploads."), card("Look up a file", lookUpForm(info)));
  } else {
    const note = el("p", { class: "quiet centred" });
    const draw = () => {
      note.textContent = signingNote(info);
      if (main.contains(uploader.element)) return;
      if (canUpload(info)) {
        fill(heading, pageHeading("Drop a file, get a link", "This Blossom server keeps files for Nostr apps, each under its SHA-256. Whatever you upload is public."));
        return fill(main, wrongAddressWarning(info), uploader.element, note);
      }
      fill(main, wrongAddressWarning(info), emptyState("key", "Uploading here takes a Nostr signer",
        "Add a NIP-07 extension, such as nos2x or Alby, to this browser and reload. Or upload from your Nostr client, with this server's address."));
    };
    draw();
    subscribe("signer-found", draw, signal);
  }
  return el("div", {}, heading, el("div", { class: "with-sidebar" }, main, sidebar(info)));
}
