/**
 * Yields the byte ranges of a file that the server does not hold, cut into chunks. Each end is exclusive.
 * @param {string | null} held The Upload-Ranges header, such as "0-99,200-299".
 * @param {number} size
 * @param {number} chunkSize
 * @returns {Generator<[start: number, end: number]>}
 */
export function* missingChunks(held, size, chunkSize) {
  const runs = Array.from((held ?? "").matchAll(/(\d+)-(\d+)/g), ([, first, last]) => [Number(first), Number(last) + 1]);
  let start = 0;
  for (const [gapEnd, nextGap] of [...runs, [size, size]]) {
    for (const end = Math.min(gapEnd, size); start < end; start += chunkSize) yield [start, Math.min(start + chunkSize, end)];
    start = nextGap;
  }
}
