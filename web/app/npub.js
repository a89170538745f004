// Writes a public key as people know it: NIP-19, which is bech32 (BIP-173).

const alphabet = "qpzry9x8gf2tvdw0s3jn54khce6mua7l";
const generator = [0x3b6a57b2, 0x26508e6d, 0x1ea119fa, 0x3d4233dd, 0x2a1462b3];

/**
 * @param {string} pubkey In 64 hex digits.
 * @returns {string}
 */
export function npub(pubkey) {
  // 256 bits and 4 of padding make 52 digits in base 32.
  const digits = [...BigInt(`0x${pubkey}0`).toString(32).padStart(52, "0")].map((digit) => parseInt(digit, 32));
  const prefix = [..."npub"].map((letter) => letter.charCodeAt(0));
  let check = 1;
  for (const digit of [...prefix.map((code) => code >> 5), 0, ...prefix.map((code) => code & 31), ...digits, 0, 0, 0, 0, 0, 0]) {
    const top = check >> 25;
    check = generator.reduce((sum, term, bit) => ((top >> bit) & 1 ? sum ^ term : sum), ((check & 0x1ffffff) << 5) ^ digit);
  }
  for (let shift = 25; shift >= 0; shift -= 5) digits.push(((check ^ 1) >> shift) & 31);
  return `npub1${digits.map((digit) => alphabet[digit]).join("")}`;
}
