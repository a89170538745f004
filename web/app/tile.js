import { el } from "./dom.js";
import { abbreviate, size } from "./format.js";
import { preview } from "./preview.js";
import { copyButton } from "./widgets.js";

/**
 * Returns one blob as the gallery shows it.
 * @param {import("./server.js").Descriptor} blob
 * @param {string | undefined} fileName
 * @param {import("./dom.js").Child} expiryLabel Shown after the size.
 * @param {(name: string) => import("./dom.js").Child} [moreActions]
 * @returns {HTMLElement}
 */
export function tile(blob, fileName, expiryLabel, moreActions) {
  const name = fileName ?? abbreviate(blob.sha256);
  return el("article", { class: "tile", "aria-label": name },
    preview(blob, name),
    el("div", { class: "details" },
      el("p", { class: "name" }, el("a", { href: blob.url, target: "_blank", title: name }, name)),
      el("p", { class: "quiet" }, blob.size >= 0 && `${size(blob.size)} · `, expiryLabel),
      el("div", { class: "actions" }, copyButton(blob.url, "Copy link", `to ${name}`), moreActions?.(name))));
}
