// What a stripe can still lose.
import { at, groupBy, range } from '../system/collections.js';
import { count } from '../system/words.js';
import type { Disk, Placement } from './placement.js';

export interface Margin {
  /** Any this many nodes. It counts blocks, so particular losses beyond it may be survived too. */
  readonly nodes: number;
  /** 1 if any one zone can be lost. */
  readonly zones: number;
}

function presentBy(placement: Placement, set: number, missing: readonly number[], key: keyof Disk): number[][] {
  const disks = at(placement.sets, set);
  const present = range(disks.length).filter((slot) => !missing.includes(slot));
  return [...groupBy(present, (slot) => at(disks, slot)[key]).values()];
}

function survivesAny(placement: Placement, set: number, missing: readonly number[], key: keyof Disk): boolean {
  const parts = presentBy(placement, set, missing, key);
  return parts.length > 0 && parts.every((slots) => placement.code.canRecover([...missing, ...slots]));
}

export function marginOf(placement: Placement, set: number, missing: readonly number[]): Margin {
  const { code } = placement;
  const sizes = presentBy(placement, set, missing, 'node').map((slots) => slots.length);
  let budget = code.n / code.zones - missing.length;
  const byCount = sizes.sort((a, b) => b - a).filter((size) => (budget -= size) >= 0).length;
  return {
    nodes: byCount > 0 ? byCount : Number(survivesAny(placement, set, missing, 'node')),
    zones: Number(survivesAny(placement, set, missing, 'zone')),
  };
}

export function leastMargin(margins: readonly Margin[]): Margin {
  return margins.reduce((a, b) => ({ nodes: Math.min(a.nodes, b.nodes), zones: Math.min(a.zones, b.zones) }));
}

/** Whether a stripe may be acknowledged without these slots: they lie in one zone, or one more node can go. */
export function mayAcknowledge(placement: Placement, set: number, missing: readonly number[]): boolean {
  const zones = new Set(missing.map((slot) => placement.holder(set, slot).zone));
  return zones.size <= 1 || survivesAny(placement, set, missing, 'node');
}

/**
 * Whether a stripe may do without the slots whose disks are full. They will not come back by themselves, so they must
 * be on one disk, and leave the stripe able to lose any zone. Two full disks mean that the pool is.
 */
export function mayLeaveOut(placement: Placement, set: number, full: readonly number[]): boolean {
  const disks = new Set(full.map((slot) => placement.holder(set, slot)));
  return disks.size === 0 || (disks.size === 1 && survivesAny(placement, set, full, 'zone'));
}

/** How much data fits before the first disk is full, given the bytes that each has room for. */
export function usableBytes(placement: Placement, roomOf: (disk: Disk) => number | undefined): number {
  const perSlot = [...placement.loads()].map(([disk, slots]) => (roomOf(disk) ?? Infinity) / slots);
  const least = perSlot.reduce((a, b) => Math.min(a, b));
  return least === Infinity
    ? 0
    : Math.min(Number.MAX_SAFE_INTEGER, Math.floor(least * placement.sets.length * placement.code.k));
}

export function describeMargin({ nodes, zones }: Margin): string {
  const losses = [...(nodes > 0 ? [`any ${count(nodes, 'node')}`] : []), ...(zones > 0 ? ['any one zone'] : [])];
  return losses.join(', or ') || 'no further loss';
}
