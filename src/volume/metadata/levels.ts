// Sorted records in levels, each several times the size of the one above. New records enter near the top and are
// merged down a part at a time, so a random change costs some records of each level and never a page of its own.
//
// The caller makes one change at a time. A change that fails leaves the levels as they were.
import { at, leastBy, must, range } from '../../system/collections.js';
import type { KeyRange } from '../../system/tree/paged-tree.js';
import { KnownParts } from './known-parts.js';
import { LAST_KEY, LevelDraft, partAt, type LevelSize, type PartRow, type Shelf } from './level-draft.js';
import type { Limits } from './limits.js';
import { leastKey, searchCached, searchPart, type Overlapping } from './part.js';
import { RecordBuffer, RecordCursor } from './record-streams.js';

export const LEVELS = 8;
const ALL_LEVELS = range(LEVELS);
const BOTTOM = LEVELS - 1;
/** A merge takes this many records of each level at a time. */
const STEP_RECORDS = 512;

export const emptyLevels = (): LevelSize[] => ALL_LEVELS.map(() => ({ records: 0, weight: 0 }));

/** Makes one sorted list of two that cover the same keys. Nothing lies below the bottom level. */
export type Combine<T> = (upper: readonly T[], lower: readonly T[], isBottom: boolean) => T[];

export interface Slice<T> {
  readonly layers: T[][];
  readonly to: string;
}

export class Levels<T> {
  /** By level, the key at which its next merge starts, so that all its parts take turns. */
  private readonly turns = ALL_LEVELS.map(() => '');
  /** By level. */
  private knownParts: (KnownParts | undefined)[] = [];

  constructor(
    private readonly shelf: Shelf<T>,
    private readonly limits: Limits,
    /** The most that upper records can hide. The bottom level may weigh far more, in records that hold nothing. */
    private readonly liveWeight: () => number = () => Infinity,
  ) {}

  /**
   * The records of each level, from the top, as they were at the call. They are cut to the keys from `from` to the `to`
   * that is returned, which is less than was asked for where a level has more than about a block.
   */
  async slice(keys: KeyRange): Promise<Slice<T>> {
    const { kind, blobs } = this.shelf;
    const found = await Promise.all(
      this.levelsInUse().map(async (level) => {
        const part = await this.partFor(level, keys.from);
        return part
          ? searchPart(blobs, kind, part, { ...keys, to: leastKey(keys.to, part.end) })
          : { records: [], to: keys.to };
      }),
    );
    return this.cutTo(keys, found);
  }

  /** The same, or undefined if anything would have to be read. */
  cachedSlice(keys: KeyRange): Slice<T> | undefined {
    const { kind, blobs } = this.shelf;
    const found: Overlapping<T>[] = [];
    for (const level of this.levelsInUse()) {
      const known = this.knownParts[level]?.find(keys.from);
      if (known && !known.part) continue;
      const own =
        known?.part &&
        searchCached(blobs, kind, known.part, { from: keys.from, to: leastKey(keys.to, known.part.end) });
      if (!own) return undefined;
      found.push(own);
    }
    return this.cutTo(keys, found);
  }

  /** Puts sorted records above all others. A few enter a small level, so that they rewrite little. */
  add(count: number, recordAt: (index: number) => T, combine: Combine<T>): Promise<void> {
    const most = Math.max(this.limits.entryRecords, this.limits.levelRatio * count);
    const fitting = ALL_LEVELS.findLast((level) => this.allowed(level).records <= most) ?? 0;
    const level = Math.min(fitting, ...this.levelsInUse());
    const upper = new RecordCursor(this.shelf.kind, count, recordAt);
    return this.drafting((draft) => this.mergeInto(draft, level, upper, combine, Infinity));
  }

  /** The level that is furthest over what it may hold. To be `thorough`, only the bottom may hold anything. */
  levelToMerge(isThorough: boolean): number | undefined {
    const excess = (level: number) => {
      const [size, allowed] = [at(this.shelf.sizes, level), this.allowed(level)];
      return Math.max(size.records / Math.max(1, allowed.records), size.weight / Math.max(1, allowed.weight));
    };
    const due = this.levelsInUse().filter((level) => level < BOTTOM && (isThorough || excess(level) > 1));
    return isThorough ? due[0] : leastBy(due, (level) => -excess(level));
  }

  /** Merges one of the level's parts into the level below, or as much of it as one merge may. */
  async mergeDown(level: number, combine: Combine<T>): Promise<void> {
    const part = await this.partToMerge(level);
    await this.drafting(async (draft) => {
      draft.removed.push(part);
      const upper = await this.cursorOver(part);
      await this.mergeInto(draft, level + 1, upper, combine, this.limits.mergeParts);
      const left = new RecordBuffer(this.shelf.kind);
      while (upper.first) left.add(upper.takeBefore(upper.keyAfter(STEP_RECORDS, part.end)));
      if (left.count === 0) this.turns[level] = part.end;
      await draft.storeAll(level, left, part.end);
    });
  }

