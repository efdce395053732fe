// A volume's segments: the blob of each, and how many of its pages may still be needed. One with none is released.
import { assert } from '../../system/assert.js';
import { unique } from '../../system/collections.js';
import { mapLimited } from '../../system/limits.js';
import { hexOf, keysUnder, type PagedTree } from '../../system/tree/paged-tree.js';
import type { Blobs } from './blobs.js';
import { TAGS } from './tags.js';

export interface Segment {
  /** It is never used again. */
  readonly number: number;
  /** Of its blob. */
  readonly name: string;
  readonly pages: number;
  /** It is worth joining with others, however full. */
  readonly isShort?: boolean;
  /** Another volume wrote it, or a snapshot of format 1 pins it. Compacting it would free nothing. */
  readonly isShared?: boolean;
}

export interface SegmentRow extends Segment {
  /** An upper bound, since a page is found hidden some time after it was overwritten. */
  readonly neededPages: number;
}

export interface Totals {
  count: number;
  storedPages: number;
  neededPages: number;
}

const [SHORT, SHARED] = [1, 2];

const keyOf = (number: number) => TAGS.segment + hexOf(number, 5);

const encode = ({ pages, neededPages, isShort, isShared, name }: SegmentRow) =>
  hexOf(pages, 2) + hexOf(neededPages, 2) + hexOf((isShort ? SHORT : 0) | (isShared ? SHARED : 0), 1) + name;

function decode(number: number, text: string): SegmentRow {
  const flags = parseInt(text.slice(8, 10), 16);
  return {
    number,
    pages: parseInt(text.slice(0, 4), 16),
    neededPages: parseInt(text.slice(4, 8), 16),
    isShort: (flags & SHORT) > 0,
    isShared: (flags & SHARED) > 0,
    name: text.slice(10),
  };
}

/** The rows by which compaction finds it. A long, full segment has none, so that new data costs one row. */
function orderKeysOf(row: SegmentRow | undefined): string[] {
  if (!row || row.isShared) return [];
  const { number, pages, neededPages } = row;
  const keys = row.isShort ? [TAGS.byLength + hexOf(pages, 2)] : [];
  if (neededPages < pages) keys.push(TAGS.byFullness + hexOf(Math.floor((16 * neededPages) / pages), 1));
  return keys.map((key) => key + hexOf(number, 5));
}

export class SegmentTable {
  constructor(
    private readonly tree: PagedTree,
    private readonly blobs: Blobs,
    private readonly state: { own: Totals; shared: Totals },
  ) {}

  get totals(): Omit<Totals, 'count'> {
    const { own, shared } = this.state;
    return { storedPages: own.storedPages + shared.storedPages, neededPages: own.neededPages + shared.neededPages };
  }

  async find(number: number): Promise<SegmentRow | undefined> {
    const text = await this.tree.get(keyOf(number));
    return text === undefined ? undefined : decode(number, text);
  }

  findAll(numbers: readonly number[]): Promise<(SegmentRow | undefined)[]> {
    return mapLimited(numbers, 16, async (number) => {
      await this.blobs.pace();
      return this.find(number);
    });
  }

  async *all(): AsyncGenerator<SegmentRow[]> {
    for await (const rows of this.tree.pages(keysUnder(TAGS.segment))) {
      await this.blobs.pace();
      yield rows.map(([key, text]) => decode(parseInt(key.slice(-10), 16), text));
    }
  }

  /** So many of the emptiest, to a sixteenth, and then of the shortest. Among equals the oldest come first. */
  async toCompact(limit: number): Promise<SegmentRow[]> {
    const rows = await Promise.all(
      [TAGS.byFullness, TAGS.byLength].map((tag) => this.tree.scan(keysUnder(tag), limit)),
    );
    const found = await this.findAll(unique(rows.flat().map(([key]) => parseInt(key.slice(-10), 16))));
    return found.filter((row) => !!row);
  }

  add(row: SegmentRow): void {
    assert(row.neededPages <= row.pages, "the map names each of a segment's pages once");
    this.replace(undefined, row);
  }

  /** `row` is what `find` gives. */
  setNeeded(row: SegmentRow, neededPages: number): void {
    assert(neededPages >= 0 && neededPages <= row.neededPages, "each of a segment's pages is taken off once");
    this.replace(row, { ...row, neededPages });
  }

  unshare(row: SegmentRow): void {
    this.replace(row, { ...row, isShared: false });
  }

  private replace(before: SegmentRow | undefined, row: SegmentRow): void {
    const after = row.neededPages > 0 ? row : undefined;
    const [keysBefore, keysAfter] = [orderKeysOf(before), orderKeysOf(after)];
    for (const key of keysBefore) if (!keysAfter.includes(key)) this.tree.set(key, undefined);
    for (const key of keysAfter) if (!keysBefore.includes(key)) this.tree.set(key, '');
    if (before ?? after) this.tree.set(keyOf(row.number), after && encode(after));
    if (before) this.count(before, -1);
    if (after) this.count(after, 1);
    else this.blobs.release(row.name);
  }

  private count({ isShared, pages, neededPages }: SegmentRow, sign: number): void {
    const totals = isShared ? this.state.shared : this.state.own;
    totals.count += sign;
    totals.storedPages += sign * pages;
    totals.neededPages += sign * neededPages;
  }
}
