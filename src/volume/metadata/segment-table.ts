// A volume's segments: the blob of each, and how many of its pages may still be needed. One with none is released.
import { PAGE_BYTES } from '../../codec/checksum.js';
import { COMPRESSIONS, type Compression } from '../../crds/volume.js';
import { assert } from '../../system/assert.js';
import { range, unique } from '../../system/collections.js';
import { mapLimited } from '../../system/limits.js';
import { hexOf, keysUnder, type PagedTree } from '../../system/tree/paged-tree.js';
import { storedBytesOf, type Packing } from '../write/segment.js';
import type { Blobs } from './blobs.js';
import { TAGS } from './tags.js';

export interface Segment extends Packing {
  /** It is never used again. */
  readonly number: number;
  /** Of its blob. */
  readonly name: string;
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
  /** What their frames take less than their pages would. Encryption can make it negative. */
  savedBytes: number;
  /** The same, for the needed share of each. */
  neededSavedBytes: number;
  /** How many were packed under each setting. The rest have none. */
  lz4: number;
  zstd: number;
}

/** Why compaction may want a segment: it has garbage, it is short, or it was not packed under this setting. */
export type Wanted = 'thinned' | 'short' | { readonly otherThan: Compression };

/** A row's flags. Above these two are two bits for its compression. */
const [SHORT, SHARED, FRAMED] = [1, 2, 16];
const FULLNESS_STEPS = 16;
/** So many of the oldest of each fullness are offered, besides the emptiest. */
const OLDEST = 4;

const keyOf = (number: number) => TAGS.segment + hexOf(number, 5);
const numberIn = (key: string) => parseInt(key.slice(-10), 16);

function encode({ pages, neededPages, isShort, isShared, compression = 'none', frameBytes, name }: SegmentRow): string {
  const flags = (isShort ? SHORT : 0) | (isShared ? SHARED : 0) | (COMPRESSIONS.indexOf(compression) << 2);
  const rest = frameBytes === undefined ? hexOf(flags, 1) : hexOf(flags | FRAMED, 1) + hexOf(frameBytes, 4);
  return hexOf(pages, 2) + hexOf(neededPages, 2) + rest + name;
}

function decode(number: number, text: string): SegmentRow {
  const flags = parseInt(text.slice(8, 10), 16);
  const isFramed = (flags & FRAMED) > 0;
  return {
    number,
    pages: parseInt(text.slice(0, 4), 16),
    neededPages: parseInt(text.slice(4, 8), 16),
    isShort: (flags & SHORT) > 0,
    isShared: (flags & SHARED) > 0,
    compression: COMPRESSIONS[(flags >> 2) & 3],
    frameBytes: isFramed ? parseInt(text.slice(10, 18), 16) : undefined,
    name: text.slice(isFramed ? 18 : 10),
  };
}

/** The rows by which compaction finds it. A long, full segment has none, so that new data costs one row. */
function orderKeysOf(row: SegmentRow | undefined): string[] {
  if (!row || row.isShared) return [];
  const { number, pages, neededPages } = row;
  const keys = row.isShort ? [TAGS.byLength + hexOf(pages, 2)] : [];
  if (neededPages < pages) keys.push(TAGS.byFullness + hexOf(Math.floor((FULLNESS_STEPS * neededPages) / pages), 1));
  return keys.map((key) => key + hexOf(number, 5));
}

export class SegmentTable {
  /** No segment below this number has another setting than this. New segments get higher numbers. */
  private recoded = { compression: 'none' as Compression, below: 0 };

  constructor(
    private readonly tree: PagedTree,
    private readonly blobs: Blobs,
    private readonly state: { own: Totals; shared: Totals },
  ) {}

  get totals(): Pick<Totals, 'storedPages' | 'neededPages'> {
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
      yield rows.map(([key, text]) => decode(numberIn(key), text));
    }
  }

  /** About `limit` of them. The emptiest are found to a sixteenth, and among equals the oldest come first. */
  async toCompact(wanted: Wanted, limit: number): Promise<SegmentRow[]> {
    if (typeof wanted === 'object') return this.packedOtherwise(wanted.otherThan, limit);
    const scan = (prefix: string, most: number) => this.tree.scan(keysUnder(prefix), most);
    const rows = await Promise.all(
      wanted === 'short'
        ? [scan(TAGS.byLength, limit)]
        : [
            scan(TAGS.byFullness, limit),
            ...range(FULLNESS_STEPS).map((step) => scan(TAGS.byFullness + hexOf(step, 1), OLDEST)),
          ],
    );
    return (await this.findAll(unique(rows.flat().map(([key]) => numberIn(key))))).filter((row) => !!row);
  }

  /** A change of setting reads each row once. If nothing is found, a segment may have been unshared behind the cursor. */
  private async packedOtherwise(compression: Compression, limit: number): Promise<SegmentRow[]> {
    const from = this.recoded.compression === compression ? this.recoded.below : 0;
    const found: SegmentRow[] = [];
    for await (const rows of this.tree.pages(keysUnder(TAGS.segment, hexOf(from, 5)))) {
      await this.blobs.pace();
      const all = rows.map(([key, text]) => decode(numberIn(key), text));
      if (found.push(...all.filter((row) => !row.isShared && row.compression !== compression)) >= limit) break;
    }
    this.recoded = { compression, below: found[0]?.number ?? 0 };
    return found.slice(0, limit);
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

  private count(row: SegmentRow, sign: number): void {
    const { isShared, pages, neededPages, compression = 'none' } = row;
    const totals = isShared ? this.state.shared : this.state.own;
    const savedBytes = pages * PAGE_BYTES - storedBytesOf(row);
    totals.savedBytes += sign * savedBytes;
    totals.neededSavedBytes += sign * Math.round((savedBytes * neededPages) / pages);
    if (compression !== 'none') totals[compression] += sign;
    totals.count += sign;
    totals.storedPages += sign * pages;
    totals.neededPages += sign * neededPages;
  }
}
