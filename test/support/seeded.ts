import { createCipheriv, createHash } from 'node:crypto';

/** Random values that are the same for the same seed. */
export function seeded(seed) {
  const key = createHash('sha256').update(String(seed)).digest();
  const stream = createCipheriv('aes-256-ctr', key, Buffer.alloc(16));
  // Most draws are a few bytes, so the stream is read ahead.
  let [ahead, used] = [Buffer.alloc(0), 0];
  const advance = (length) => {
    if (used + length > ahead.length)
      [ahead, used] = [Buffer.concat([ahead.subarray(used), stream.update(Buffer.alloc(length + 4096))]), 0];
    return (used += length) - length;
  };
  const bytes = (length) => {
    const start = advance(length);
    return Buffer.from(ahead.subarray(start, start + length));
  };
  const below = (limit) => {
    const start = advance(6);
    return ahead.readUIntLE(start, 6) % limit;
  };
  const sample = (items, count) => {
    const left = [...items];
    return Array.from({ length: count }, () => left.splice(below(left.length), 1)[0]);
  };
  return { bytes, below, sample, pick: (items) => items[below(items.length)] };
}

export function* combinations(items, count, chosen = []) {
  if (count === 0) yield chosen;
  else {
    for (let i = 0; i + count <= items.length; i++) {
      yield* combinations(items.slice(i + 1), count - 1, [...chosen, items[i]]);
    }
  }
}
