// The page that opens a private link. No download is used until the reader presses Reveal.
import { el, fill, refresh } from "./dom.js";
import { date, plural, size } from "./format.js";
import { icon } from "./icons.js";
import { Reveal } from "./reveal.js";
import { revealed } from "./revealed.js";
import { ServerError } from "./server.js";
import { needsSecureContext, NoRoomError, pageLimit, parseKey, unlock } from "./share-format.js";
import { copyButton, errorNotice, infoNotice, pageHeading } from "./widgets.js";

/** @typedef {import("./share-format.js").Status} Status */
/** @typedef {import("./dom.js").Child} Child */

/** The largest share that this page opens: the limit on content, and room for what encrypting and zipping add. */
const maxSize = pageLimit + (32 << 20);
const main = /** @type {HTMLElement} */ (document.querySelector("main"));
// Some programs escape a link's #.
history.replaceState(null, "", location.href.replace(/(\/[0-9a-f]{32})%23/i, "$1#"));
const id = /\/([0-9a-f]{32})\/*$/i.exec(location.pathname)?.[1].toLowerCase();
const key = parseKey(location.hash.slice(1));
/**
 * Is true from the claim until the reader saves or copies the content. Leaving then could lose it for good, so
 * the browser asks first.
 */
let hasUnsavedContent = false;

/** For each state of a link that cannot be opened: the title, the words before the date, and the advice. */
const closedMessages = {
  used: ["This link has been used", "It was last opened on", "If that was not you, tell its sender: someone else has read it."],
  expired: ["This link has expired", "It ended on", "Ask its sender for a new one."],
  revoked: ["This link has been revoked", "It was taken back on", "Ask its sender for a new one."],
  locked: ["This link is locked", "The tenth wrong passphrase was tried on", "Ask its sender for a new one."],
};

/**
 * Replaces the page's content.
 * @param {string} title
 * @param {string} lead
 * @param {Child[]} content
 */
function show(title, lead, ...content) {
  const isFirst = !main.querySelector(".reader");
  fill(main, el("div", { class: "reader" }, pageHeading(title, lead), el("div", { class: "stack" }, ...content)));
  if (!isFirst) main.querySelector("h1")?.focus();
}

/**
 * Shows the drupe command that opens this link, for when the page cannot.
 * @param {string} why
 * @param {string} [ticket] The ticket of a download that has been claimed, which the command resumes.
 */
function showCommand(why, ticket) {
  const command = `drupe get '${location.href.replaceAll("'", "")}'${ticket ? ` --resume=${ticket}` : ""}`;
  show("Open this link with the drupe command", `${why} ${ticket ? "Your download waits for 5 minutes." : "Nothing has been used up."}`,
    el("code", { class: "block" }, command), el("div", { class: "actions" }, copyButton(command, "Copy command")));
}

/**
 * Shows the Reveal button, with a passphrase field if one is needed. Pressing it claims a download and shows the
 * content.
 * @param {Reveal} reveal
 * @param {import("./records.js").Bytes} key
 * @param {Status} status
 */
function showRevealForm(reveal, key, status) {
  const passphrase = el("input", { type: "password", required: true, autocomplete: "off" });
  const [words, bar, outcome] = [el("p", { class: "quiet", role: "status", tabindex: -1 }), el("progress", { "aria-label": "Progress" }), el("div")];
  const fields = el("fieldset", { class: "stack" },
    status.passphrase && el("label", {}, "Passphrase", passphrase),
    el("button", { class: "primary" }, icon("lock"), status.resumable ? "Resume" : "Reveal"));
  reveal.onProgress = (step, fraction) => {
    refresh(words, `${step}…`);
    if (fraction !== undefined) bar.value = fraction;
  };
  /** @param {SubmitEvent} event */
  const onsubmit = async (event) => {
    event.preventDefault();
    hasUnsavedContent = fields.disabled = true;
    reveal.onProgress("Opening");
    fill(outcome, words, bar);
    words.focus();
    try {
      const { label, content } = await reveal.claimAndOpen(await unlock(key, passphrase.value));
      const { element, isShown } = await revealed(label, content, () => {
        if (hasUnsavedContent && !isShown) reveal.finish();
        hasUnsavedContent = false;
      });
      if (isShown) reveal.finish();
      show("Here it is", "Copy or save it now. It is gone from this page once you leave.", element);
    } catch (error) {
      hasUnsavedContent = fields.disabled = false;
      fill(outcome, errorNotice(error));
      if (error instanceof NoRoomError) showCommand(error.message, reveal.ticket);
      else if (error instanceof ServerError && error.status === 410) await reveal.peek().then((now) => showStatus(reveal, key, now, error), () => {});
      else fields.querySelector(status.passphrase ? "input" : "button")?.focus();
      passphrase.select();
    }
  };
  const cost = status.downloads_left === 1 ? "It can be opened only once, so be ready to copy or save it." : `It can be opened ${plural(status.downloads_left, "more time")}.`;
  show("Someone sent you something private", status.resumable ? "You have not saved it yet. For a few minutes you can still get it." : cost,
    el("form", { class: "card", onsubmit }, fields, outcome,
      el("p", { class: "quiet centred" }, `${status.size > 2048 ? `About ${size(status.size)} · ` : ""}Expires ${date(status.expires)}`)),
    infoNotice("It is decrypted in this browser, with the key in the link. The server does not have that key."));
}

/**
 * Shows what fits the link's status: why it is closed, the command for a large share, or the Reveal form.
 * @param {Reveal} reveal
 * @param {import("./records.js").Bytes} key
 * @param {Status} status
 * @param {Error} [refusal] The error of a claim that was just tried. With one, the form that shows it is left in place.
 */
function showStatus(reveal, key, status, refusal) {
  if (status.state !== "open" && !status.resumable) {
    const [title, when, advice] = closedMessages[status.state];
    show(title, `${when} ${date(status.ended ?? status.expires)}. ${advice}`);
  } else if (status.size > maxSize) {
    showCommand(`It holds ${size(status.size)}, and this page opens up to ${size(pageLimit)}.`);
  } else if (!refusal) {
    showRevealForm(reveal, key, status);
  }
}

/** Checks the link, fetches its status, and shows the result. */
async function start() {
  if (!id || !key) return show("This link is incomplete", "A private link ends in # and a key of 22 characters. Copy all of it, and try again. Nothing has been used up.");
  if (!isSecureContext) return showCommand(needsSecureContext);
  const reveal = new Reveal(id, key);
  try {
    showStatus(reveal, key, await reveal.peek());
  } catch (error) {
    const status = error instanceof ServerError ? error.status : 0;
    if (status === 404) show("This link is not known here", "It is mistyped, or it ended long ago.");
    else if (status === 403) show("This link's key is wrong", "Check that all of the link was copied. Nothing has been used up.");
    else show("The link cannot be checked", reveal.hasPendingClaim ? "Your download waits for only a few minutes, and only in this tab." : "Nothing has been used up.", errorNotice(error, start));
  }
}

addEventListener("beforeunload", (event) => hasUnsavedContent && event.preventDefault());
addEventListener("hashchange", () => location.reload());
// A browser may keep a page that was left, and show it again to whoever goes back.
addEventListener("pageshow", (event) => event.persisted && location.reload());
addEventListener("pagehide", () => fill(main));
start();
