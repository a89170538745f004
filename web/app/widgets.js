// The small parts that every page uses.
import { announce, el, fill } from "./dom.js";
import { abbreviate } from "./format.js";
import { icon } from "./icons.js";
import { npub } from "./npub.js";
import { latestOnly } from "./wait.js";

/** @typedef {import("./dom.js").Child} Child */

/**
 * @param {unknown} error
 * @returns {string}
 */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/**
 * @param {string} label
 * @param {(event: MouseEvent) => void} onclick
 * @param {import("./dom.js").Attributes} [attributes]
 * @returns {HTMLButtonElement}
 */
export function button(label, onclick, attributes = {}) {
  return el("button", { type: "button", onclick, ...attributes }, label);
}

/**
 * Returns a "Choose files" button, and the hidden input that it opens.
 * @param {(files: File[]) => void} onFiles
 * @param {import("./dom.js").Attributes} [attributes] The button's.
 * @returns {HTMLElement[]}
 */
export function filePicker(onFiles, attributes) {
  const picker = el("input", { type: "file", multiple: true, hidden: true, onchange: () => {
    onFiles([...(picker.files ?? [])]);
    picker.value = ""; // so that the same file can be picked again
  } });
  return [button("Choose files", () => picker.click(), attributes), picker];
}

/**
 * Returns an alert with an error's message, and a "Try again" button if retry is given.
 * @param {unknown} error
 * @param {() => unknown} [retry]
 * @returns {HTMLElement}
 */
export function errorNotice(error, retry) {
  return el("div", { class: "notice bad", role: "alert" }, icon("alert"), el("p", {}, messageOf(error)), retry && button("Try again", retry));
}

/**
 * Returns a notice that is not an error.
 * @param {Child[]} text
 * @returns {HTMLElement}
 */
export function infoNotice(...text) {
  return el("div", { class: "notice" }, icon("info"), el("p", {}, ...text));
}

/**
 * Returns the placeholder for a part of the page that has nothing to show.
 * @param {import("./icons.js").IconName} picture
 * @param {string} title
 * @param {Child} advice
 * @param {Child} [action]
 * @returns {HTMLElement}
 */
export function emptyState(picture, title, advice, action) {
  return el("div", { class: "empty" }, icon(picture), el("p", { class: "title" }, title), el("p", {}, advice), action);
}

/**
 * @param {string} title
 * @param {Child[]} content
 * @returns {HTMLElement}
 */
export function card(title, ...content) {
  return el("section", { class: "card" }, el("h2", {}, title), ...content);
}

/**
 * @param {string} title
 * @param {Child} lead
 * @returns {HTMLElement}
 */
export function pageHeading(title, lead) {
  return el("div", { class: "page-heading" }, el("h1", { tabindex: -1 }, title), el("p", { class: "lead" }, lead));
}

/**
 * @param {[label: string, value: string, note?: string][]} figures
 * @returns {HTMLElement}
 */
export function figureList(figures) {
  return el("dl", { class: "figures" }, ...figures.map(([label, value, note]) =>
    el("div", {}, el("dt", {}, label), el("dd", { class: "value" }, value), note && el("dd", { class: "quiet" }, note))));
}

/**
 * Returns a public key as a shortened npub, with the whole npub as its tooltip.
 * @param {string} pubkey In hex.
 * @returns {HTMLElement}
 */
export function keyLabel(pubkey) {
  const key = npub(pubkey);
  return el("code", { title: key }, abbreviate(key));
}

/**
 * Copies text to the clipboard, and reports whether that worked.
 * @param {string} text
 * @returns {Promise<boolean>}
 */
async function copy(text) {
  try {
    await navigator.clipboard.writeText(text);
    return true;
  } catch {
    // A page on plain HTTP, as on a home network, has no Clipboard API, only execCommand.
    const focused = document.activeElement;
    const field = el("textarea", { class: "unseen", readonly: true }, text);
    document.body.append(field);
    field.select();
    const copied = document.execCommand("copy");
    field.remove();
    if (focused instanceof HTMLElement) focused.focus();
    return copied;
  }
}

/**
 * @param {string} text
 * @param {string} label
 * @param {Child} [which] Tells a screen reader this button from the others.
 * @returns {HTMLButtonElement}
 */
export function copyButton(text, label, which) {
  const self = button("", async () => {
    const copied = await copy(text);
    show(copied ? "check" : "alert", copied ? "Copied" : "Not copied");
    if (copied) self.dispatchEvent(new Event("copy", { bubbles: true })); // as copying by hand does
    announce(copied ? "Copied" : "The browser did not allow copying");
    setTimeout(() => show("copy", label), 2000);
  });
  /** @type {(picture: import("./icons.js").IconName, words: string) => void} */
  const show = (picture, words) => fill(self, icon(picture), words, which && el("span", { class: "unseen" }, " ", which));
  show("copy", label);
  return self;
}

/**
 * Returns a read-only field that shows the text, with a button that copies it.
 * @param {string} text
 * @param {string} name What the text is, for a screen reader.
 * @param {string} label The button's.
 * @returns {HTMLElement}
 */
export function copyField(text, name, label) {
  const field = el("input", { type: "text", readonly: true, value: text, "aria-label": name, onfocus: () => field.select() });
  return el("div", { class: "field-row copy-field" }, field, copyButton(text, label, `(${name})`));
}

/**
 * Asks a question in a modal dialog, and resolves to true if the user presses the button labelled verb.
 * @param {string} question
 * @param {string} consequence
 * @param {string} verb
 * @returns {Promise<boolean>}
 */
export function confirmed(question, consequence, verb) {
  const dialog = el("dialog", { "aria-labelledby": "question", "aria-describedby": "consequence" },
    el("h2", { id: "question" }, question),
    el("p", { id: "consequence" }, consequence),
    el("div", { class: "actions" },
      button("Cancel", () => dialog.close(), { autofocus: true }),
      button(verb, () => dialog.close("yes"), { class: "danger" })));
  document.body.append(dialog);
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => {
      dialog.remove();
      resolve(dialog.returnValue === "yes");
    };
  });
}

/**
 * Returns a one-line form that passes its text to answer, and shows the result or the error below. It refuses to
 * send a secret key.
 * @param {{ label: string, placeholder: string, verb: string }} words
 * @param {(text: string, signal: AbortSignal) => Promise<Child>} answer Its signal ends when another question is asked.
 * @param {Child[]} moreFields
 * @returns {HTMLFormElement}
 */
export function questionForm({ label, placeholder, verb }, answer, ...moreFields) {
  const field = el("input", { type: "text", required: true, placeholder, autocomplete: "off", autocapitalize: "off", spellcheck: "false" });
  const output = el("div", { class: "answer", "aria-live": "polite" });
  const nextQuestion = latestOnly();
  /** @param {SubmitEvent} event */
  const onsubmit = async (event) => {
    event.preventDefault();
    const signal = nextQuestion();
    if (/nsec1\w{6}/i.test(field.value)) {
      field.value = "";
      return fill(output, errorNotice("That was a secret key (nsec). It has not been sent, and this page never needs it."));
    }
    fill(output, el("p", { class: "quiet" }, "One moment…"));
    const result = await answer(field.value.trim(), signal).catch((error) => errorNotice(error));
    if (!signal.aborted) fill(output, result);
  };
  return el("form", { onsubmit }, el("div", { class: "field-row" }, el("label", {}, label, field), ...moreFields, el("button", {}, verb)), output);
}
