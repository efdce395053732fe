// How many of each segment's pages are hidden, by the generations in which they could be seen.
//
// A count is a record in levels, whose merges add up those of one key. So a count is taken back by adding its negative.
import { at, chunked, must } from '../../system/collections.js';
import { hexOf, type KeyRange } from '../../system/tree/paged-tree.js';
import { Levels, type Combine } from './levels.js';
import type { Shelf } from './level-draft.js';
import type { Limits } from './limits.js';
import type { RecordKind } from './part.js';

/** Keys sort by death, then birth, then segment. */
export interface Count {
  readonly key: string;
  readonly pages: number;
}

export const countKey = (death: number, birth: number, segment = 0): string =>
  hexOf(death, 4) + hexOf(birth, 4) + hexOf(segment, 5);

export function fieldsOf(key: string): { death: number; birth: number; segment: number } {
  const [death = 0, birth = 0, segment = 0] = [key.slice(0, 8), key.slice(8, 16), key.slice(16, 26)].map((text) =>
    parseInt(text, 16),
  );
  return { death, birth, segment };
}

/** Pages that nobody sees are counted under a birth and a death of 0. */
export const garbageKey = (segment: number): string => countKey(0, 0, segment);
export const GARBAGE_END = countKey(0, 1);

const KEY_BYTES = 13;

export const COUNTS: RecordKind<Count> = {
  bytes: 16,
  write(into, offsetBytes, { key, pages }) {
    into.write(key, offsetBytes, 'hex');
    into.writeIntLE(pages, offsetBytes + KEY_BYTES, 3);
  },
  read: (from, offsetBytes) => ({
    key: from.toString('hex', offsetBytes, offsetBytes + KEY_BYTES),
    pages: from.readIntLE(offsetBytes + KEY_BYTES, 3),
  }),
  startOf: ({ key }) => key,
  endOf: ({ key }) => `${key}00`,
  endsAfter: (key) => (from, offsetBytes) => `${from.toString('hex', offsetBytes, offsetBytes + KEY_BYTES)}00` > key,
  startsFrom: (key) => (from, offsetBytes) => from.toString('hex', offsetBytes, offsetBytes + KEY_BYTES) >= key,
  divide: () => must<[Count, Count]>(undefined, 'a key inside a count'),
  within: (counts, { to }) => counts.filter(({ key }) => key < to),
  weightAt: () => 1,
};

const addUp: Combine<Count> = (upper, lower) => {
  const sums: Count[] = [];
  let next = 0;
  for (const count of upper) {
    while (next < lower.length && at(lower, next).key < count.key) sums.push(at(lower, next++));
    const pages = count.pages + (lower[next]?.key === count.key ? at(lower, next++).pages : 0);
    if (pages !== 0) sums.push({ key: count.key, pages });
  }
  return sums.concat(lower.slice(next));
};

export class HiddenCounts {
  private readonly levels: Levels<Count>;
  private readonly pending = new Map<string, number>();

  constructor(
    private readonly shelf: Omit<Shelf<Count>, 'kind'>,
    private readonly limits: Limits,
    /** The sums of the counts: pages that only snapshots see, and pages that nobody does. */
    readonly totals: { snapshotPages: number; garbagePages: number },
  ) {
    this.levels = new Levels({ ...shelf, kind: COUNTS }, limits);
  }

  add(key: string, pages: number): void {
    this.pending.set(key, (this.pending.get(key) ?? 0) + pages);
    this.totals[key < GARBAGE_END ? 'garbagePages' : 'snapshotPages'] += pages;
  }

  /** The first counts of the range that are not 0, and the key from which to go on. There may be none. */
  async slice(keys: KeyRange): Promise<{ counts: Count[]; to: string }> {
    await this.shelf.blobs.pace();
    const { layers, to } = await this.levels.slice(keys);
    return {
      counts: layers.reduce((sums, layer) => addUp(layer, sums, false), this.pendingIn({ from: keys.from, to })),
      to,
    };
  }

  async storePending(): Promise<void> {
    // A large trim leaves 100,000 of them, which are too many to sort in one turn of the event loop.
    const { pace } = this.shelf.blobs;
    const sorted: Count[][] = [];
    for (const keys of chunked([...this.pending.keys()], Math.ceil(this.limits.pendingCounts / 4))) {
      await pace();
      sorted.push(this.countsOf(keys));
    }
    while (sorted.length > 1) {
      await pace();
      sorted.push(addUp(must(sorted.shift()), must(sorted.shift()), false));
    }
    const [counts = []] = sorted;
    await this.levels.add(counts.length, (index) => at(counts, index), addUp);
    this.pending.clear();
  }

  /** One step of upkeep. False, with no I/O, if none is due. */
  async tidy(isThorough: boolean): Promise<boolean> {
    const level = this.levels.levelToMerge(isThorough);
    if (level !== undefined) await this.levels.mergeDown(level, addUp);
    else if (this.pending.size >= this.limits.pendingCounts) await this.storePending();
    else return false;
    return true;
  }

  private pendingIn({ from, to }: KeyRange): Count[] {
    const keys: string[] = [];
    for (const key of this.pending.keys()) if (key >= from && key < to) keys.push(key);
    return this.countsOf(keys);
  }

  /** The pending counts of these keys that are not 0, in order. */
  private countsOf(keys: string[]): Count[] {
    const counts = keys.sort().map((key) => ({ key, pages: must(this.pending.get(key)) }));
    return counts.filter(({ pages }) => pages !== 0);
  }
}
