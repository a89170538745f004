// SHA-256 (FIPS 180-4) a piece at a time. WebCrypto takes only a whole
// message, and is absent from a page that is served over plain HTTP.

const blockSize = 64;

/** @type {number[]} */
const primes = [];
for (let n = 2; primes.length < 64; n++) if (primes.every((prime) => n % prime)) primes.push(n);

/**
 * Returns the first 32 bits of the fraction of a root. Integers keep it exact in every browser.
 * @param {number} prime
 * @param {bigint} degree
 * @returns {number}
 */
function rootBits(prime, degree) {
  const scaled = BigInt(prime) << (32n * degree);
  let root = 0n;
  for (let bit = 1n << 35n; bit > 0n; bit >>= 1n) if ((root | bit) ** degree <= scaled) root |= bit;
  return Number(BigInt.asIntN(32, root));
}

const initialState = primes.slice(0, 8).map((prime) => rootBits(prime, 2n));
const roundConstants = Int32Array.from(primes, (prime) => rootBits(prime, 3n));
const schedule = new Int32Array(64);

/**
 * @param {number} word
 * @param {number} bits
 * @returns {number}
 */
const rotate = (word, bits) => (word >>> bits) | (word << (32 - bits));

/**
 * Mixes one block of 64 bytes into the state.
 * @param {Int32Array} state
 * @param {DataView} bytes
 * @param {number} offset Of one block.
 */
function compress(state, bytes, offset) {
  const w = schedule;
  for (let t = 0; t < 16; t++) w[t] = bytes.getInt32(offset + 4 * t);
  for (let t = 16; t < 64; t++) {
    const early = w[t - 15], late = w[t - 2];
    w[t] = w[t - 16] + (rotate(early, 7) ^ rotate(early, 18) ^ (early >>> 3)) + w[t - 7] + (rotate(late, 17) ^ rotate(late, 19) ^ (late >>> 10));
  }
  let a = state[0], b = state[1], c = state[2], d = state[3], e = state[4], f = state[5], g = state[6], h = state[7];
  for (let t = 0; t < 64; t++) {
    const t1 = (h + (rotate(e, 6) ^ rotate(e, 11) ^ rotate(e, 25)) + (g ^ (e & (f ^ g))) + roundConstants[t] + w[t]) | 0;
    const t2 = ((rotate(a, 2) ^ rotate(a, 13) ^ rotate(a, 22)) + ((a & b) | (c & (a | b)))) | 0;
    h = g; g = f; f = e; e = (d + t1) | 0;
    d = c; c = b; b = a; a = (t1 + t2) | 0;
  }
  state[0] += a; state[1] += b; state[2] += c; state[3] += d;
  state[4] += e; state[5] += f; state[6] += g; state[7] += h;
}

/** A SHA-256 hash that is given its message in pieces. */
export class Sha256 {
  #state = Int32Array.from(initialState);
  /** Holds the bytes that do not fill a block yet. */
  #rest = new Uint8Array(blockSize);
  #length = 0;

  /** @param {Uint8Array} bytes */
  update(bytes) {
    const waiting = this.#length % blockSize;
    this.#length += bytes.length;
    let offset = 0;
    if (waiting > 0) {
      offset = Math.min(blockSize - waiting, bytes.length);
      this.#rest.set(bytes.subarray(0, offset), waiting);
      if (waiting + offset < blockSize) return;
      compress(this.#state, new DataView(this.#rest.buffer), 0);
    }
    const view = new DataView(bytes.buffer, bytes.byteOffset, bytes.length);
    for (; offset + blockSize <= bytes.length; offset += blockSize) compress(this.#state, view, offset);
    this.#rest.set(bytes.subarray(offset));
  }

  /** @returns {string} The hash in hex. No more may be added. */
  finish() {
    const lengthField = 8;
    const padding = new Uint8Array(blockSize - ((this.#length + lengthField) % blockSize) + lengthField);
    padding[0] = 0x80;
    new DataView(padding.buffer).setBigUint64(padding.length - lengthField, BigInt(this.#length) * 8n);
    this.update(padding);
    return Array.from(this.#state, (word) => (word >>> 0).toString(16).padStart(8, "0")).join("");
  }
}
