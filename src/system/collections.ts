// Checked look-ups, small helpers for arrays and maps, and a bounded cache.

/** The value, where its absence would be a bug. */
export function must<T>(value: T | null | undefined, what = 'a value'): T {
  if (value === undefined || value === null) throw new Error(`internal error: ${what} is missing`);
  return value;
}

/** The element at an index that is known to be in range. */
export function at<T>(items: ArrayLike<T>, index: number): T {
  const item = items[index];
  if (item === undefined) throw new RangeError(`internal error: no element ${index} among ${items.length}`);
  return item;
}

/** 0, 1, … count - 1. */
export function range(count: number): number[] {
  const numbers: number[] = [];
  for (let i = 0; i < count; i++) numbers.push(i);
  return numbers;
}

export function sum(numbers: Iterable<number>): number {
  let total = 0;
  for (const each of numbers) total += each;
  return total;
}

export function unique<T>(items: Iterable<T>): T[] {
  return [...new Set(items)];
}

export function chunked<T>(items: readonly T[], size: number): T[][] {
  return range(Math.ceil(items.length / size)).map((index) => items.slice(index * size, (index + 1) * size));
}

/** The map's value for the key, made first if there is none. */
export function ensure<K, V>(map: Map<K, V>, key: K, make: () => V): V {
  let value = map.get(key);
  if (value === undefined) map.set(key, (value = make()));
  return value;
}

export function groupBy<T, K>(items: Iterable<T>, keyOf: (item: T) => K): Map<K, T[]> {
  const groups = new Map<K, T[]>();
  for (const item of items) ensure(groups, keyOf(item), () => []).push(item);
  return groups;
}

export const ascending = (a: number, b: number): number => a - b;

/** Orders names the same way in every locale, with node-2 before node-10. */
export function byName(a: string, b: string): number {
  const padded = (name: string) => name.replace(/\d+/g, (digits) => digits.padStart(12, '0')) + '\0' + name;
  const [left, right] = [padded(a), padded(b)];
  return left < right ? -1 : Number(left > right);
}

interface LruEntry<K, V> {
  readonly key: K;
  readonly value: V;
  readonly weight: number;
  older: LruEntry<K, V> | undefined;
  newer: LruEntry<K, V> | undefined;
}

/** A cache that forgets what was used longest ago. The order of use is a linked list, so a hit allocates nothing. */
export class Lru<K, V> {
  private readonly entries = new Map<K, LruEntry<K, V>>();
  private oldest: LruEntry<K, V> | undefined;
  private newest: LruEntry<K, V> | undefined;
  private weight = 0;

  constructor(
    private readonly capacity: number,
    private readonly onForget?: (value: V) => void,
  ) {}

  get size(): number {
    return this.entries.size;
  }

  get(key: K): V | undefined {
    const entry = this.entries.get(key);
    if (entry && entry !== this.newest) {
      this.unlink(entry);
      this.linkAsNewest(entry);
    }
    return entry?.value;
  }

  /** The new entry is kept even if it alone outweighs the capacity. */
  set(key: K, value: V, weight = 1): void {
    this.delete(key);
    const entry = { key, value, weight, older: undefined, newer: undefined };
    this.entries.set(key, entry);
    this.linkAsNewest(entry);
    this.weight += weight;
    while (this.weight > this.capacity && this.oldest && this.oldest !== entry) this.forget(this.oldest);
  }

  ensure(key: K, make: () => V): V {
    let value = this.get(key);
    if (value === undefined) this.set(key, (value = make()));
    return value;
  }

  delete(key: K): void {
    const entry = this.entries.get(key);
    if (entry) this.forget(entry);
  }

  clear(): void {
    while (this.oldest) this.forget(this.oldest);
  }

  private forget(entry: LruEntry<K, V>): void {
    this.entries.delete(entry.key);
    this.unlink(entry);
    this.weight -= entry.weight;
    this.onForget?.(entry.value);
  }

  private unlink({ older, newer }: LruEntry<K, V>): void {
    if (older) older.newer = newer;
    else this.oldest = newer;
    if (newer) newer.older = older;
    else this.newest = older;
  }

  private linkAsNewest(entry: LruEntry<K, V>): void {
    entry.older = this.newest;
    entry.newer = undefined;
    if (this.newest) this.newest.newer = entry;
    else this.oldest = entry;
    this.newest = entry;
  }
}

/** Binary search: the first index that passes, or `length`. Every index after one that passes must pass too. */
export function firstWhere(length: number, passes: (index: number) => boolean): number {
  let [low, high] = [0, length];
  while (low < high) {
    const middle = (low + high) >>> 1;
    if (passes(middle)) high = middle;
    else low = middle + 1;
  }
  return low;
}

export function leastBy<T>(items: readonly T[], cost: (item: T) => number): T | undefined {
  let best: T | undefined;
  let least = Infinity;
  for (const item of items) {
    const own = cost(item);
    if (own < least) [best, least] = [item, own];
  }
  return best;
}
