// The "My files" view: a gallery of the user's blobs, and the look-up form.
import { el, fill } from "./dom.js";
import { Gallery } from "./gallery.js";
import { canUpload } from "./home.js";
import { guestIdentity, hasBeenGuest, hasUsedSigner, signerIdentity } from "./identity.js";
import { lookUpForm } from "./look-up.js";
import { subscribe } from "./news.js";
import { npub } from "./npub.js";
import { releasePlayers } from "./preview.js";
import { latestOnly } from "./wait.js";
import { button, copyButton, emptyState, errorNotice, keyLabel, pageHeading } from "./widgets.js";

/** @typedef {import("./server.js").Info} Info */
/** @typedef {import("./identity.js").Identity} Identity */

/**
 * Returns the placeholder for an empty gallery.
 * @param {Info} info
 * @returns {HTMLElement}
 */
function noFilesYet(info) {
  return emptyState("image", "No files yet", "What you upload will be here, newest first.",
    canUpload(info) && el("a", { class: "button primary", href: "#/" }, "Upload a file"));
}

/**
 * Returns the gallery of the signer's or the guest's blobs, with a button to switch between the two. A signer
 * that has not been used here is asked for its key only after a click.
 * @param {import("./app.js").ViewContext} context
 * @returns {HTMLElement}
 */
function ownFiles({ info, signal }) {
  const signer = signerIdentity(info);
  const guest = hasBeenGuest() ? guestIdentity(info) : undefined;
  const part = el("section", { class: "stack", "aria-label": "Your files", tabindex: -1 });
  const nextOwner = latestOnly(signal);

  /** @param {Identity} identity */
  const showFilesOf = async (identity) => {
    const until = nextOwner();
    if (part.contains(document.activeElement)) part.focus();
    // Someone who began as a guest keeps those files after adding a signer.
    const other = identity.isGuest ? signer : guest;
    const switcher = other && button(other.isGuest ? "Show my guest files" : "Show my signer's files", () => showFilesOf(other), { class: "subtle" });
    /** @type {(content: Node, ...owner: import("./dom.js").Child[]) => void} */
    const show = (content, ...owner) => fill(part, el("div", { class: "toolbar" }, ...owner, switcher), content);
    releasePlayers(part);
    show(el("p", { class: "quiet" }, identity.isGuest ? "Loading…" : "Waiting for your signer…"));
    try {
      const pubkey = await identity.pubkey(until);
      show(new Gallery(info, { identity, pubkey }, noFilesYet(info), until).element,
        el("p", { class: "quiet" }, identity.isGuest ? "Uploaded as the guest " : "Uploaded by ", keyLabel(pubkey)),
        !identity.isGuest && copyButton(npub(pubkey), "Copy npub"));
    } catch (error) {
      if (!until.aborted) show(errorNotice(error, () => showFilesOf(identity)));
    }
  };

  if (signer && hasUsedSigner()) showFilesOf(signer);
  else if (guest) showFilesOf(guest);
  else if (signer) {
    fill(part, emptyState("key", "Whose files?", "Your signer will be asked for your public key, and nothing else.",
      button("Show my files", () => showFilesOf(signer), { class: "primary" })));
  } else if (info.guests) fill(part, noFilesYet(info));
  else fill(part, emptyState("key", "Your files go by your Nostr key", "Add a NIP-07 extension, such as nos2x or Alby, to this browser and reload to see them."));
  return part;
}

/**
 * Returns the gallery that suits this server, or a notice that says why there is none.
 * @param {import("./app.js").ViewContext} context
 * @returns {HTMLElement}
 */
function listing(context) {
  const { info, signal } = context;
  const stillWorks = "A file can still be looked up by its hash or link.";
  if (!info.list) return emptyState("search", "This server lists no files", stillWorks);
  if (info.local_cache) return new Gallery(info, undefined, emptyState("image", "The cache is empty", "What your apps load through it will be here."), signal).element;
  return info.ownership ? ownFiles(context) : emptyState("search", "This server does not record who uploads", stillWorks);
}

/**
 * @param {import("./app.js").ViewContext} context
 * @returns {HTMLElement}
 */
export function filesView(context) {
  const heading = context.info.local_cache
    ? pageHeading("My files", "What this machine has cached, newest first.")
    : pageHeading("My files", "What you have uploaded to this server, from this page or from any app with your key.");
  const [banner, files] = [el("div"), el("div", { tabindex: -1 })];
  const draw = () => {
    if (banner.contains(document.activeElement) || files.contains(document.activeElement)) files.focus();
    releasePlayers(files);
    fill(banner);
    fill(files, listing(context));
  };
  draw();
  subscribe("signer-found", draw, context.signal);
  // A new upload only adds a button, since a redraw would stop a player and move the other buttons.
  subscribe("uploaded", () => banner.hasChildNodes() || fill(banner, button("Show new uploads", draw)), context.signal);
  return el("div", {}, heading, el("div", { class: "stack" }, el("div", { class: "card", role: "search" }, lookUpForm(context.info)), banner, files));
}
