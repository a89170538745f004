// One file in the list of uploads, from waiting to its link.
import { announce, el, fill } from "./dom.js";
import { duration, size } from "./format.js";
import { icon } from "./icons.js";
import { nameFile } from "./memory.js";
import { tell } from "./news.js";
import { kindOf, preview, timeLeft } from "./preview.js";
import { Transfer } from "./transfer.js";
import { button, copyField, messageOf, problem } from "./widgets.js";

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
  #inTurn;
  #transfer;
  #bar = el("progress");
  #words = el("p", { class: "quiet" });
  /** Where the step began, to tell the time left from. */
  #start = { step: "", bytes: 0, time: 0 };

  /**
   * @param {import("./server.js").Info} info
   * @param {File} file
   * @param {() => number} lifetime What is chosen now.
   * @param {ReturnType<typeof import("./wait.js").takingTurns>} inTurn
   */
  constructor(info, file, lifetime, inTurn) {
    this.#info = info;
    this.#file = file;
    this.#lifetime = lifetime;
    this.#inTurn = inTurn;
    this.#transfer = new Transfer(info, file, (progress) => this.#advance(progress));
    this.#bar.max = Math.max(file.size, 1);
  }

  /** @returns {boolean} */
  get isRunning() {
    return Boolean(this.#running);
  }

  async start() {
    const { name } = this.#file;
    const lifetime = this.#lifetime();
    const running = (this.#running = new AbortController());
    this.#words.textContent = `${size(this.#file.size)} · waiting for its turn`;
    this.#bar.setAttribute("aria-label", `Progress of ${name}`);
    this.#show("running", undefined, [this.#bar, this.#words], button("Cancel", () => running.abort(), { "aria-label": `Cancel ${name}` }));
    try {
      const blob = await this.#inTurn(() => this.#transfer.run(lifetime, running.signal), running.signal);
      nameFile(blob.sha256, name);
      const facts = el("p", { class: "quiet" }, `${size(blob.size)} · `, timeLeft(blob, this.#info));
      this.#show("done", blob, [facts, copyField(blob.url, `Link to ${name}`, "Copy link")]);
      announce(`${name} is uploaded`);
      this.stored = blob.sha256;
      tell("uploaded");
    } catch (error) {
      const cancelled = running.signal.aborted;
      // It takes the place of Cancel, and so may get the second half of a double click.
      const again = button(cancelled ? "Resume" : "Try again", (event) => event.detail > 1 || this.start(), { "aria-label": `${cancelled ? "Resume" : "Try again with"} ${name}` });
      this.#show("stopped", undefined, [cancelled ? el("p", { class: "quiet" }, "Cancelled") : problem(error)], again);
      if (cancelled || this.element.isConnected) return;
      announce(`${name} was not uploaded. ${messageOf(error)}`);
      tell("upload-failed");
    } finally {
      this.#running = undefined;
    }
  }

  /**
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
  #advance({ step, bytes, cause }) {
    if (step !== this.#start.step) this.#start = { step, bytes, time: performance.now() };
    const seconds = (performance.now() - this.#start.time) / 1000;
    const rate = (bytes - this.#start.bytes) / seconds;
    const pace = seconds > 2 && rate > 0 ? ` · ${size(rate)}/s · ${duration((this.#file.size - bytes) / rate)} to go` : "";
    const share = `${size(bytes)} of ${size(this.#file.size)}`;
    this.#bar.value = bytes;
    this.#bar.className = step;
    this.#words.textContent = {
      hashing: `Hashing ${share}${pace}`,
      signing: "Waiting for your signer…",
      sending: bytes < this.#file.size ? `Sending ${share}${pace}` : "The server is storing it…",
      retrying: `${cause} Trying again shortly…`,
    }[step];
  }
}