  /** Passes some of the bottom level's parts through `combine` alone. Returns the key from which to go on. */
  async rewriteBottom(from: string, combine: Combine<T>): Promise<string> {
    const nothing = RecordCursor.over(this.shelf.kind, Buffer.alloc(0));
    let end = from;
    await this.drafting(async (draft) => {
      end = await this.mergeInto(draft, BOTTOM, nothing, combine, this.limits.mergeParts, from);
    });
    return end;
  }

  private async partFor(level: number, key: string): Promise<PartRow | undefined> {
    const parts = (this.knownParts[level] ??= new KnownParts());
    const known = parts.find(key);
    if (known) return known.part;
    const part = await partAt(this.shelf, level, key);
    // After a merge these are no longer the ones in use.
    parts.note(key, part);
    return part;
  }

  private cutTo(keys: KeyRange, found: readonly Overlapping<T>[]): Slice<T> {
    const to = found.map((each) => each.to).reduce(leastKey, keys.to);
    return { layers: found.map(({ records }) => this.shelf.kind.within(records, { from: keys.from, to })), to };
  }

  /** The next in turn. A level that is only too heavy passes over its light parts, whose merges would not help. */
  private async partToMerge(level: number): Promise<PartRow> {
    const { records, weight } = at(this.shelf.sizes, level);
    const leastDensity = records > this.allowed(level).records ? 0 : weight / records / 2;
    for (let key = at(this.turns, level); ;) {
      const part = must((await partAt(this.shelf, level, key)) ?? (await partAt(this.shelf, level, '')));
      if (part.weight / part.records >= leastDensity) return part;
      key = part.end;
    }
  }

  /** The records that are not reached within `maxParts` stay in `upper`. With `from`, it takes every part from that key on. */
  private async mergeInto(
    draft: LevelDraft<T>,
    level: number,
    upper: RecordCursor<T>,
    combine: Combine<T>,
    maxParts: number,
    from?: string,
  ): Promise<string> {
    const { kind, blobs } = this.shelf;
    const { partRecords } = this.limits;
    const stepRecords = Math.min(STEP_RECORDS, partRecords);
    const merged = new RecordBuffer(kind);
    let end = from ?? '';
    const hasMore = () => (from === undefined ? !!upper.first : end < LAST_KEY);
    for (let parts = 0; merged.count > 0 || (hasMore() && parts < maxParts); parts++) {
      // Records too few for a part of their own join the next part.
      const part = await partAt(this.shelf, level, merged.count > 0 || !upper.first ? end : kind.startOf(upper.first));
      end = part?.end ?? LAST_KEY;
      if (part) draft.removed.push(part);
      const lower = await this.cursorOver(part);
      for (let to = ''; to < end;) {
        await blobs.pace();
        to = [upper, lower].map((cursor) => cursor.keyAfter(stepRecords, end)).reduce(leastKey, end);
        merged.add(combine(upper.takeBefore(to), lower.takeBefore(to), level === BOTTOM));
        while (merged.count > 2 * partRecords) await draft.storeFirst(level, merged);
      }
      const isLast = end === LAST_KEY || parts + 1 >= maxParts;
      if (isLast || merged.count >= partRecords / 4) await draft.storeAll(level, merged, end);
    }
    return end;
  }

  private async cursorOver(part: PartRow | undefined): Promise<RecordCursor<T>> {
    const { kind, blobs } = this.shelf;
    return RecordCursor.over(kind, part ? await blobs.read(part.name, 0, part.records * kind.bytes) : Buffer.alloc(0));
  }

  private async drafting(change: (draft: LevelDraft<T>) => Promise<unknown>): Promise<void> {
    const draft = new LevelDraft(this.shelf, this.limits.partRecords);
    try {
      await change(draft);
      await draft.stored();
    } catch (error) {
      await draft.discard();
      throw error;
    }
    draft.apply();
    this.knownParts = [];
  }

  private levelsInUse(): number[] {
    return ALL_LEVELS.filter((level) => at(this.shelf.sizes, level).records > 0);
  }

  /** A share of the bottom level, so that what has not reached the bottom stays a small share of the whole. */
  private allowed(level: number): LevelSize {
    const { records, weight } = at(this.shelf.sizes, BOTTOM);
    const share = this.limits.levelRatio ** (level - BOTTOM);
    return { records: share * records, weight: share * Math.min(weight, this.liveWeight()) };
  }
}
