// Shows the decrypted content of a private link. A blob: URL has this page's origin, so none is given a media
// type that could run a script if the URL were opened by itself.
import { el, fill } from "./dom.js";
import { size } from "./format.js";
import { icon } from "./icons.js";
import { kindOf } from "./preview.js";
import { copyButton } from "./widgets.js";

const maxTextBytes = 1 << 20;
const maxImageBytes = 100 << 20;
const rasterSize = 1280;
const inertType = /^(image\/(png|jpeg|gif|webp|avif|bmp)|(video|audio)\/(mp4|webm|ogg|quicktime|mpeg|x-matroska|wav|x-wav|flac|aac|x-m4a))$/;

/**
 * Returns a blob: URL that serves the content with the given media type.
 * @type {(content: Blob, type: string) => string}
 */
const urlOf = (content, type) => URL.createObjectURL(content.slice(0, content.size, type));

/**
 * @param {Blob} content
 * @returns {Promise<string | undefined>} The content as text, or nothing if it is too large, is not UTF-8 or holds a NUL.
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
 * Draws an SVG on a canvas. An img runs no script, but the user could open the SVG from it, and then its scripts
 * would run. A canvas has only pixels.
 * @param {string} svgText
 * @param {string} name
 * @returns {Promise<HTMLCanvasElement>}
 */
async function rasterize(svgText, name) {
  const image = el("img", { src: `data:image/svg+xml;charset=utf-8,${encodeURIComponent(svgText)}` });
  await image.decode();
  const scale = rasterSize / Math.max(image.width, image.height);
  const canvas = el("canvas", { role: "img", "aria-label": name, width: Math.ceil(scale * image.width), height: Math.ceil(scale * image.height) });
  canvas.getContext("2d")?.drawImage(image, 0, 0, canvas.width, canvas.height);
  return canvas;
}

/**
 * Returns an image, a player or the text of the content, or an icon if it cannot be shown safely.
 * @param {Blob} content
 * @param {string} type
 * @param {string} name
 * @param {string} [text]
 * @returns {Promise<HTMLElement>}
 */
async function previewOf(content, type, name, text) {
  const kind = kindOf(type);
  const box = el("div", { class: "revealed" });
  const showFallback = () => fill(box, text ? el("pre", { tabindex: 0, role: "region", "aria-label": "The text" }, text) : icon(kind));
  if (type === "image/svg+xml" && text) {
    fill(box, await rasterize(text, name).catch(() => undefined));
    if (!box.firstChild) showFallback();
  } else if (!inertType.test(type) || kind === "file" || (kind === "image" && content.size > maxImageBytes)) {
    showFallback();
  } else if (kind === "image") {
    fill(box, el("img", { alt: name, src: urlOf(content, type), onerror: showFallback }));
  } else {
    fill(box, el(kind, { controls: true, playsinline: true, preload: "metadata", "aria-label": name, src: urlOf(content, type), onerror: showFallback }));
  }
  return box;
}

/**
 * Returns the card that shows the content, with its Save and Copy buttons.
 * @param {Required<import("./share-format.js").Label>} label
 * @param {Blob} content
 * @param {() => void} onKept Called when the reader saves or copies it.
 * @returns {Promise<{ element: HTMLElement, isShown: boolean }>} isShown is false if there is no preview, so that the content can only be saved.
 */
export async function revealed(label, content, onKept) {
  const text = await textOf(content);
  // Characters that reverse the direction of text could make a program's name look like a picture's.
  const given = label.name.replace(/^.*[/\\]/s, "").replace(/[\p{Cc}\p{Bidi_Control}]/gu, "_");
  const name = given || (text === undefined ? "shared.bin" : "shared.txt");
  const isTyped = !given && text !== undefined;
  const save = el("a", { class: `button ${isTyped ? "" : "primary"}`, href: urlOf(content, "application/octet-stream"), download: name, onclick: onKept }, icon("download"), "Save");
  const preview = await previewOf(content, label.type.split(";")[0].trim().toLowerCase(), name, text);
  const element = el("div", { class: "card", oncopy: onKept },
    preview,
    el("div", { class: "toolbar" },
      el("div", { class: "details" }, el("span", { class: "name" }, isTyped ? "Text" : name), el("span", { class: "quiet" }, size(content.size))),
      el("div", { class: "actions" }, text && copyButton(text, "Copy text"), save)));
  return { element, isShown: !preview.querySelector(".icon") };
}
