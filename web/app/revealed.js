// Shows what a private link held. A blob: URL has this page's origin, so none is given a type that could run if it were opened by itself.
import { el, fill } from "./dom.js";
import { size } from "./format.js";
import { icon } from "./icons.js";
import { kindOf } from "./preview.js";
import { copyButton } from "./widgets.js";

const maxTextBytes = 1 << 20;
const maxImageBytes = 100 << 20;
const inertType = /^(image\/(png|jpeg|gif|webp|avif|bmp)|(video|audio)\/(mp4|webm|ogg|quicktime|mpeg|x-matroska|wav|x-wav|flac|aac|x-m4a))$/;

/** @type {(content: Blob, type: string) => string} */
const urlOf = (content, type) => URL.createObjectURL(content.slice(0, content.size, type));

/**
 * @param {Blob} content
 * @returns {Promise<string | undefined>} Nothing unless all of it is text.
 */
async function textOf(content) {
  try {
    const text = content.size <= maxTextBytes ? new TextDecoder("utf-8", { fatal: true }).decode(await content.arrayBuffer()) : "\0";
    return text.includes("\0") ? undefined : text;
  } catch {
    return undefined;
  }
}

/**
 * @param {Blob} content
 * @param {string} type
 * @param {string} name
 * @param {string} [text]
 * @returns {HTMLElement}
 */
function previewOf(content, type, name, text) {
  const kind = kindOf(type);
  const box = el("div", { class: "revealed" });
  const showPlainly = () => fill(box, text ? el("pre", { tabindex: 0, role: "region", "aria-label": "The text" }, text) : icon(kind));
  if (type === "image/svg+xml" && text) {
    // A data: URL has no origin, and an img runs no script.
    fill(box, el("img", { alt: name, src: `data:image/svg+xml;charset=utf-8,${encodeURIComponent(text)}`, onerror: showPlainly }));
  } else if (!inertType.test(type) || kind === "file" || (kind === "image" && content.size > maxImageBytes)) {
    showPlainly();
  } else if (kind === "image") {
    fill(box, el("img", { alt: name, src: urlOf(content, type), onerror: showPlainly }));
  } else {
    fill(box, el(kind, { controls: true, playsinline: true, preload: "metadata", "aria-label": name, src: urlOf(content, type), onerror: showPlainly }));
  }
  return box;
}

/**
 * @param {Required<import("./share-format.js").Label>} label
 * @param {Blob} content
 * @param {() => void} onKept Called when the reader saves or copies it.
 * @returns {Promise<HTMLElement>}
 */
export async function revealed(label, content, onKept) {
  const text = await textOf(content);
  // Marks that turn text round could make a program's name look like a picture's.
  const given = label.name.replace(/^.*[/\\]/s, "").replace(/[\p{Cc}\p{Bidi_Control}]/gu, "_");
  const name = given || (text === undefined ? "shared.bin" : "shared.txt");
  const isTyped = !given && text !== undefined;
  const save = el("a", { class: `button ${isTyped ? "" : "primary"}`, href: urlOf(content, "application/octet-stream"), download: name }, icon("download"), "Save");
  return el("div", { class: "card", oncopy: onKept },
    previewOf(content, label.type.split(";")[0].trim().toLowerCase(), name, text),
    el("div", { class: "toolbar" },
      el("div", { class: "details" }, el("span", { class: "name" }, isTyped ? "Text" : name), el("span", { class: "quiet" }, size(content.size))),
      el("div", { class: "actions", onclick: onKept }, text && copyButton(text, "Copy text"), save)));
}
