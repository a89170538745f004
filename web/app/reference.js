// Parses the ways in which people name a blob.

/**
 * @typedef {object} Reference A blob's hash, with hints of where to find the blob.
 * @property {string} sha256
 * @property {string} extension With its dot, or empty.
 * @property {string[]} servers The servers that are said to have the blob, as bare hosts or URLs.
 * @property {string[]} authors
 * @property {number} [size]
 */

const maxHints = 16;
const blobName = /^([0-9a-f]{64})(\.[0-9a-z]{1,16})?(?:\..*)?$/i;

/**
 * Parses a URL or a bare host, which is taken as https.
 * @param {string} text
 * @returns {URL | undefined} Nothing unless it is http or https, so that it is safe to link to.
 */
function webURL(text) {
  try {
    const url = new URL(text.includes("://") ? text : `https://${text}`);
    return /^https?:$/.test(url.protocol) ? url : undefined;
  } catch {
    return undefined;
  }
}

/**
 * Reports whether a hint is an http or https address with no user name or password.
 * @param {string} hint
 * @returns {boolean}
 */
function isServer(hint) {
  const url = webURL(hint);
  return url !== undefined && !url.username && !url.password;
}

/**
 * Returns the blob that the text names, or nothing if it names none.
 * @param {string} text A hash, a URL that ends in one, or a blossom: URI (BUD-10).
 * @returns {Reference | undefined}
 */
export function parseReference(text) {
  const bare = text.trim().replace(/^["'<]|["'>]$/g, "").replace(/^blossom:\/*/i, "");
  const [, path, query] = /^([^?#]*)\??([^#]*)/.exec(bare) ?? [];
  const nameStart = path.lastIndexOf("/") + 1;
  const name = blobName.exec(path.slice(nameStart));
  if (!name) return undefined;

  const hints = new URLSearchParams(query);
  const folder = nameStart > 1 ? webURL(path.slice(0, nameStart)) : undefined;
  const servers = [...(folder ? [folder.origin + folder.pathname.replace(/\/+$/, "")] : []), ...hints.getAll("xs").filter(isServer)];
  return {
    sha256: name[1].toLowerCase(),
    extension: name[2]?.toLowerCase() ?? "",
    servers: servers.slice(0, maxHints),
    authors: hints.getAll("as").slice(0, maxHints),
    size: /^\d+$/.test(hints.get("sz") ?? "") ? Number(hints.get("sz")) : undefined,
  };
}

/**
 * @param {Reference} reference
 * @returns {URL[]} The blob's address on each server that is said to have it.
 */
export function linksOf({ servers, sha256, extension }) {
  return servers.flatMap((server) => {
    const url = webURL(server);
    if (!url) return [];
    const path = url.pathname.replace(/\/+$/, "");
    return new URL(url.origin + (path.toLowerCase().includes(sha256) ? path : `${path}/${sha256}${extension}`));
  });
}
