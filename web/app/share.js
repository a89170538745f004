// The Share view: the form that makes private links, and the list of those made before.
import { el, fill } from "./dom.js";
import { wrongAddressWarning } from "./home.js";
import { sharingIdentity } from "./identity.js";
import { subscribe } from "./news.js";
import { needsSecureContext } from "./share-format.js";
import { shareHistory } from "./share-history.js";
import { card, emptyState, pageHeading } from "./widgets.js";

/** @typedef {import("./server.js").Info} Info */

/**
 * @param {Info} info
 * @returns {HTMLElement | undefined} A notice of why this browser can make no link, or nothing if it can.
 */
function unavailableNotice(info) {
  if (info.share === "off") return emptyState("lock", "This server makes no private links", "Its operator can turn them on with FEATURE_SHARE_ENABLED.");
  if (!isSecureContext) return emptyState("lock", "This page cannot encrypt", `${needsSecureContext} The drupe command works here too.`);
  if (info.share === "open" || sharingIdentity(info)) return undefined;
  return emptyState("key", "Making a link here takes a Nostr signer", "Add a NIP-07 extension, such as nos2x or Alby, to this browser and reload. The reader needs none.");
}

/**
 * @param {import("./app.js").ViewContext} context
 * @returns {HTMLElement}
 */
export function shareView({ info, shareForm, signal }) {
  const making = el("div");
  const draw = () => making.contains(shareForm.element) || fill(making, unavailableNotice(info) ?? shareForm.element);
  draw();
  subscribe("signer-found", draw, signal);
  return el("div", {},
    pageHeading("Send something private", "Your browser encrypts it, and the key is in the link alone. Once the link is used or expires, the server deletes it."),
    el("div", { class: "with-sidebar" },
      el("div", { class: "stack" }, wrongAddressWarning(info), making, shareHistory(signal)),
      el("div", { class: "stack" },
        card("Good to know",
          el("p", { class: "quiet" }, "Whoever has the link can open it, unless you add a passphrase. Chat previews and mail scanners do not use it up."),
          el("p", { class: "quiet" }, "Several files, or files and a text, go as one zip."),
          el("p", { class: "quiet" }, "The server never sees the key, the content or a file's name. But you and the reader do trust the script that it sends.")),
        card("From a terminal",
          el("p", { class: "quiet" }, "The command trusts no script, and has no size limit of its own."),
          el("code", { class: "block" }, `drupe share report.pdf --server ${info.url}`)))));
}
