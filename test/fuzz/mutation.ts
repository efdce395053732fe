// Ways to spoil valid input. UNILRC_FUZZ multiplies the cases of every fuzz test.
export const FACTOR = Number(process.env.UNILRC_FUZZ ?? 1);
export const TIMEOUT_MS = 120_000 * FACTOR;

const WORDS = [0, 1, 2, 255, 4095, 4096, 65_535, 16 << 20, (16 << 20) + 4096, 2 ** 31, 2 ** 32 - 1];
const NUMBERS = [...WORDS, -1, 0.5, 2 ** 48, 2 ** 53 - 1, 1e300];
const PATHS = ['..', '../../outside', '/outside', '../'.repeat(8), 'a/../../../../../outside', '.', '', '\0', 'a\nb'];

/** Half of the changes fall among the first `headBytes`, where the lengths are. */
export function spoiltBytes({ below, bytes, pick }, valid, headBytes) {
  let spoilt = Buffer.from(valid);
  for (let left = 1 + below(3); left > 0 && spoilt.length > 0; left--) {
    const at = below(Math.min(spoilt.length, pick([headBytes, Infinity])));
    const word = Buffer.alloc(4);
    word[pick(['writeUInt32LE', 'writeUInt32BE'])](pick(WORDS));
    pick([
      () => (spoilt[at] ^= 1 << below(8)),
      () => (spoilt[at] ^= 1 << below(8)),
      () => word.copy(spoilt, at & ~1),
      () => spoilt.fill(0, at, Math.min(spoilt.length, at + 512)),
      () => (spoilt = spoilt.subarray(0, at)),
      () => (spoilt = Buffer.concat([spoilt.subarray(0, at), bytes(below(20)), spoilt.subarray(at)])),
    ])();
  }
  return spoilt;
}

/** One field or element, at any depth, is changed or left out. */
export function spoiltValue(random, valid) {
  const { below, pick } = random;
  const keys = typeof valid === 'object' && valid ? Object.keys(valid) : [];
  if (keys.length > 0 && below(12) > 0) {
    const [copy, key] = [structuredClone(valid), pick(keys)];
    return Object.assign(copy, { [key]: spoiltValue(random, valid[key]) });
  }
  if (below(8) === 0) return pick([undefined, null, [], {}, true, pick(NUMBERS), pick(PATHS)]);
  if (typeof valid === 'number') return pick([pick(NUMBERS), pick(NUMBERS), valid + 1, valid - 1]);
  if (typeof valid === 'string')
    return pick([pick(PATHS), `${valid}/${pick(PATHS)}`, `${pick(PATHS)}/${valid}`, valid.replace(/.$/, '0')]);
  return Array.isArray(valid) ? pick([[], valid.slice(1), [...valid, ...valid]]) : !valid;
}
