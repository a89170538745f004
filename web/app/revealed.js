// Shows what a private link held. A blob: URL has this page's origin, so none is given a type that could run if it were opened by itself.
import { el, fill } from "./dom.js";
import { size } from "./format.js";
import { icon } from "./icons.js";
import { kindOf } from "./preview.js";
import { copyButton } from "./widgets.js";

const maxTextBytes = 1 << 20;
const maxImageBytes = 100 << 20;
const paintingSize = 1280;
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
 * An img runs no script, but an SVG that is opened from one does. Its pixels cannot be.
 * @param {string} drawing
 * @param {string} name
 * @returns {Promise<HTMLCanvasElement>}
 */
async function paintingOf(drawing, name) {
  const image = el("img", { src: `data:image/svg+xml;charset=utf-8,${encodeURIComponent(drawing)}` });
  await image.decode();
  const scale = paintingSize / Math.max(image.width, image.height);
  const canvas = el("canvas", { role: "img", "aria-label": name, width: Math.ceil(scale * image.width), height: Math.ceil(scale * image.height) });
  canvas.getContext("2d")?.drawImage(image, 0, 0, canvas.width, canvas.height);
  return canvas;
}

/**
 * @param {Blob} content
 * @param {string} type
 * @param {string} name
 * @param {string} [text]
 * @returns {Promise<HTMLElement>}
 */
async function previewOf(content, type, name, text) {
  const kind = kindOf(type);
  const box = el("div", { class: "revealed" });
  const showPlainly = () => fill(box, text ? el("pre", { tabindex: 0, role: "region", "aria-label": "The text" }, text) : icon(kind));
  if (type === "image/svg+xml" && text) {
    fill(box, await paintingOf(text, name).catch(() => undefined));
    if (!box.firstChild) showPlainly();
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
 * @returns {Promise<{ element: HTMLElement, isShown: boolean }>} What is not shown can only be saved.
 */
export async function revealed(label, content, onKept) {
  const text = await textOf(content);
  // Marks that turn text round could make a program's name look like a picture's.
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
