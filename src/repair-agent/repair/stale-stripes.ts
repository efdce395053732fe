// The stripes that an inventory must look at again, and which those are when a dataset's live list changes.
import type { LiveList } from '../../protocol/live-list.js';
import { StripeSet, type StripeRange } from '../../protocol/stripe-set.js';
import { ensure } from '../../system/collections.js';
import type { DatasetId } from '../../system/ids.js';
import { stretchName, type DiskSlots, type Stretch } from './stretches.js';

/** With more ranges in a stretch, one look at all that lies between them is cheaper. */
const MAX_RANGES = 16;

export interface SeqRange {
  start: number;
  end: number;
}

export interface StaleStretch {
  readonly stretch: Stretch;
  /** They do not overlap. */
  readonly ranges: SeqRange[];
}

export class StaleStripes {
  /** By name. */
  private readonly stretches = new Map<string, StaleStretch>();

  constructor(private readonly slots: DiskSlots) {}

  get size(): number {
    return this.stretches.size;
  }

  add(owner: DatasetId, { run, start, end }: StripeRange): void {
    for (let seq = start; seq < end;) {
      const stretch = this.slots.stretchOf({ owner, run, seq });
      const added = { start: seq, end: (seq = Math.min(end, stretch.start + this.slots.stretchStripes)) };
      const { ranges } = ensure(this.stretches, stretchName(stretch), () => ({ stretch, ranges: [] }));
      const joins = (range: SeqRange) => range.start <= added.end && added.start <= range.end;
      const isFull = ranges.length >= MAX_RANGES && !ranges.some(joins);
      for (const range of ranges.splice(0)) {
        if (!isFull && !joins(range)) ranges.push(range);
        else [added.start, added.end] = [Math.min(added.start, range.start), Math.max(added.end, range.end)];
      }
      ranges.push(added);
    }
  }

  addWhole({ owner, run, start }: Stretch): void {
    this.add(owner, { run, start, end: start + this.slots.stretchStripes });
  }

  /** Removes the stretch that has waited longest. */
  take(): StaleStretch | undefined {
    const [first] = this.stretches.values();
    if (first) this.stretches.delete(stretchName(first.stretch));
    return first;
  }
}

/** What a dataset's blocks are judged by. */
export interface Expectation {
  readonly list: LiveList | undefined;
  /** The stripes in flight that are taken to exist, with at most one range for each run. */
  readonly inFlight: readonly StripeRange[];
}

/** The stripes that are listed, or known to be in flight, in only one of the two. */
export function* differences(before: Expectation | undefined, after: Expectation): Generator<StripeRange> {
  const liveIn = (each?: Expectation) => each?.list?.live ?? StripeSet.EMPTY;
  const inFlightIn = (each?: Expectation) => (each?.inFlight.length ? StripeSet.of(each.inFlight) : StripeSet.EMPTY);
  for (const setOf of [liveIn, inFlightIn]) {
    const [one, other] = [setOf(before), setOf(after)];
    if (one !== other) yield* one.differences(other).ranges();
  }
}
