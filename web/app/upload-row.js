// Shows one file in the list of uploads, from the queue to its finished link.
import { announce, el, fill } from "./dom.js";
import { duration, size } from "./format.js";
import { icon } from "./icons.js";
import { setFileName } from "./memory.js";
import { publish } from "./news.js";
import { kindOf, preview, timeLeft } from "./preview.js";
import { Transfer } from "./transfer.js";
import { button, copyField, errorNotice, messageOf } from "./widgets.js";

/** @typedef {import("./transfer.js").Progress} Progress */

export class UploadRow {
  element = el("li", { class: "upload" });
  /** @type {string | undefined} The file's hash, once the server has it. */
  stored;
  /** @type {AbortController | undefined} Set while the file waits or is on its way. */
  #running;
  #info;
  #file;
  #lifetime;
  #withPermit;
  #transfer;
  #bar = el("progress");
  #words = el("p", { class: "quiet" });
  /** The bytes and the time at which the current step began, from which the time left is estimated. */
  #start = { step: "", bytes: 0, time: 0 };

  /**
   * @param {import("./server.js").Info} info
   * @param {File} file
   * @param {() => number} lifetime Returns the lifetime that is selected, in seconds.
   * @param {ReturnType<typeof import("./wait.js").semaphore>} withPermit
   */
  constructor(info, file, lifetime, withPermit) {
    this.#info = info;
    this.#file = file;
    this.#lifetime = lifetime;
    this.#withPermit = withPermit;
    this.#transfer = new Transfer(info, file, (progress) => this.#showProgress(progress));
    this.#bar.max = Math.max(file.size, 1);
  }

  /** @returns {boolean} */
  get isRunning() {
    return Boolean(this.#running);
  }

  /** Queues the upload, or resumes it, and shows its progress and then its link or its error. */
  async start() {
    const { name } = this.#file;
    const lifetime = this.#lifetime();
    const running = (this.#running = new AbortController());
    this.#words.textContent = `${size(this.#file.size)} · waiting for its turn`;
    this.#bar.setAttribute("aria-label", `Progress of ${name}`);
    this.#show("running", undefined, [this.#bar, this.#words], button("Cancel", () => running.abort(), { "aria-label": `Cancel ${name}` }));
    try {
      const blob = await this.#withPermit(() => this.#transfer.run(lifetime, running.signal), running.signal);
      setFileName(blob.sha256, name);
      const facts = el("p", { class: "quiet" }, `${size(blob.size)} · `, timeLeft(blob, this.#info));
      this.#show("done", blob, [facts, copyField(blob.url, `Link to ${name}`, "Copy link")]);
      announce(`${name} is uploaded`);
      this.stored = blob.sha256;
      publish("uploaded");
    } catch (error) {
      const cancelled = running.signal.aborted;
      // It takes the place of Cancel, and so may get the second half of a double click.
      const again = button(cancelled ? "Resume" : "Try again", (event) => event.detail > 1 || this.start(), { "aria-label": `${cancelled ? "Resume" : "Try again with"} ${name}` });
      this.#show("stopped", undefined, [cancelled ? el("p", { class: "quiet" }, "Cancelled") : errorNotice(error)], again);
      if (cancelled || this.element.isConnected) return;
      announce(`${name} was not uploaded. ${messageOf(error)}`);
      publish("upload-failed");
    } finally {
      this.#running = undefined;
    }
  }

  /**
   * Redraws the row, and keeps the focus in it.
   * @param {string} state
   * @param {import("./server.js").Descriptor | undefined} blob
   * @param {Node[]} details
   * @param {HTMLElement} [action]
   */
  #show(state, blob, details, action) {
    const { name, type } = this.#file;
    const hadFocus = this.element.contains(document.activeElement);
    this.element.className = `upload ${state}`;
    fill(this.element,
      blob ? preview(blob, name) : el("div", { class: "preview" }, icon(kindOf(type))),
      el("div", { class: "details" }, el("p", { class: "name" }, blob ? el("a", { href: blob.url, target: "_blank" }, name) : name), ...details),
      action);
    if (hadFocus) this.element.querySelector("button")?.focus();
  }

  /** @param {Progress} progress */
  #showProgress({ step, bytes, cause }) {
    if (step !== this.#start.step) this.#start = { step, bytes, time: performance.now() };
    const seconds = (performance.now() - this.#start.time) / 1000;
    const rate = (bytes - this.#start.bytes) / seconds;
    const rateText = seconds > 2 && rate > 0 ? ` · ${size(rate)}/s · ${duration((this.#file.size - bytes) / rate)} to go` : "";
    const progressText = `${size(bytes)} of ${size(this.#file.size)}`;
    this.#bar.value = bytes;
    this.#bar.className = step;
    this.#words.textContent = {
      hashing: `Hashing ${progressText}${rateText}`,
      signing: "Waiting for your signer…",
      sending: bytes < this.#file.size ? `Sending ${progressText}${rateText}` : "The server is storing it…",
      retrying: `${cause} Trying again shortly…`,
    }[step];
  }
}
