// Data of every kind that compression tells apart.

/** It is in each page that `textBytes` makes, and is not found by chance. */
export const TELLTALE = Buffer.from('a secret of the user');

/** About half of its bits are random, as in a table of text and ids. */
export function textBytes(random, length) {
  const bytes = Buffer.from(random.bytes(Math.ceil(length / 2)).toString('hex')).subarray(0, length);
  for (let offset = 0; offset + TELLTALE.length < length; offset += 256)
    bytes.fill(' ', offset, Math.min(length, offset + 64));
  for (let offset = 0; offset + TELLTALE.length < length; offset += 2048) TELLTALE.copy(bytes, offset);
  return bytes;
}

const KINDS = [
  (random, length) => random.bytes(length),
  textBytes,
  (random, length) => Buffer.alloc(length, random.bytes(1 + random.below(40))),
];

/** Runs of random bytes, of text and of a repeated pattern. */
export function mixedBytes(random, length) {
  const first = random.below(3) === 0 ? random.below(length + 1) : length;
  return Buffer.concat([first, length - first].map((each) => random.pick(KINDS)(random, each)));
}
