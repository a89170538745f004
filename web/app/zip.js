// Packs files into a zip as they are read. Nothing is compressed, since the size would then reveal something of
// the content.

/** @typedef {import("./records.js").Bytes} Bytes */

/** The most files in a zip. With no more, and less than 4 GB, a zip needs none of the 64-bit extensions. */
export const maxEntries = 65_534;

const sliceSize = 4 << 20;
const crcTable = Int32Array.from({ length: 256 }, (_, value) => {
  for (let bit = 0; bit < 8; bit++) value = (value >>> 1) ^ (value & 1 ? 0xedb88320 : 0);
  return value;
});

/**
 * Yields a file's bytes in slices.
 * @param {File} file
 * @returns {AsyncGenerator<Bytes>}
 */
export async function* slicesOf(file) {
  // A file of size 0 is read too: it may be a folder, or may have grown since it was chosen.
  for (let start = 0; start === 0 || start < file.size; start += sliceSize) {
    yield new Uint8Array(await (file.size > 0 ? file.slice(start, start + sliceSize) : file).arrayBuffer().catch(() => {
      throw new Error(`${file.name} cannot be read. It may be a folder, or have changed since it was chosen.`);
    }));
  }
}

/**
 * @param {File} file
 * @returns {Promise<number>}
 */
async function crcOf(file) {
  let crc = -1;
  for await (const bytes of slicesOf(file)) {
    for (let i = 0; i < bytes.length; i++) crc = (crc >>> 8) ^ crcTable[(crc ^ bytes[i]) & 0xff];
  }
  return ~crc;
}

/**
 * Encodes a number as two little-endian bytes.
 * @type {(number: number) => number[]}
 */
const short = (number) => [number & 0xff, (number >>> 8) & 0xff];
/**
 * Encodes a number as four little-endian bytes.
 * @type {(number: number) => number[]}
 */
const long = (number) => [...short(number), ...short(number >>> 16)];

/**
 * @param {number} milliseconds
 * @returns {number[]} The four bytes of an MS-DOS time and date.
 */
function timeAndDate(milliseconds) {
  const at = new Date(Math.max(milliseconds, new Date(1980, 0).getTime()));
  return [
    ...short((at.getHours() << 11) | (at.getMinutes() << 5) | (at.getSeconds() >> 1)),
    ...short(((at.getFullYear() - 1980) << 9) | ((at.getMonth() + 1) << 5) | at.getDate()),
  ];
}

/** @returns {(name: string) => string} A function that makes names unique, ignoring case, by adding a number to a repeat. */
function uniqueNamer() {
  /** @type {Map<string, number>} */
  const counts = new Map();
  return (name) => {
    let free = name;
    while (counts.has(free.toLowerCase())) {
      const number = (counts.get(name.toLowerCase()) ?? 1) + 1;
      counts.set(name.toLowerCase(), number);
      free = name.replace(/(\.[^.]*)?$/, ` (${number})$1`);
    }
    counts.set(free.toLowerCase(), 1);
    return free;
  };
}

/**
 * Yields a zip of the files. It reads each file twice, to put its checksum first, since not all programs read an
 * entry whose checksum follows it.
 * @param {File[]} files
 * @returns {AsyncGenerator<Bytes>}
 */
export async function* zip(files) {
  const [version, namesInUTF8, stored, madeOnUnix, regularFile] = [20, 1 << 11, 0, 3 << 8, 0o100644 << 16];
  const [uniqueName, directory] = [uniqueNamer(), /** @type {Bytes[]} */ ([])];
  let offset = 0;
  for (const file of files) {
    const name = new TextEncoder().encode(uniqueName(file.name.replace(/[/\\]/g, "_")));
    const common = [
      ...short(version), ...short(namesInUTF8), ...short(stored), ...timeAndDate(file.lastModified),
      ...long(await crcOf(file)), ...long(file.size), ...long(file.size), ...short(name.length), ...short(0),
    ];
    directory.push(Uint8Array.of(
      ...long(0x02014b50), ...short(madeOnUnix | version), ...common, ...short(0), ...short(0), ...short(0), ...long(regularFile), ...long(offset), ...name));
    const header = Uint8Array.of(...long(0x04034b50), ...common, ...name);
    yield header;
    yield* slicesOf(file);
    offset += header.length + file.size;
  }
  yield* directory;
  const size = directory.reduce((sum, entry) => sum + entry.length, 0);
  yield Uint8Array.of(...long(0x06054b50), ...long(0), ...short(files.length), ...short(files.length), ...long(size), ...long(offset), ...short(0));
}
