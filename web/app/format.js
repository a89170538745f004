// Formats numbers, sizes and times for people, in English like the rest of the pages.

export const minute = 60;
export const hour = 60 * minute;
export const day = 24 * hour;

/**
 * Formats a number with separators and at most one decimal.
 * @param {number} number
 * @returns {string}
 */
export function count(number) {
  return number.toLocaleString("en", { maximumFractionDigits: 1 });
}

/**
 * Formats a number with its noun, such as "1 file" or "2 files".
 * @param {number} number
 * @param {string} noun
 * @returns {string}
 */
export function plural(number, noun) {
  return `${count(number)} ${noun}${count(number) === "1" ? "" : "s"}`;
}

/**
 * Formats a number of bytes in units of 1024, as the settings count them.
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
 * Formats a time span in its largest unit. A span just short of a unit counts as that unit, so a day that began
 * a moment ago still shows as "1 day".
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
 * Shortens a hash or a key to its first and last characters.
 * @param {string} name
 * @returns {string}
 */
export function abbreviate(name) {
  return `${name.slice(0, 10)}…${name.slice(-6)}`;
}
