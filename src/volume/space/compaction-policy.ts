// How much garbage a volume may have, and which segments to rewrite when it has more. It does no I/O.
//
// Less garbage costs more rewriting: under even overwrites, a share g of it rewrites about 1/(2g) bytes for each written.
// So a busy volume keeps more than one at rest, whose disks have nothing better to do.
import { sum } from '../../system/collections.js';
import type { Victim } from '../map/volume-index.js';
import { isShort, storedBytesOf } from '../write/segment.js';

/** Shares are of the live data. */
export interface GarbageLimits {
  readonly busy: number;
  /** A small volume may have this share, up to `smallBytes`. */
  readonly small: number;
  readonly smallBytes: number;
  readonly atRest: number;
  /** Past the busy limit by so much, compaction stops yielding and writers are slowed. It is at least `leastStepBytes`. */
  readonly step: number;
  readonly leastStepBytes: number;
  /** Less is not worth opening a released volume for. */
  readonly leastUpkeepBytes: number;
}

export const GARBAGE_LIMITS: GarbageLimits = {
  busy: 0.14,
  small: 0.26,
  smallBytes: 32 << 20,
  atRest: 0.07,
  step: 0.03,
  leastStepBytes: 32 << 20,
  leastUpkeepBytes: 1 << 20,
};

/** Between these fills of the pool's fullest disk, the limit falls to the share given. */
const FILLING = { from: 0.75, to: 0.9, share: 0.05 };
/** So many steps after the throttle begins, writers make less garbage than compaction frees. */
const THROTTLE_STEPS = 2;
/** It goes on tightening up to this, since a round frees nothing until it ends, and more garbage makes longer rounds. */
const MOST_PRESSURE = 4;
/** A round goes this far below the limit, so that the next is not due at once. */
const OVERSHOOT = 0.1;
/** A fuller segment frees too little for what it rewrites. */
const MOST_FULLNESS = 0.93;
const MAX_SHORT_SEGMENTS = 6;
const MAX_VICTIMS = 64;

export interface Situation {
  readonly liveBytes: number;
  readonly garbageBytes: number;
  readonly isAtRest: boolean;
  readonly isPoolFull: boolean;
  /** Of the pool's fullest disk, from 0 to 1. */
  readonly poolFill: number;
}

export interface Need {
  /** How much garbage the next round should free. */
  readonly excessBytes: number;
  /** At 0 compaction yields to the volume's own I/O, and at 1 not at all. */
  readonly urgency: number;
  /** For the throttle. From 1 on, the garbage shrinks. */
  readonly pressure: number;
}

const clamped = (value: number, most = 1) => Math.min(most, Math.max(0, value));

export const isNearlyFull = (poolFill: number): boolean => poolFill > FILLING.to;

export const stepBytesOf = (liveBytes: number, limits: GarbageLimits): number =>
  Math.max(limits.step * liveBytes, limits.leastStepBytes);

export function needOf(
  { liveBytes, garbageBytes, isAtRest, isPoolFull, poolFill }: Situation,
  limits: GarbageLimits,
): Need {
  const usual = Math.max(limits.busy * liveBytes, Math.min(limits.small * liveBytes, limits.smallBytes));
  const filling = clamped((poolFill - FILLING.from) / (FILLING.to - FILLING.from));
  const busy = usual - filling * Math.max(0, usual - FILLING.share * liveBytes);
  const allowedBytes = isPoolFull ? 0 : Math.min(busy, isAtRest ? limits.atRest * liveBytes : Infinity);
  const stepBytes = stepBytesOf(liveBytes, limits);
  return {
    excessBytes: garbageBytes > allowedBytes ? garbageBytes - (1 - OVERSHOOT) * allowedBytes : 0,
    urgency: isPoolFull ? 1 : clamped((garbageBytes - busy) / stepBytes),
    // Counted from the usual limit, or a pool that is filling would slow all its writers to a crawl.
    pressure: clamped((garbageBytes - usual - stepBytes) / (THROTTLE_STEPS * stepBytes), MOST_PRESSURE),
  };
}

/** What one round may copy. */
export interface Room {
  readonly bytes: number;
  readonly pages: number;
}

const fullnessOf = ({ live, pages }: Victim) => live / pages;
const liveBytesOf = (victim: Victim) => storedBytesOf(victim) * fullnessOf(victim);

/** The first that fit, and one at least, for as long as `isWanted` says of each and those taken before it. */
export function fitting(ranked: readonly Victim[], room: Room, isWanted?: (next: Victim, taken: Victim[]) => boolean) {
  const taken: Victim[] = [];
  let { bytes, pages } = room;
  for (const victim of ranked.slice(0, MAX_VICTIMS)) {
    [bytes, pages] = [bytes - liveBytesOf(victim), pages - victim.live];
    if (taken.length > 0 && (bytes < 0 || pages < 0 || isWanted?.(victim, taken) === false)) break;
    taken.push(victim);
  }
  return taken;
}

/**
 * Weighs what a segment frees for the work against its age, in segments since. A young one is still losing pages, so it
 * pays to wait, while an old one's garbage would stay for good. With urgency, only the garbage counts.
 */
export function chooseThinned(candidates: readonly Victim[], need: Need, room: Room, nextSegment: number): Victim[] {
  const worthOf = (victim: Victim) =>
    ((1 - fullnessOf(victim)) / (1 + fullnessOf(victim))) * (nextSegment - victim.number) ** (1 - need.urgency);
  const ranked = candidates.filter((each) => fullnessOf(each) <= MOST_FULLNESS).sort((a, b) => worthOf(b) - worthOf(a));
  const freedBy = (taken: Victim[]) => sum(taken.map((each) => storedBytesOf(each) - liveBytesOf(each)));
  return fitting(ranked, room, (_, taken) => freedBy(taken) < need.excessBytes);
}

/** A short segment joins only others of about its size, or a trickle of writes would have it rewritten again and again. */
export function chooseShort(candidates: readonly Victim[], capacityBytes: number, room: Room): Victim[] {
  const short = candidates.filter((each) => isShort(each, capacityBytes)).sort((a, b) => a.live - b.live);
  if (short.length < MAX_SHORT_SEGMENTS) return [];
  return fitting(
    short,
    room,
    (next, taken) => taken.length < MAX_SHORT_SEGMENTS / 2 || next.live <= 2 * sum(taken.map(({ live }) => live)),
  );
}
