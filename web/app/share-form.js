// The form that makes a private link. It lives as long as the page, so work goes on while other views are shown.
import { announce, el, fill } from "./dom.js";
import { date, day, duration, hour, minute, plural, size } from "./format.js";
import { icon } from "./icons.js";
import { maxDownloads, pageLimit } from "./share-format.js";
import { saveShare } from "./share-history.js";
import { makeShare } from "./share-making.js";
import { button, copyField, errorNotice, filePicker } from "./widgets.js";
import { maxEntries } from "./zip.js";

/** The longest passphrase that the drupe command reads. */
const maxPassphraseBytes = 4096;
const lifetimes = [5 * minute, hour, day, 7 * day, 30 * day, 365 * day];

/**
 * Returns the menu of lifetimes that the server allows, with a day or its limit selected.
 * @param {number} longest 0 for no limit.
 * @returns {HTMLSelectElement}
 */
function lifetimeChoice(longest) {
  const offered = longest ? [...lifetimes.filter((seconds) => seconds < longest), longest] : lifetimes;
  return el("select", {}, ...offered.map((seconds) => el("option", { value: seconds, selected: seconds === Math.min(day, longest || day) }, duration(seconds))));
}

export class ShareForm {
  element = el("div", { class: "card" });
  /** The most bytes that one link may hold. */
  limit;
  /** @type {File[]} */
  #files = [];
  /** @type {AbortController | undefined} */
  #running;
  #isUncopied = false;
  #info;
  #lifetime;
  #form;
  // Spell checking is off, since some browsers send the text to their vendor for it.
  #text = el("textarea", { rows: 5, placeholder: "A password, a key, a note…", spellcheck: "false", autocomplete: "off", autocapitalize: "off" });
  #downloads = el("input", { type: "number", min: 1, max: maxDownloads, value: 1, required: true });
  #passphrase = el("input", { type: "text", spellcheck: "false", autocomplete: "off", autocapitalize: "off", autocorrect: "off" });
  #fileList = el("ul", { class: "rows", "aria-label": "Files to share" });
  #outcome = el("div", { class: "stack" });
  #fields = el("fieldset", { class: "stack" });
  #submit = el("button", { class: "primary" }, icon("lock"), "Make the link");

  /** @param {import("./server.js").Info} info */
  constructor(info) {
    this.#info = info;
    this.limit = Math.min(pageLimit, info.limits.upload_bytes || Infinity);
    this.#lifetime = lifetimeChoice(info.limits.share_seconds);
    fill(this.#fields,
      el("label", {}, "Text", this.#text),
      el("div", { class: "drop-zone slim" },
        el("p", {}, el("span", { class: "with-mouse" }, "Drop files here. "), `Up to ${size(this.limit)} in all.`),
        ...filePicker((files) => this.add(files))),
      this.#fileList,
      el("div", { class: "field-row" },
        el("label", {}, "Expires after", this.#lifetime), el("label", {}, "Downloads", this.#downloads), el("label", {}, "Passphrase (optional)", this.#passphrase)),
      el("div", { class: "actions" }, this.#submit));
    this.#form = el("form", { class: "stack", "aria-label": "New private link", onsubmit: (event) => {
      event.preventDefault();
      this.#send();
    } }, this.#fields, this.#outcome);
    fill(this.element, this.#form);
    addEventListener("beforeunload", (event) => (this.#running || this.#isUncopied) && event.preventDefault());
    this.element.addEventListener("copy", () => (this.#isUncopied = false));
  }

  /** Is false while a link is being made, or is shown and may not have been copied yet. */
  get takesFiles() {
    return this.element.contains(this.#form) && !this.#running;
  }

  /** @param {File[]} files */
  add(files) {
    this.#showFiles(this.#files.concat(files));
    announce(`Added ${plural(files.length, "file")}`);
  }

  /** @param {File[]} files */
  #showFiles(files) {
    this.#files = files;
    this.#fileList.replaceChildren();
    for (const file of files) {
      const remove = () => {
        this.#showFiles(this.#files.filter((other) => other !== file));
        this.#submit.focus();
      };
      this.#fileList.append(el("li", {},
        el("div", { class: "details" }, el("span", { class: "name" }, file.name), el("span", { class: "quiet" }, size(file.size))),
        button("Remove", remove, { class: "subtle", "aria-label": `Remove ${file.name}` })));
    }
    fill(this.#outcome, this.#limitError() && errorNotice(this.#limitError()));
  }

  /**
   * Returns the message for a limit that the form's content exceeds.
   * @returns {string} Empty if all fits.
   */
  #limitError() {
    const total = this.#files.reduce((sum, file) => sum + file.size, new Blob([this.#text.value]).size);
    if (this.#files.length >= maxEntries) return `This page packs fewer than ${plural(maxEntries, "file")}.`;
    if (new Blob([this.#passphrase.value]).size > maxPassphraseBytes) return `A passphrase may have ${plural(maxPassphraseBytes, "byte")}.`;
    if (total <= this.limit) return "";
    return `That is more than the ${size(this.limit)} that this ${this.limit < pageLimit ? "server takes." : "page can encrypt. The command drupe share takes any size."}`;
  }

  /** Makes a link of the form's content, and shows the progress and then the link or the error. */
  async #send() {
    const [text, files, passphrase] = [this.#text.value, this.#files, this.#passphrase.value];
    const refusal = text || files.length > 0 ? this.#limitError() : "Type a text or choose a file first.";
    if (refusal) return fill(this.#outcome, errorNotice(refusal));
    const running = (this.#running = new AbortController());
    const [words, bar, cancel] = [el("p", { class: "quiet" }), el("progress", { "aria-label": "Progress" }), button("Cancel", () => running.abort())];
    fill(this.#outcome, el("div", { class: "toolbar" }, el("div", { class: "details" }, words, bar), cancel));
    this.#fields.disabled = true;
    cancel.focus();
    try {
      const options = { text, files, passphrase, lifetime: Number(this.#lifetime.value), downloads: this.#downloads.valueAsNumber };
      const made = await makeShare(this.#info, options, (step, fraction) => {
        words.textContent = `${step}…`;
        if (fraction !== undefined) bar.value = Math.min(fraction || 0, 1);
      }, running.signal);
      saveShare({ id: made.id, receipt: made.receipt, title: files.length > 1 ? plural(files.length, "file") : files[0]?.name ?? "Text" });
      this.#showLink(made.link, made.status);
    } catch (error) {
      fill(this.#outcome, !running.signal.aborted && errorNotice(error));
    }
    this.#running = undefined;
    this.#fields.disabled = false;
    if (this.takesFiles) this.#submit.focus();
  }

  /**
   * Clears the form, and shows the new link in its place.
   * @param {string} link
   * @param {import("./share-format.js").Status} status
   */
  #showLink(link, { downloads, expires, passphrase }) {
    this.#text.value = this.#passphrase.value = "";
    this.#showFiles([]);
    this.#isUncopied = true;
    const heading = el("h2", { tabindex: -1 }, "Your private link");
    fill(this.element, heading, copyField(link, "Private link", "Copy link"),
      el("p", {}, `It can be opened ${downloads === 1 ? "once" : plural(downloads, "time")}, until ${date(expires)}.`, passphrase && " Send the passphrase by another way."),
      el("p", { class: "quiet" }, "Copy it now. Its key is kept nowhere, so it cannot be shown again."),
      el("div", { class: "actions" }, button("Share something else", () => {
        this.#isUncopied = false;
        fill(this.element, this.#form);
        this.#text.focus();
      })));
    heading.focus();
  }
}
