// The ranges of a volume that scans have found scattered, and that compaction has yet to gather. They are kept only in
// memory, since the next scan finds any that were forgotten.
import type { Clock } from '../../system/clock.js';
import { firstWhere, at } from '../../system/collections.js';

const MOST_RANGES = 4096;
/** Ranges this close are joined. Gathering looks at each part again, and passes over those that are in order. */
const NEAR_PAGES = 4096;

/** A scan that has found nothing scattered for this long is taken to be over. */
const SCAN_PAUSE_MS = 2000;
const LONGEST_SCAN_MS = 300_000;

export interface PageRange {
  readonly startPage: number;
  readonly endPage: number;
}

export class ScatteredRanges {
  /** When the first of those that wait was found, and the last. */
  foundAtMs = { first: -Infinity, last: -Infinity };
  /** In order, and apart. */
  private readonly ranges: PageRange[] = [];

  constructor(private readonly clock: Clock) {}

  get isEmpty(): boolean {
    return this.ranges.length === 0;
  }

  /** Whether a scan is finding more, and has not been at it for so long that upkeep can wait no longer. */
  get isBeingScanned(): boolean {
    const now = this.clock.now();
    return now - this.foundAtMs.last < SCAN_PAUSE_MS && !this.isOverdue;
  }

  get isOverdue(): boolean {
    return this.clock.now() - this.foundAtMs.first >= LONGEST_SCAN_MS;
  }

  add(startPage: number, endPage: number): void {
    const now = this.clock.now();
    this.foundAtMs = { first: this.isEmpty ? now : this.foundAtMs.first, last: now };
    this.putBack({ startPage, endPage });
  }

  putBack({ startPage, endPage }: PageRange): void {
    const { ranges } = this;
    const from = firstWhere(ranges.length, (index) => at(ranges, index).endPage + NEAR_PAGES >= startPage);
    const to = firstWhere(ranges.length, (index) => at(ranges, index).startPage - NEAR_PAGES > endPage);
    if (from === to && ranges.length >= MOST_RANGES) return;
    const near = ranges.slice(from, to);
    ranges.splice(from, near.length, {
      startPage: Math.min(startPage, near[0]?.startPage ?? Infinity),
      endPage: Math.max(endPage, near.at(-1)?.endPage ?? 0),
    });
  }

  clear(): void {
    this.ranges.length = 0;
  }

  /** Removes up to so many of the lowest pages. */
  take(mostPages: number): PageRange | undefined {
    const first = this.ranges.shift();
    if (!first || first.endPage - first.startPage <= mostPages) return first;
    this.ranges.unshift({ ...first, startPage: first.startPage + mostPages });
    return { ...first, endPage: first.startPage + mostPages };
  }
}
