// The aes128gcm coding of RFC 8188, on WebCrypto.

/** @typedef {Uint8Array<ArrayBuffer>} Bytes */
/** @typedef {AsyncIterable<Uint8Array> | Iterable<Uint8Array>} Source */

const saltSize = 16;
const headerSize = saltSize + 4 + 1;
/** The bytes that each record adds: its delimiter and its tag. */
const overhead = 1 + 16;
const maxRecordSize = 1 << 20;
const [moreFollow, lastRecord] = [1, 2];

/** The error for bytes that were changed, reordered or cut short, or that are under another key. */
export class DamageError extends Error {
  /** @param {string} why */
  constructor(why) {
    super(`This share does not decrypt: ${why}. Ask its sender for a new link.`);
  }
}

/**
 * Derives length bytes by HKDF with SHA-256.
 * @param {Bytes} material
 * @param {Bytes} salt
 * @param {string} info
 * @param {number} length
 * @returns {Promise<Bytes>}
 */
export async function hkdf(material, salt, info, length) {
  const key = await crypto.subtle.importKey("raw", material, "HKDF", false, ["deriveBits"]);
  return new Uint8Array(await crypto.subtle.deriveBits({ name: "HKDF", hash: "SHA-256", salt, info: new TextEncoder().encode(info) }, key, 8 * length));
}

/**
 * Returns a function that encrypts or decrypts one record at each call. Records must be given in order, since
 * each one's position is part of its nonce.
 * @param {"encrypt" | "decrypt"} direction
 * @param {Bytes} material
 * @param {Bytes} salt
 * @returns {Promise<(record: Bytes) => Promise<Bytes>>}
 */
async function recordCipher(direction, material, salt) {
  const key = await crypto.subtle.importKey("raw", await hkdf(material, salt, "Content-Encoding: aes128gcm\0", 16), "AES-GCM", false, [direction]);
  const base = await hkdf(material, salt, "Content-Encoding: nonce\0", 12);
  let count = 0n;
  return async (record) => {
    const nonce = new DataView(base.slice().buffer);
    nonce.setBigUint64(4, nonce.getBigUint64(4) ^ count++);
    return new Uint8Array(await crypto.subtle[direction]({ name: "AES-GCM", iv: nonce }, key, record));
  };
}

/**
 * Returns a function that reads the next size bytes of the source, or fewer at its end, and says whether they
 * were the last.
 * @param {Source} source
 * @returns {(size: number) => Promise<{ bytes: Bytes, isLast: boolean }>}
 */
function byteReader(source) {
  const chunks = (async function* () {
    yield* source;
  })();
  /** @type {Uint8Array} */
  let waiting = new Uint8Array();
  const hasMore = async () => {
    while (waiting.length === 0) {
      const { done, value } = await chunks.next();
      if (done) return false;
      waiting = value;
    }
    return true;
  };
  return async (size) => {
    const bytes = new Uint8Array(size);
    let filled = 0;
    while (filled < size && (await hasMore())) {
      const part = waiting.subarray(0, size - filled);
      bytes.set(part, filled);
      filled += part.length;
      waiting = waiting.subarray(part.length);
    }
    return { bytes: bytes.subarray(0, filled), isLast: !(await hasMore()) };
  };
}

/**
 * Yields the header, and then each encrypted record.
 * @param {Source} plain
 * @param {Bytes} material
 * @param {{ salt: Bytes, recordSize: number, padTo: number }} layout The last record's data is padded to a multiple of padTo, as far as it has room.
 * @returns {AsyncGenerator<Bytes>}
 */
export async function* encrypt(plain, material, { salt, recordSize, padTo }) {
  const [take, seal, room] = [byteReader(plain), await recordCipher("encrypt", material, salt), recordSize - overhead];
  const header = new Uint8Array(headerSize);
  header.set(salt);
  new DataView(header.buffer).setUint32(saltSize, recordSize);
  yield header;
  for (;;) {
    const { bytes, isLast } = await take(room);
    const record = new Uint8Array(Math.min(Math.ceil(bytes.length / padTo) * padTo, room) + 1);
    record.set(bytes);
    record[bytes.length] = isLast ? lastRecord : moreFollow;
    yield await seal(record);
    if (isLast) return;
  }
}

/**
 * Yields the plain text of each record once it is authenticated. It throws a DamageError unless the stream is
 * whole.
 * @param {Source} sealed
 * @param {Bytes} material
 * @returns {AsyncGenerator<Bytes>}
 */
export async function* decrypt(sealed, material) {
  const take = byteReader(sealed);
  const header = await take(headerSize);
  if (header.isLast) throw new DamageError("it is cut short");
  const recordSize = new DataView(header.bytes.buffer).getUint32(saltSize);
  if (recordSize <= overhead || recordSize > maxRecordSize) throw new DamageError("its record size is out of range");
  await take(header.bytes[headerSize - 1]); // the key's id, which we have no use for
  const open = await recordCipher("decrypt", material, header.bytes.slice(0, saltSize));
  for (;;) {
    const { bytes, isLast } = await take(recordSize);
    const plain = await open(bytes).catch(() => new Uint8Array());
    const end = plain.findLastIndex(Boolean);
    if (end < 0) throw new DamageError("a part of it was changed, moved or cut");
    if (plain[end] !== (isLast ? lastRecord : moreFollow)) throw new DamageError(isLast ? "it is cut short" : "it goes on after its end");
    if (end > 0) yield plain.subarray(0, end);
    if (isLast) return;
  }
}
