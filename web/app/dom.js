// Builds elements. Text only ever becomes a text node, so no one's words can turn into markup.

/** @typedef {Node | string | false | null | undefined} Child */
/** @typedef {Record<string, string | number | boolean | undefined | ((event: any) => void)>} Attributes */

/**
 * @template {Element} T
 * @param {T} element
 * @param {Attributes} attributes A function is a listener, named like "onclick".
 * @param {Child[]} children
 * @returns {T}
 */
function furnish(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") element.addEventListener(name.slice("on".length), value);
    else if (value !== false && value !== undefined) element.setAttribute(name, value === true ? "" : String(value));
  }
  fill(element, ...children);
  return element;
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Attributes} [attributes]
 * @param {Child[]} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function el(tag, attributes = {}, ...children) {
  return furnish(document.createElement(tag), attributes, children);
}

/**
 * @param {string} tag
 * @param {Attributes} attributes
 * @param {Child[]} children
 * @returns {SVGElement}
 */
export function svg(tag, attributes, ...children) {
  return furnish(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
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
 * Is fill for what is redrawn on a timer. It keeps what has not changed, with its focus and selection.
 * @param {Element} parent
 * @param {Child[]} children They must have no listeners.
 */
export function refresh(parent, ...children) {
  const draft = el("div", {}, ...children);
  mend(parent, draft);
}

/**
 * @param {Element} shown
 * @param {Element} draft
 */
function mend(shown, draft) {
  const wanted = [...draft.childNodes];
  if (wanted.length !== shown.childNodes.length) return shown.replaceChildren(...wanted);
  [...shown.childNodes].forEach((old, i) => {
    const fresh = wanted[i];
    if (old.isEqualNode(fresh)) return;
    if (old instanceof Element && fresh instanceof Element && old.cloneNode().isEqualNode(fresh.cloneNode())) mend(old, fresh);
    else old.replaceWith(fresh);
  });
}

/**
 * Has screen readers say something.
 * @param {string} text
 */
export function announce(text) {
  const line = el("p", {}, text);
  document.getElementById("announcer")?.append(line);
  setTimeout(() => line.remove(), 7000);
}
