// Numbers as people read them. The pages are in English, and so are these.

export const minute = 60;
export const hour = 60 * minute;
export const day = 24 * hour;

/**
 * @param {number} number
 * @returns {string}
 */
export function count(number) {
  return number.toLocaleString("en", { maximumFractionDigits: 1 });
}

/**
 * @param {number} number
 * @param {string} noun
 * @returns {string}
 */
export function plural(number, noun) {
  return `${count(number)} ${noun}${count(number) === "1" ? "" : "s"}`;
}

/**
 * Counts in units of 1024, as the settings do.
 * @param {number} bytes
 * @returns {string}
 */
export function size(bytes) {
  const units = ["KB", "MB", "GB", "TB", "PB"];
  const power = units.findLastIndex((_, i) => bytes >= 1023.95 * 1024 ** i);
  return power < 0 ? plural(Math.round(bytes), "byte") : `${count(bytes / 1024 ** (power + 1))} ${units[power]}`;
}

/**
 * @param {number} fraction
 * @returns {string}
 */
export function percent(fraction) {
  return `${count(100 * fraction)}%`;
}

/**
 * Rounds to one unit. A day that began a moment ago is still "1 day".
 * @param {number} seconds
 * @returns {string}
 */
export function duration(seconds) {
  for (const [unit, length] of Object.entries({ day, hour, minute })) {
    const inUnits = seconds / length;
    if (inUnits >= 0.99) return plural(inUnits < 3 ? inUnits : Math.round(inUnits), unit);
  }
  return plural(Math.round(Math.max(seconds, 0)), "second");
}

/**
 * @param {number} unixSeconds
 * @returns {string}
 */
export function date(unixSeconds) {
  return new Date(unixSeconds * 1000).toLocaleString("en", { dateStyle: "medium", timeStyle: "short" });
}

/**
 * Keeps the ends of a hash or a key.
 * @param {string} name
 * @returns {string}
 */
export function abridge(name) {
  return `${name.slice(0, 10)}…${name.slice(-6)}`;
}
