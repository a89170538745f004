// The upload box and its list. It lives as long as the page, so uploads go on while other views are shown.
import { announce, el } from "./dom.js";
import { day, duration, hour, plural } from "./format.js";
import { icon } from "./icons.js";
import { subscribe } from "./news.js";
import { UploadRow } from "./upload-row.js";
import { semaphore } from "./wait.js";
import { filePicker } from "./widgets.js";

const lifetimes = [hour, day, 7 * day, 30 * day, 365 * day];
/** How many files upload at once. More would use up the browser's six connections, and bring no link sooner. */
const filesAtOnce = 3;

/**
 * Returns the menu of lifetimes that the server's age limit allows.
 * @param {number} maxAge
 * @returns {HTMLSelectElement}
 */
function lifetimeChoice(maxAge) {
  return el("select", {},
    el("option", { value: 0 }, maxAge ? `${duration(maxAge)} (the most)` : "As long as possible"),
    ...lifetimes.filter((seconds) => !maxAge || seconds < maxAge).map((seconds) => el("option", { value: seconds }, duration(seconds))));
}

export class Uploader {
  element;
  /** @type {UploadRow[]} */
  #rows = [];
  #list = el("ul", { class: "uploads", "aria-label": "Uploads" });
  #withPermit = semaphore(filesAtOnce);
  #info;
  #lifetime;

  /** @param {import("./server.js").Info} info */
  constructor(info) {
    this.#info = info;
    this.#lifetime = lifetimeChoice(info.limits.age_seconds);
    this.element = el("section", { "aria-label": "Upload" },
      el("div", { class: "drop-zone" },
        icon("upload"),
        el("p", { class: "title" }, el("span", { class: "with-mouse" }, "Drop or paste files here"), el("span", { class: "with-touch" }, "Photos, videos, anything")),
        ...filePicker((files) => this.add(files), { class: "primary" }),
        el("label", { class: "inline" }, "Keep for", this.#lifetime)),
      this.#list);
    addEventListener("beforeunload", (event) => this.#rows.some((row) => row.isRunning) && event.preventDefault());
    subscribe("deleted", (sha256) => this.#rows.filter((row) => row.stored === sha256).forEach((row) => row.element.remove()));
  }

  /** @param {File[]} files */
  add(files) {
    const rows = files.map((file) => new UploadRow(this.#info, file, () => Number(this.#lifetime.value), this.#withPermit));
    for (const row of rows.toReversed()) this.#list.prepend(row.element);
    for (const row of rows) row.start();
    this.#rows = this.#rows.concat(rows);
    announce(`Uploading ${plural(files.length, "file")}`);
    rows[0]?.element.scrollIntoView({ block: "nearest" });
  }
}

/**
 * Calls onFiles with the files that are dropped or pasted anywhere on the page, if isWanted says so. Pasted text
 * is ignored, since it may be a secret.
 * @param {() => boolean} isWanted
 * @param {(files: File[]) => void} onFiles
 */
export function catchFiles(isWanted, onFiles) {
  // Dragging one of the page's own previews offers it as a file too.
  let ownDrag = false;
  /** @param {DragEvent} event */
  const hasFiles = (event) => !ownDrag && event.dataTransfer?.types.includes("Files");
  /** @param {boolean} on */
  const highlight = (on) => document.body.classList.toggle("dragging", on);
  /** @type {(event: Event, data: DataTransfer | null) => void} */
  const take = (event, data) => {
    if (!data?.files.length) return;
    event.preventDefault();
    if (isWanted()) onFiles([...data.files]);
  };
  addEventListener("dragstart", () => (ownDrag = true));
  addEventListener("dragend", () => (ownDrag = false));
  addEventListener("dragover", (event) => {
    if (!hasFiles(event) || !event.dataTransfer) return;
    event.preventDefault(); // or the browser would leave the page for the file
    event.dataTransfer.dropEffect = isWanted() ? "copy" : "none";
    highlight(isWanted());
  });
  addEventListener("dragleave", (event) => event.relatedTarget || highlight(false));
  addEventListener("drop", (event) => {
    highlight(false);
    if (hasFiles(event)) take(event, event.dataTransfer);
  });
  addEventListener("paste", (event) => {
    // Office programs copy a picture of a text along with it.
    const isIntoField = event.target instanceof Element && event.target.matches("textarea, input:read-write");
    if (!isIntoField || !event.clipboardData?.types.includes("text/plain")) take(event, event.clipboardData);
  });
}
