// How an inventory divides a run's stripes into stretches, and numbers a disk's blocks within one. The numbers let a
// disk that lacks 20 million blocks note them in a few megabytes.
import { sameContent } from '../../crds/store.js';
import { setOf, type StripeId } from '../../protocol/stripe.js';
import type { Placement } from '../../scheduler/placement.js';
import { at, sum } from '../../system/collections.js';
import type { DatasetId, DiskId, RunId } from '../../system/ids.js';
import { STRIPES_PER_BUCKET, type BlockId } from '../blocks/block-home.js';

/** A stretch has at least this many of a disk's blocks, if all its stripes are live. */
const BLOCKS_PER_STRETCH = 1024;

export interface Stretch {
  readonly owner: DatasetId;
  readonly run: RunId;
  /** The seq of its first stripe. */
  readonly start: number;
}

export const stretchName = ({ owner, run, start }: Stretch): string => `${owner}/${run}/${start}`;

export interface SetSlot {
  readonly set: number;
  readonly slot: number;
}

/** Some slots of a placement's sets. Their blocks in a stretch are numbered round by round, and then as in `all`. */
export class SlotNumbers {
  readonly all: readonly SetSlot[];
  /** For each set, the index in `all` of its first slot. */
  private readonly firsts: number[] = [];

  constructor(
    private readonly placement: Placement,
    readonly bySet: readonly (readonly number[])[],
  ) {
    let count = 0;
    for (const slots of bySet) count = (this.firsts[this.firsts.length] = count) + slots.length;
    this.all = bySet.flatMap((slots, set) => slots.map((slot) => ({ set, slot })));
  }

  /** The number of the first block of the stripe at this offset in its stretch, which is in that set. */
  firstOf(offset: number, set: number): number {
    return Math.floor(offset / this.bySet.length) * this.all.length + at(this.firsts, set);
  }

  blockAt({ owner, run, start }: Stretch, number: number): BlockId {
    const sets = this.bySet.length;
    const { set, slot } = at(this.all, number % this.all.length);
    const inRound = (set - setOf(this.placement, { owner, run, seq: start }) + sets) % sets;
    return { stripe: { owner, run, seq: start + Math.floor(number / this.all.length) * sets + inRound }, slot };
  }
}

/** What one placement says of one disk. */
export class DiskSlots {
  /** The slots that it should hold. */
  readonly own: SlotNumbers;
  /** The slots that are moving away from it. */
  readonly leaving: SlotNumbers;
  /** A power of two, so that a stretch is whole buckets and whole rounds of the sets. */
  readonly stretchStripes: number;

  constructor(
    readonly placement: Placement,
    diskId: DiskId,
  ) {
    const sets = placement.sets.length;
    const leaving = placement.sets.map((): number[] => []);
    for (const { set, slot, from } of placement.moves) if (from.id === diskId) at(leaving, set).push(slot);
    this.own = new SlotNumbers(placement, placement.slotsOf(diskId));
    this.leaving = new SlotNumbers(placement, leaving);
    const perRound = sum([this.own.all.length, this.leaving.all.length]) || sets;
    const rounds = 2 ** Math.max(0, Math.ceil(Math.log2(BLOCKS_PER_STRETCH / perRound)));
    this.stretchStripes = Math.max(STRIPES_PER_BUCKET, sets * rounds);
  }

  /** Whether an inventory for these slots serves for the later ones too, as it does when moves have only finished. */
  covers(later: DiskSlots): boolean {
    const wasLeaving = ({ set, slot }: SetSlot) => this.leaving.bySet[set]?.includes(slot);
    return sameContent(this.own.bySet, later.own.bySet) && later.leaving.all.every(wasLeaving);
  }

  stretchOf({ owner, run, seq }: StripeId): Stretch {
    return { owner, run, start: seq - (seq % this.stretchStripes) };
  }
}
