// Starts the page, and shows the view that the address names.
import { el, fill } from "./dom.js";
import { filesView } from "./files.js";
import { canUpload, homeView } from "./home.js";
import { watchForSigner } from "./identity.js";
import { subscribe } from "./news.js";
import { countDown, releasePlayers } from "./preview.js";
import { loadInfo } from "./server.js";
import { ShareForm } from "./share-form.js";
import { shareView } from "./share.js";
import { statusView } from "./status.js";
import { catchFiles, Uploader } from "./uploader.js";
import { latestOnly } from "./wait.js";
import { errorNotice, infoNotice, pageHeading } from "./widgets.js";

/**
 * @typedef {object} ViewContext What each view is given when it is shown.
 * @property {import("./server.js").Info} info
 * @property {Uploader} uploader
 * @property {ShareForm} shareForm
 * @property {AbortSignal} signal Aborts when another view is shown.
 */

/** @type {Map<string, (context: ViewContext) => HTMLElement>} */
const views = new Map([["#/", homeView], ["#/files", filesView], ["#/share", shareView], ["#/status", statusView]]);
const main = /** @type {HTMLElement} */ (document.querySelector("main"));

/**
 * Shows the current view, and sets up navigation and the handling of dropped files.
 * @param {import("./server.js").Info} info
 */
function run(info) {
  const uploader = new Uploader(info);
  const shareForm = new ShareForm(info);
  const nextViewSignal = latestOnly();
  const route = () => (views.has(location.hash) ? location.hash : "#/");
  const show = () => {
    const signal = nextViewSignal();
    for (const link of document.querySelectorAll(".masthead nav a")) {
      const isCurrent = link.getAttribute("href") === route();
      link.setAttribute("aria-current", isCurrent ? "page" : "false");
      if (isCurrent) document.title = `${link.textContent} · Drupe`;
    }
    uploader.element.remove(); // first, so that its players still work when the home view is shown again
    releasePlayers(main);
    fill(main, views.get(route())?.({ info, uploader, shareForm, signal }));
  };
  const navigate = () => {
    show();
    scrollTo(0, 0);
    main.querySelector("h1")?.focus({ preventScroll: true });
  };
  show();
  addEventListener("hashchange", navigate);
  watchForSigner();
  subscribe("upload-failed", () => {
    if (main.querySelector(".failed-upload")) return;
    main.prepend(el("div", { class: "failed-upload" }, infoNotice("An upload has failed. ", el("a", { href: "#/" }, "See why"), ".")));
  });
  // What is dropped on the Share page must never become a public upload, even if it cannot be shared.
  const isPrivate = () => route() === "#/share";
  catchFiles(() => (isPrivate() ? shareForm.element.isConnected && shareForm.takesFiles : canUpload(info)), (files) => {
    if (isPrivate()) return shareForm.add(files);
    if (route() !== "#/") {
      history.pushState(null, "", "#/");
      navigate();
    }
    uploader.add(files);
  });
  setInterval(() => document.querySelectorAll("time").forEach(countDown), 1000);
}

/** Loads the server's description and starts the page, or shows the error with a button to retry. */
function start() {
  loadInfo().then(run, (error) => fill(main, pageHeading("The server is not answering", "The page cannot start without it."), errorNotice(error, start)));
}

start();
