// Builds DOM elements. A string child always becomes a text node, so it cannot be read as markup.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {Record<string, string | number | boolean | undefined | ((event: any) => void)>} Attributes */

/**
 * Sets an element's attributes, listeners and children, and returns the element.
 * @template {Element} T
 * @param {T} element
 * @param {Attributes} attributes A function is a listener, named like "onclick".
 * @param {Child[]} children
 * @returns {T}
 */
function populate(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.slice("on".length), value);
    else if (value !== false && value !== undefined) element.setAttribute(name, value === true ? "" : String(value));
  }
  fill(element, ...children);
  return element;
}

/**
 * Creates an HTML element. Children that are false, null, undefined or empty are left out.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} [attributes]
 * @param {Child[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function el(tag, attributes = {}, ...children) {
  return populate(document.createElement(tag), attributes, children);
}

/**
 * Creates an SVG element, as el creates an HTML one.
 * @param {string} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 * @returns {SVGElement}
 */
export function svg(tag, attributes, ...children) {
  return populate(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

/**
 * Replaces an element's children.
 * @param {Element} parent
 * @param {Child[]} children
 */
export function fill(parent, ...children) {
  parent.replaceChildren(...children.flatMap((child) => child || []));
}

/**
 * Replaces an element's children as fill does, but keeps the nodes that have not changed, with their focus and
 * selection. It is for content that is redrawn on a timer.
 * @param {Element} parent
 * @param {Child[]} children They must have no listeners.
 */
export function refresh(parent, ...children) {
  const draft = el("div", {}, ...children);
  patch(parent, draft);
}

/**
 * Makes the children of shown equal to those of draft, replacing only the nodes that differ.
 * @param {Element} shown
 * @param {Element} draft
 */
function patch(shown, draft) {
  const wanted = [...draft.childNodes];
  if (wanted.length !== shown.childNodes.length) return shown.replaceChildren(...wanted);
  [...shown.childNodes].forEach((old, i) => {
    const fresh = wanted[i];
    if (old.isEqualNode(fresh)) return;
    if (old instanceof Element && fresh instanceof Element && old.cloneNode().isEqualNode(fresh.cloneNode())) patch(old, fresh);
    else old.replaceWith(fresh);
  });
}

/**
 * Makes screen readers say the text.
 * @param {string} text
 */
export function announce(text) {
  const line = el("p", {}, text);
  document.getElementById("announcer")?.append(line);
  setTimeout(() => line.remove(), 7000);
}
