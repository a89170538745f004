// Shows a list of blobs, a page at a time.
import { announce, el, fill } from "./dom.js";
import { icon } from "./icons.js";
import { fileNames, setFileName } from "./memory.js";
import { publish } from "./news.js";
import { releasePlayers, timeLeft } from "./preview.js";
import { fetchOK, ServerError } from "./server.js";
import { tile } from "./tile.js";
import { latestOnly } from "./wait.js";
import { button, confirmed, errorNotice } from "./widgets.js";

/** @typedef {import("./server.js").Descriptor} Descriptor */

const pageSize = 12;

/** A paged grid of blobs from /list. Each blob has a delete button if the list is one owner's. */
export class Gallery {
  element = el("div", { class: "gallery", tabindex: -1 });
  /** @type {string[]} The last hash of each page before this one. */
  #cursors = [];
  #nextLoad;
  #info;
  #owner;
  #pubkey;
  #whenEmpty;
  #signal;

  /**
   * @param {import("./server.js").Info} info
   * @param {{ identity: import("./identity.js").Identity, pubkey: string } | undefined} owner Without one, all blobs are shown.
   * @param {HTMLElement} whenEmpty
   * @param {AbortSignal} signal
   */
  constructor(info, owner, whenEmpty, signal) {
    this.#info = info;
    this.#owner = owner?.identity;
    this.#pubkey = owner?.pubkey ?? "";
    this.#whenEmpty = whenEmpty;
    this.#signal = signal;
    this.#nextLoad = latestOnly(signal);
    fill(this.element, el("p", { class: "quiet" }, "Loading…"));
    this.#load([]);
  }

  /**
   * Loads and shows the page after the last cursor. If that page is empty or its cursor is unknown, the page
   * before it is loaded.
   * @param {string[]} cursors
   */
  async #load(cursors) {
    const signal = this.#nextLoad();
    releasePlayers(this.element);
    try {
      const answer = await fetchOK(`list/${this.#pubkey}?limit=${pageSize}&cursor=${cursors.at(-1) ?? ""}`, { signal });
      /** @type {Descriptor[]} */
      const blobs = await answer.json();
      if (blobs.length === 0 && cursors.length > 0) return void this.#load(cursors.slice(0, -1));
      this.#cursors = cursors;
      this.#show(blobs, answer.headers.has("Link"));
    } catch (error) {
      if (signal.aborted) return;
      // The cursor may name a blob that was deleted so long ago that the server has forgotten its position.
      if (error instanceof ServerError && error.status === 400 && cursors.length > 0) return void this.#load(cursors.slice(0, -1));
      fill(this.element, errorNotice(error, () => this.#goToPage(cursors)));
    }
  }

  /**
   * Loads a page in answer to a click, and keeps the focus in the gallery.
   * @param {string[]} cursors
   */
  #goToPage(cursors) {
    this.element.focus(); // the button that had the focus is about to go
    this.#load(cursors);
  }

  /**
   * @param {Descriptor[]} blobs
   * @param {boolean} hasMore
   */
  #show(blobs, hasMore) {
    if (blobs.length === 0) return fill(this.element, this.#whenEmpty);
    const names = fileNames();
    const cursors = this.#cursors;
    const tiles = blobs.map((blob) => el("li", {}, tile(blob, names.get(blob.sha256), timeLeft(blob, this.#info), (name) => this.#deleteButton(blob, name))));
    fill(this.element,
      el("ul", { class: "tiles" }, ...tiles),
      (hasMore || cursors.length > 0) && el("nav", { class: "pager", "aria-label": "Pages of files" },
        button("Newer", () => this.#goToPage(cursors.slice(0, -1)), { disabled: cursors.length === 0 }),
        el("span", { class: "quiet" }, `Page ${cursors.length + 1}`),
        button("Older", () => this.#goToPage([...cursors, blobs[blobs.length - 1].sha256]), { disabled: !hasMore })));
  }

  /**
   * Returns a button that deletes the blob after a confirmation, or nothing if the gallery has no owner.
   * @param {Descriptor} blob
   * @param {string} name
   * @returns {HTMLElement | undefined}
   */
  #deleteButton({ sha256 }, name) {
    const owner = this.#owner;
    if (!owner) return undefined;
    const consequence = "Its link will stop working, unless someone else has uploaded the same file.";
    const remove = async () => {
      if (!(await confirmed(`Delete ${name}?`, consequence, "Delete"))) return;
      const details = self.closest(".details");
      details?.querySelector(".notice")?.remove();
      try {
        const { authorization } = await owner.token("delete", sha256, this.#signal);
        await fetchOK(`${sha256}?only=claim`, { method: "DELETE", headers: { Authorization: authorization } });
      } catch (error) {
        if (!meansNoClaim(error)) return details?.append(errorNotice(error));
      }
      setFileName(sha256);
      publish("deleted", sha256);
      announce(`${name} is deleted`);
      this.#goToPage(this.#cursors);
    };
    const self = el("button", { type: "button", class: "subtle", onclick: remove }, icon("trash"), "Delete", el("span", { class: "unseen" }, ` ${name}`));
    return self;
  }
}

/**
 * Reports whether a delete failed only because the claim has gone already. Any other refusal, and a proxy's 404,
 * leaves the claim in place.
 * @param {unknown} error
 * @returns {boolean}
 */
function meansNoClaim(error) {
  if (!(error instanceof ServerError)) return false;
  const reason = error.header("X-Reason") ?? "";
  return (error.status === 404 && reason !== "") || (error.status === 403 && reason.includes("did not upload the blob"));
}
